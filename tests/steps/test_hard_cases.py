"""Oscillators, epidemics, kinks and pulses. `make coverage` has the long evidence."""

import numpy as np
import pytest
import scipy.stats

import gpu_rfd as rfd
from gpu_rfd.results import rare
from gpu_rfd.steps import pilot
from tests.exact_cases import Case, coverage, forced, scores
from tests.hard_cases import HARD, KINK, SELF_REPRESSING, TELEGRAPH, information, outbreak
from tests.support import assert_within


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rest on a few runs")
@pytest.mark.parametrize("name", HARD)
@pytest.mark.longest_in("pulse|from 7|Ring|Rare switch|SIR from 5")
def test_bars_that_are_not_flagged_hold(name):
    """With the chance 0.92 for each, fewer than 46 of 60 hold once in 10,000 times."""
    errors, _ = scores(HARD[name], range(60), runs=3000)
    assert coverage(errors) >= 46 / 60 and np.isnan(errors).mean() < 0.5


def test_a_clock_is_not_taken_for_flat():
    case = HARD["Clock"]
    result = case.ask(seed=1)
    assert_within(result["sensitivity"], case.exact(), result["stderr"])
    assert np.abs(scores(case, [1], step=0.12, runs=4000)[0]) > 4  # which moves each variant by half a turn


def test_a_long_forced_run_gets_a_step_within_one_period():
    text = "=> X; 20 + 3*sin(2*pi*time/period); X =>; X; X = 0; period = 2"
    case = Case(text, lambda t, period: forced(t, 20, 3, period), "period", ("X",), 31)
    result = case.ask(seed=1, runs=300)
    assert_within(result["sensitivity"], case.exact(), result["stderr"])


def test_an_epidemic_that_seldom_dies_out_is_flagged_with_the_runs_that_it_needs():
    case = outbreak(300, 7, 0.5, 0.2)
    with pytest.warns(rfd.RfdWarning, match=r"rest on a few runs .* About [\d,]+ runs would resolve"):
        few = case.ask(runs=500, seed=1)
    assert few["unresolved"].any() and (few["differed"] > 400).all()
    enough = case.ask(rtol=0.1, runs=500, seed=1)
    assert enough["converged"].all() and enough.attrs["runs"] > 500
    assert_within(enough["sensitivity"], case.exact(), enough["stderr"])


@pytest.mark.parametrize("seed", range(1, 6))
def test_variants_that_end_a_few_molecules_apart_are_flagged_without_a_warning(seed):
    result = rfd.sensitivity(rfd.load("gene-expression"), range(1, 7), seed=seed)
    assert result.unresolved.any()


def test_a_bar_with_unseen_runs_holds_any_poisson_mean():
    means, counts = np.geomspace(0.01, 200, 400)[:, None], np.arange(400.0)
    stderr = rare.with_unseen(np.sqrt(counts), runs=1, large=np.ones(400))
    holds = (scipy.stats.poisson.pmf(counts, means) * (np.abs(counts - means) <= 1.96 * stderr)).sum(axis=1)
    assert holds.min() >= 0.92


def test_a_kink_is_flagged():
    with pytest.warns(rfd.RfdWarning, match="has a kink"):
        assert KINK.ask(seed=1)["biased"].all()
    right = KINK.ask(seed=1, step="auto", difference="forward")
    assert_within(right["sensitivity"], 5 * np.exp(-1), right["stderr"])


def test_a_narrow_pulse_moves_by_far_more_than_its_width():
    case = HARD["Narrow pulse"]
    result = case.ask(seed=1)
    assert result["step"] > 1
    assert_within(result["sensitivity"], case.exact(), result["stderr"])


@pytest.mark.parametrize("dear_run", [0, np.inf])
def test_the_size_of_a_pulse_that_the_scouts_miss_moves_as_a_rate_constant_does(monkeypatch, dear_run):
    monkeypatch.setattr(pilot, "_DEAR_RUN", dear_run)
    model = rfd.from_antimony("=> X; a*exp(-((time - 4.44)/0.01)^2); X =>; X; X = 0; a = 400")
    result = rfd.sensitivity(model, [5], "a", runs=100, seed=1)
    assert result["step"] < 400
    assert_within(result["sensitivity"], 0.01 * np.sqrt(np.pi) * np.exp(-0.56), result["stderr"])


@pytest.mark.slow
def test_the_bar_of_a_second_derivative_has_a_steady_width():
    model, means = rfd.from_antimony(SELF_REPRESSING.text), SELF_REPRESSING.means
    exact = np.diff([means([4], ["X"], {"g": 1 + k * 1e-3}).item() for k in (-1, 0, 1)], 2) / 1e-6
    results = [rfd.hessian(model, [4], "g", seed=seed) for seed in range(40)]
    value, stderr = np.array([[result.hessian.item(), result.stderr.item()] for result in results]).T
    assert_within(value, exact, stderr)
    assert np.quantile(stderr, 0.9) < 4 * np.quantile(stderr, 0.1)


@pytest.mark.slow
def test_the_information_in_the_far_tail_is_not_left_out():
    model, exact = rfd.from_antimony(TELEGRAPH.text), information(TELEGRAPH, "M", 8, "k")
    found = np.array([rfd.distribution(model, [8], "M", "k", seed=seed).fisher.item() for seed in range(60)])
    assert_within(found.mean(), exact, found.std() / np.sqrt(60))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpu_rfd.RfdWarning")
def test_a_law_that_is_about_to_run_backward_leaves_room_for_a_step():
    """Nothing is there to be taken back, so the mean of X is 1e7 × max(k - 1, 0). That of Z is 2e7 × k."""
    text = "=> X; k - off; => Z; k; X = 0; Z = 0; off = 0; k = 1; at time > 1: off = 1, X = 0"
    model = rfd.from_antimony(text, system_size=1e7)
    result = rfd.sensitivity(model, [2], "k", observables=["X", "Z"], method="leap", runs=100, seed=1).squeeze()
    assert result.biased.values.tolist() == [True, False] and result.stderr[1] < 2e4
    assert_within(result.sensitivity[1], 2e7, result.stderr[1])
