"""Devices of real size on a virtual clock. Every time here is virtual, and none is a claim about a GPU."""

import warnings
from types import SimpleNamespace

import pytest

import gpu_rfd as rfd
from gpu_rfd.backends.cupy import backend as cupy_backend
from tests.emulated_gpu.full_size import FullSize
from tests.emulated_gpu.stand_in import A100, RTX_4090

MODEL = rfd.load("birth-death")
PAIR = {"parameters": ["c2"], "difference": "forward", "seed": 1, "backend": "cupy", "variance_reduction": False}
on_both_cards = pytest.mark.parametrize("card", [A100, RTX_4090], ids=["A100", "RTX 4090"])


@pytest.fixture
def install(nvrtc, monkeypatch):
    def install(*args, **options):
        cupy = FullSize(*args, **options)
        monkeypatch.setattr("gpu_rfd.backends.cupy.device.import_cupy", lambda: cupy)
        for check in ("verify_kernel", "verify_sums"):
            monkeypatch.setattr(cupy_backend, check, lambda *kernel: None)
        for module in ("progress", "archive", "cluster"):
            clock = SimpleNamespace(perf_counter=lambda: cupy.timeline.now)
            monkeypatch.setattr(f"gpu_rfd.ensemble.{module}.time", clock)
        return cupy

    return install


@on_both_cards
@pytest.mark.slow
@pytest.mark.longest
def test_four_devices_work_at_once(install, card):
    seconds = []
    for count in (1, 4):
        cupy = install(card, count, run_trials=100_000)
        assert rfd.sensitivity(MODEL, [1], runs=8_000_000, devices=range(count), **PAIR).runs == 8_000_000
        seconds.append(cupy.timeline.now)
    assert seconds[0] / seconds[1] >= 3.6


@on_both_cards
@pytest.mark.parametrize("run_seconds", [0.5, 4])
@pytest.mark.slow_in("0.5|RTX")
@pytest.mark.longest_in("0.5")
@pytest.mark.filterwarnings("ignore:At its present pace")
def test_an_interrupt_keeps_most_of_the_work(install, card, run_seconds, tmp_path):
    cupy, done = install(card, run_trials=round(run_seconds / card.trial_seconds)), []

    def interrupt(runs, planned):
        done.append(runs)
        if cupy.timeline.now > 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rfd.sensitivity(MODEL, [1], runs=10**7, progress=interrupt, checkpoint=tmp_path / "saved", **PAIR)
    with pytest.raises(rfd.RequestError, match="already holds") as refusal:
        rfd.sensitivity(MODEL, [1], runs=1, checkpoint=tmp_path / "saved", **PAIR)
    kept = int(str(refusal.value).split()[4].replace(",", ""))
    assert 2 / 3 * done[-1] < kept <= cupy.finished_runs
    assert sum(launch.share > 0.99 for launch in cupy.launches) > len(cupy.launches) / 2


@on_both_cards
def test_a_time_limit_keeps_runs_that_take_a_good_part_of_it(install, card):
    install(card, run_trials=round(4 / card.trial_seconds))
    assert rfd.sensitivity(MODEL, [1], runs=10**8, max_seconds=10, **PAIR).runs > 10_000


@on_both_cards
@pytest.mark.slow_in("RTX")
def test_a_dask_worker_gets_tasks_that_fill_its_device(install, card):
    distributed = pytest.importorskip("distributed")
    cupy = install(card, run_trials=2_000_000)
    cluster = distributed.LocalCluster(
        processes=False, n_workers=1, threads_per_worker=1, host="127.0.0.1", protocol="tcp", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        assert rfd.sensitivity(MODEL, [1], runs=300_000, client=client, **PAIR).runs == 300_000
    shares = {launch.stream: launch.share for launch in cupy.launches}
    assert len(shares) > 2 and sum(share < 0.99 for share in shares.values()) <= 1  # the remainder


@pytest.mark.slow
def test_a_thousand_runs_of_a_gradient_reach_every_multiprocessor(install):
    cupy = install(A100, run_trials=1000)
    with warnings.catch_warnings(action="ignore", category=rfd.RfdWarning):  # nothing responds in these kernels
        rfd.sensitivity(rfd.load("rho-gtpase"), [10], backend="cupy", seed=1)
    main = [launch for launch in cupy.launches if launch.runs == 1000]
    assert main and all(launch.blocks >= A100.multiprocessors for launch in main)


def test_groups_run_side_by_side(install):
    seconds = []
    for parameters in (["c1"], ["c1", "c2"]):
        cupy = install(A100)
        rfd.sensitivity(MODEL, [1], **PAIR | {"parameters": parameters, "method": "cfd"})
        seconds.append(cupy.timeline.now)
    assert len({launch.stream for launch in cupy.launches}) == 2 and seconds[1] < 1.1 * seconds[0]


def test_a_turn_downloads_a_few_numbers(install):
    cupy = install(A100)
    rfd.sensitivity(MODEL, [1], runs=200_000, **PAIR)
    assert cupy.downloaded_bytes < 200 * len(cupy.launches)


@pytest.mark.parametrize(("card", "notices"), [(A100, 0), (RTX_4090, 1)], ids=["A100", "RTX 4090"])
def test_slow_doubles_are_mentioned_once(install, card, notices):
    install(card, run_trials=10)
    cupy_backend._mention_single_precision.cache_clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            rfd.sensitivity(MODEL, [1], **PAIR)
    assert sum('precision="single"' in str(notice.message) for notice in caught) == notices
