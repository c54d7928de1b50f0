"""The paper's methods, in the reference and on the back ends."""

import functools

import numpy as np
import pytest
import scipy.stats

import cpu_reference
import gpu_rfd as rfd
from gpu_rfd.options import METHODS
from gpu_rfd.planning.planner import stream_key
from tests.support import assert_same_paths, assert_sample, assert_within, variance_with_error

EXACT_METHODS = [method for method in METHODS if method not in ("leap", "master", "auto")]  # which have their own tests
PAIR = cpu_reference.mass_action([[0], [1]], [[1], [0]], [[100, 1], [100, 1.1]], [100])
OPTIONS = {"parameters": ["c2"], "difference": "forward", "step": 0.1, "seed": 1, "paths": True}


def assert_birth_death_law(counts, c2, t=1):
    """The survivors are binomial and the newcomers Poisson."""
    values, kept = np.arange(400), np.exp(-c2 * t)
    law = np.convolve(scipy.stats.binom.pmf(values, 100, kept), scipy.stats.poisson.pmf(values, 100 / c2 * (1 - kept)))
    edges = np.searchsorted(np.cumsum(law), np.linspace(0.05, 0.95, 12))
    expected = np.bincount(np.digitize(np.arange(len(law)), edges), law) * len(counts)
    assert scipy.stats.chisquare(np.bincount(np.digitize(counts, edges), minlength=13), expected).pvalue > 1e-4


def test_the_test_of_distribution_can_fail():
    counts = cpu_reference.direct(PAIR.only(0), [1], cpu_reference.Streams(1, range(4000))).paths.ravel()
    with pytest.raises(AssertionError):
        assert_birth_death_law(counts, c2=1.02)


@pytest.mark.parametrize("name", ["direct", "next_reaction", "rssa"])
def test_the_simulators_follow_the_exact_law(name):
    outcome = getattr(cpu_reference, name)(PAIR.only(1), [1], cpu_reference.Streams(1, range(4000)))
    assert_birth_death_law(outcome.paths.ravel(), c2=1.1)


@pytest.mark.parametrize("name", ["direct", "next_reaction", "rssa", "cfd"])
def test_the_reference_methods_survive_extinction(name):
    network = cpu_reference.mass_action([[1]], [[0]], [[1]] * (1 + (name == "cfd")), [5])
    assert not getattr(cpu_reference, name)(network, [1e9], cpu_reference.Streams(1, range(9))).paths.any()


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_marginals_are_exact_and_the_kernel_has_the_references_variance(method):
    theirs = getattr(cpu_reference, method)(PAIR, [1], cpu_reference.Streams(2, range(4000))).paths[:, 0, 0]
    ours = rfd.sensitivity(rfd.load("birth-death"), [1], method=method, runs=20_000, **OPTIONS).paths.values[:, :, 0, 0]
    for counts in (theirs, ours):
        assert_birth_death_law(counts[:, 0], c2=1)
        assert_birth_death_law(counts[:, 1], c2=1.1)
    (a, a_error), (b, b_error) = (variance_with_error(np.diff(counts)) for counts in (ours, theirs))
    assert_within(a, b, np.hypot(a_error, b_error))


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_every_method_takes_the_same_paths_on_every_back_end(method, fast_backend):
    assert_same_paths(rfd.load("birth-death"), [0.5], fast_backend, method=method, difference="forward")


def test_crn_is_algorithm_1_path_for_path():
    theirs = cpu_reference.crn(PAIR, [1, 2], cpu_reference.Streams(stream_key(1, 0), range(50))).paths
    ours = rfd.sensitivity(rfd.load("birth-death"), [1, 2], method="crn", runs=50, **OPTIONS).paths
    np.testing.assert_array_equal(ours.transpose("run", "time", "observable", "variant"), theirs)


def test_algorithm_2_has_the_pairs_exact_variance():
    paths = cpu_reference.cfd(PAIR, [1, 5], cpu_reference.Streams(1, range(3000))).paths
    assert_sample(np.diff(paths)[:, :, 0, 0] / 0.1, [-60.6481, -90.5376], [14.7360, 8.8438])


def test_independent_runs_have_their_exact_variance():
    paths = rfd.sensitivity(rfd.load("birth-death"), [100], method="independent", runs=4000, **OPTIONS).paths
    assert_sample(np.diff(paths.values[:, :, 0, 0]) / 0.1, -90.9091, 138.17)


@pytest.mark.parametrize(
    ("name", "options", "steps"),
    [
        ("birth-death", {"method": "crn"}, 4.0e4),
        ("birth-death", {"method": "cfd"}, 2.06e4),
        ("birth-death", {"fluctuation": 0.1}, 2.21e4),
        ("rho-gtpase", {"method": "crn"}, 2.88e5),
        ("rho-gtpase", {"method": "cfd"}, 1.45e5),
    ],
)
def test_step_counts_are_within_a_tenth_of_the_papers(name, options, steps):
    t_end, parameter, step = (100, "c2", 0.1) if name == "birth-death" else (10, "c1", 0.2)
    result = rfd.sensitivity(
        rfd.load(name), [t_end], [parameter], difference="forward", step=step, runs=32, seed=1, **options
    )
    assert result.steps == pytest.approx(steps, rel=0.1)


def test_groups_change_neither_mean_nor_variance():
    ask = functools.partial(
        rfd.sensitivity, rfd.load("gene-expression"), [20], observables="P", runs=20_000, difference="forward"
    )
    whole, pairs = ask(seed=1, variance_reduction=False), ask(seed=2, group_size=2, paths=True)
    assert (whole.groups, pairs.groups) == (1, 4)
    assert list(pairs.variant[:4]) == ["nominal", "a+", "nominal (2)", "b+"]
    assert_within(whole.sensitivity, pairs.sensitivity, np.hypot(whole.stderr, pairs.stderr))
    variance, error = variance_with_error(np.diff(pairs.paths.values[..., 0, 0])[:, ::2] / pairs["step"].values)
    assert_within(whole.stderr.squeeze() ** 2 * 20_000, variance, error * np.sqrt(2))
