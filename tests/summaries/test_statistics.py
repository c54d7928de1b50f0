"""A statistic that is only added to the list is gathered, merged and saved. The paths say what it must come to."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import gpu_rfd as rfd
from cpu_reference.sums import Feature
from gpu_rfd.ensemble.checkpoint import Checkpoint
from gpu_rfd.summaries.kinds import TotalOf
from gpu_rfd.summaries.statistics import STATISTICS
from gpu_rfd.summaries.summed import products_for_tails
from gpu_rfd.summaries.tails import Tails

MODEL = rfd.load("birth-death")
OPTIONS = {"parameters": "c1", "absolute_step": 10, "difference": "forward", "seed": 1, "batch_size": 7}
POINTS = {"c2": [1, 2, 3]}


class Cubes(TotalOf):
    def products(self, plan):
        return products_for_tails(Feature.VALUE)

    def of(self, summed, plan):
        runs, mean, second, third, _ = summed.tails(Feature.VALUE)
        return third + 3 * mean * second + runs * mean**3


@pytest.fixture
def cubes():
    STATISTICS.append(Cubes("cubes", "contrasts"))
    yield STATISTICS[-1]
    STATISTICS.pop()


def saved_summary(path):
    return Checkpoint(path, {}, seed=None).resumable.summaries.summary


def cubes_of_the_paths(runs):
    paths = rfd.sweep(MODEL, [1, 2], POINTS, runs=runs, paths=True, **OPTIONS).paths
    return ((paths.diff("variant") / 10) ** 3).sum("run").transpose("point", "time", "observable", "variant")


def test_it_reaches_the_checkpoint_of_a_resumed_sweep(cubes, tmp_path):
    for runs in (10, 30):
        rfd.sweep(MODEL, [1, 2], POINTS, runs=runs, checkpoint=tmp_path / "saved", **OPTIONS)
    np.testing.assert_allclose(saved_summary(tmp_path / "saved")[cubes], cubes_of_the_paths(30), rtol=1e-12)


def test_it_comes_back_from_a_cluster(cubes, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        processes=False, n_workers=1, threads_per_worker=2, host="127.0.0.1", protocol="tcp", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        rfd.sweep(MODEL, [1, 2], POINTS, runs=30, client=client, checkpoint=tmp_path / "saved", **OPTIONS)
    np.testing.assert_allclose(saved_summary(tmp_path / "saved")[cubes], cubes_of_the_paths(30), rtol=1e-12)


def test_a_checkpoint_from_before_it_existed_resumes_without_it(request, tmp_path):
    rfd.sensitivity(MODEL, [1], runs=10, checkpoint=tmp_path / "saved", **OPTIONS)
    cubes = request.getfixturevalue("cubes")
    assert rfd.sensitivity(MODEL, [1], runs=30, checkpoint=tmp_path / "saved", **OPTIONS).runs == 30
    assert cubes not in saved_summary(tmp_path / "saved")


@given(st.integers(0, 2**32), st.integers(1, 39))
def test_tails_merge_to_those_of_all_runs(seed, cut):
    def tails(values):
        deviations = values - values.mean()
        return Tails(len(values), values.mean(), *((deviations**power).sum() for power in (2, 3, 4)))

    values = 100 + np.random.default_rng(seed).exponential(size=40)
    merged = tails(values[:cut]).merged(tails(values[cut:]))
    assert merged.kurtosis() == pytest.approx(scipy.stats.kurtosis(values, fisher=False))
