"""Something abrupt lies within a step, a leap or the noise: a reset, a peak, a cap, or the kink of a delay."""

import numpy as np
import pytest

import gpu_rfd as rfd
from tests.abrupt_cases import bursting, capped, extremes
from tests.delay_cases import expiring, maturing
from tests.exact_cases import Case
from tests.support import assert_within

NEURON = rfd.from_antimony("v' = I - v; v = 0; I = 2; at (v >= 1): v = 0; => X; 10*v")
pytestmark = pytest.mark.slow


def misses(case, times, exact, seeds):
    """The seeds with which the bar of the entry at the second time fails to hold the truth, unflagged."""
    count = 0
    for seed in seeds:
        result = rfd.sensitivity(case.model, times, case.parameters, seed=seed, threads=1).isel(time=1).squeeze()
        count += bool(abs(result.sensitivity - exact) > 1.96 * result.stderr and not result.unresolved)
    return count


@pytest.mark.parametrize("method", ["leap", "rfd"])
@pytest.mark.longest_in("rfd")
def test_a_step_stays_within_one_cycle_of_a_reset(method):
    result = rfd.sensitivity(NEURON, [10.2], "I", observables="X", method=method, runs=4000, seed=1).squeeze()
    assert_within(result.sensitivity, 12.8302, result.stderr, limit=3)
    assert result.stderr < 12.8302 / 2 and not result.biased


def test_an_output_time_at_a_reset_is_flagged():
    with pytest.warns(rfd.RfdWarning, match="has a kink"):
        result = rfd.sensitivity(NEURON, [14 * np.log(2), 10.2], "I", observables="X", method="leap", seed=1)
    assert result.biased.squeeze().values.tolist() == [True, False]


@pytest.mark.parametrize("side", [1, -1])
def test_leaps_see_the_extremes_within_them(side):
    case = extremes(10_000, 10_000, 1, "g", 1, side)
    assert side < 0 or abs(case.exact().item() - 41.1912) < 1e-3
    result = case.ask(runs=4000, seed=1)
    assert_within(result["sensitivity"], case.exact(), result["stderr"], limit=3)
    assert_within(result["expectation"], case.mean([1], 1), result["expectation_stderr"], limit=3)
    assert result["stderr"] < 1


def test_and_so_when_a_level_is_first_reached():
    model, observables = extremes(10_000, 10_000, 1, "g", 1).model, ["reached(X >= 10100)", "first_time(X >= 10100)"]
    exact, leaping = (
        rfd.simulate(model, [1], observables=observables, method=method, runs=4000, seed=1)
        for method in ("rfd", "leap")
    )
    assert_within(
        leaping.expectation, exact.expectation, np.hypot(leaping.expectation_stderr, exact.expectation_stderr)
    )


def test_all_back_ends_draw_the_same_extremes(fast_backend):
    if fast_backend == "jax":
        pytest.skip("JAX refuses leaps")
    options = {"observables": ["highest(X)", "lowest(X/2)"], "method": "leap", "tau": 0.1, "step": 0.1, "runs": 5}
    ours, reference = (
        rfd.sensitivity(extremes(10_000, 10_000, 1, "g", 1).model, [1], backend=name, paths=True, seed=1, **options)
        for name in (fast_backend, "reference")
    )
    np.testing.assert_array_equal(ours.paths, reference.paths)


def test_a_bar_allows_for_a_cap_that_few_runs_reach():
    """Of 30 intervals at 95%, over five miss once in 300 times."""
    case = Case.on(capped(10, 22), "g", ["X"], 4)
    assert abs(case.exact().item() + 9.05822) < 1e-4
    assert misses(case, [2, 4, 8], -9.05822, range(30)) <= 5


@pytest.mark.filterwarnings("ignore:.*rest on a few runs")
def test_and_for_large_bursts_under_feedback():
    case = bursting("k/(1 + (P/K)^2)", {"k": 3, "b": 8, "K": 30}, "K", 3)
    assert misses(case, [0.3, 3, 6], 0.160967, range(30)) <= 5


@pytest.mark.parametrize(("model", "end"), [(maturing(), 9), (expiring(), 44)], ids=["maturing", "expiring"])
def test_a_delay_has_a_kink_only_at_an_output_time_that_it_equals(model, end):
    for seed in range(5):
        assert not rfd.sensitivity(model, np.linspace(0, end, 11), "tau", seed=seed).biased.any()
    with pytest.warns(rfd.RfdWarning, match="has a kink"):
        result = rfd.sensitivity(model, [model.parameters["tau"], end], "tau", runs=4000, seed=1)
    assert result.biased.any(["observable", "parameter"]).values.tolist() == [True, False]


def test_rare_differences_that_matter_little_get_a_flag_and_no_warning():
    model = rfd.from_antimony("S + I => 2 I; b*S*I/1000; I => R; g*I; S = 1000; I = 5; R = 0; b = 0.5; g = 0.2")
    assert rfd.sensitivity(model, np.linspace(0, 80, 11), seed=1).unresolved.any()
    with pytest.warns(rfd.RfdWarning, match="rest on a few runs"):
        rfd.sensitivity(model, np.linspace(0, 80, 11), runs=100, seed=1)
