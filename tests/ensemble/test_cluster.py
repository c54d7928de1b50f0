import os
import signal

import pytest
import xarray

import gpu_rfd as rfd
from tests.support import run_command

distributed = pytest.importorskip("distributed")
MODEL = rfd.load("birth-death")
RANDOM = MODEL.replace(species={"S": "poisson(100)"})


@pytest.mark.parametrize(
    ("question", "options"),
    [
        (rfd.sensitivity, {"observables": ["S", "average(S)"], "paths": True, "step": "auto"}),
        (rfd.sweep, {"points": {"c2": [1, 2, 3]}, "parameters": "c1", "paths": True}),
        (rfd.distribution, {"observable": "S", "parameters": "c1", "step": 0.1}),
    ],
    ids=["sensitivity", "sweep", "distribution"],
)
@pytest.mark.slow
def test_workers_in_this_process(question, options):
    options = {"runs": 100, "seed": 1, **options}
    cluster = distributed.LocalCluster(
        processes=False, n_workers=1, threads_per_worker=2, host="127.0.0.1", protocol="tcp", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        spread = question(RANDOM, [1], client=client, **options)
    alone = question(RANDOM, [1], **options)
    assert spread.variables.keys() == alone.variables.keys()
    for name in alone.variables:
        # An entry may cancel to nearly 0, so its rounding is on the scale of its neighbours, or of what it corrects.
        scale = abs(alone["sensitivity" if name == "bias" else name]).max().item() if alone[name].dtype == float else 0
        xarray.testing.assert_allclose(spread[name], alone[name], rtol=0, atol=1e-12 * scale)


@pytest.mark.slow
def test_a_local_cluster_of_two_processes():
    options = {"runs": 30_000, "seed": 1, "variance": True}
    alone, killed, in_flight = rfd.sensitivity(MODEL, [5, 20], **options), [], []

    def kill_a_worker_midway(done, planned):
        in_flight.append(len(cluster.scheduler.tasks))
        if done > planned / 10 and not killed:
            killed.append(min(client.run(os.getpid).values()))
            os.kill(killed[0], signal.SIGKILL)

    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, distributed.Client(cluster) as client:
        for progress in (False, kill_a_worker_midway):
            spread = rfd.sensitivity(MODEL, [5, 20], client=client, progress=progress, **options)
            # A bias may lie anywhere near 0, so its rounding is on the scale of the estimate that it corrects.
            corrected = [result.assign(bias=result.sensitivity - result.bias) for result in (spread, alone)]
            xarray.testing.assert_allclose(
                *(each.drop_vars("variance_stderr") for each in corrected), rtol=1e-12, atol=0
            )
            # This is a difference of running sums of fourth powers, which loses about two digits more.
            xarray.testing.assert_allclose(spread.variance_stderr, alone.variance_stderr, rtol=1e-10, atol=0)
            assert (spread.runs, spread.steps, spread.backend) == (alone.runs, alone.steps, "cpu")
        assert killed and max(in_flight) <= 20

        paths = [rfd.simulate(MODEL, [1], runs=99, seed=1, paths=True, client=used).paths for used in (client, None)]
        xarray.testing.assert_identical(*paths)
        failing = rfd.Model({"X": 0}, {}, [rfd.Reaction("-> X", propensity="2.5 - X", name="grow")])
        with pytest.raises(rfd.SimulationError, match="'grow'"):
            rfd.simulate(failing, [100], client=client)

        command = ["simulate", "birth-death", "--times", "1", "--seed", "1"]
        assert (
            run_command(*command, "--scheduler", cluster.scheduler_address).stdout == run_command(*command).stdout != ""
        )


@pytest.mark.slow
def test_an_adaptive_cluster_grows_for_a_long_job():
    cluster = distributed.LocalCluster(
        processes=False, n_workers=1, threads_per_worker=1, host="127.0.0.1", protocol="tcp", dashboard_address=None
    )

    def stop_once_it_has_grown(done, planned):
        if len(cluster.scheduler.workers) > 1:
            raise KeyboardInterrupt

    with cluster, distributed.Client(cluster) as client, pytest.raises(KeyboardInterrupt):
        cluster.adapt(minimum=1, maximum=2, interval="200ms")
        rfd.simulate(MODEL, [100], runs=10**8, client=client, progress=stop_once_it_has_grown, max_seconds=60)
