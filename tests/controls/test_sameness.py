"""Control variates change no path, and their estimates do not depend on where or in what pieces they are computed."""

import numpy as np
import pytest
import xarray

import gpu_rfd as rfd
from gpu_rfd.backends.base import Backend
from gpu_rfd.examples.bundled import pulsed_enzyme, ring

GENE = rfd.load("gene-expression")
ON = {"seed": 1, "variance_reduction": True, "step": 0.1}
CALLS = {
    "mass action": lambda **options: rfd.sensitivity(GENE, [0, 2, 5], **ON | {"runs": 40} | options),
    "laws and events": lambda **options: rfd.sensitivity(
        pulsed_enzyme(), [1, 2], observables=[*pulsed_enzyme().species, "average(S)"], **ON | {"runs": 40} | options
    ),
    "few observables of many": lambda **options: rfd.sensitivity(
        ring(40),
        [0.2, 0.4],
        list(ring(40).parameters)[:2],
        observables=list(ring(40).species)[:2],
        **ON | {"runs": 40} | options,
    ),
    "a sweep": lambda **options: rfd.sweep(
        rfd.load("birth-death"), [0.3], {"c2": [1, 2, 3]}, "c1", **ON | {"runs": 40} | options
    ),
}
each_call = pytest.mark.parametrize("name", CALLS)


def assert_same(result, expected):
    assert expected.variance_ratio.max() > 3
    for name in ("expectation", "expectation_stderr", "sd", "sensitivity", "stderr"):
        np.testing.assert_allclose(result[name], expected[name], rtol=1e-8, atol=1e-10)


@each_call
@pytest.mark.slow
@pytest.mark.longest_in("jax-few|jax-laws")
def test_each_back_end_agrees_with_the_reference(name, fast_backend):
    assert_same(CALLS[name](backend=fast_backend), CALLS[name](backend="reference"))


@each_call
@pytest.mark.parametrize("options", [{"threads": 1}, {"threads": 3}, {"batch_size": 7}], ids=str)
def test_threads_and_batches_do_not_matter(name, options):
    assert_same(CALLS[name](**options), CALLS[name]())


def test_variants_in_several_groups():
    assert_same(*(CALLS["mass action"](group_size=3, backend=name) for name in ("cpu", "reference")))


@each_call
def test_a_resumed_ensemble(name, tmp_path):
    CALLS[name](runs=13, checkpoint=tmp_path / "saved")
    assert_same(CALLS[name](checkpoint=tmp_path / "saved"), CALLS[name]())


def test_a_cluster():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        processes=False, n_workers=1, threads_per_worker=2, host="127.0.0.1", protocol="tcp", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        for call in CALLS.values():
            assert_same(call(client=client), call())


@each_call
@pytest.mark.slow
def test_the_paths_and_their_spread_stay_as_they_are(name, fluctuation):
    on, off = (CALLS[name](paths=True, fluctuation=fluctuation, variance_reduction=wish) for wish in (True, False))
    xarray.testing.assert_allclose(on[["paths", "sd", "differed"]], off[["paths", "sd", "differed"]], rtol=1e-12)
    assert (off.variance_ratio == 1).all()
    np.testing.assert_allclose(on.variance_ratio * on.stderr**2, off.stderr**2, rtol=1e-9)


def test_the_finished_part_of_a_batch_gets_its_corrections(monkeypatch):
    """As after an interrupt, when the later runs' records are still being filled."""
    seen, correct = [], Backend.correct
    monkeypatch.setattr(Backend, "correct", lambda *arguments: seen.append(arguments) or correct(*arguments))
    rfd.simulate(rfd.load("birth-death"), [0.1], runs=6, variance_reduction=True, backend="reference")
    backend, group, runs, points, records, whole, width = seen[0]
    correct(backend, group, runs[:4], points, records, part := np.zeros_like(whole[:4]), width)
    np.testing.assert_allclose(part, whole[:4])
