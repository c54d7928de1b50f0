"""Control variates keep every mean, on all kinds of model, and their narrow bars hold."""

import warnings

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.lowering.drift import Drift
from gpu_rfd.results import estimating
from gpu_rfd.summaries.tails import Paired
from tests.lattice import Lattice
from tests.random_networks import random_network
from tests.support import assert_within, birth_death_mean, exact_means

DECAY = np.exp(-1)
# The model, an observable, and its mean at time 2.
CLOSED_FORMS = {
    "a dose": ("=> X; 20; X =>; X; X = 0; at time >= 1: X = X + 30", "X", 20 * (1 - DECAY**2) + 30 * DECAY),
    "a reset": ("=> X; 20; X =>; X; X = 0; at time >= 1: X = 5", "X", 20 * (1 - DECAY) + 5 * DECAY),
    "a new rate": (
        "=> X; k; X =>; X; X = 0; k = 20; at time >= 1: k = 50",
        "X",
        (20 * DECAY + 50) * (1 - DECAY),
    ),
    "a law of time": ("=> X; 20*time; X =>; X; X = 0", "X", 20 * (1 + DECAY**2)),
    "a sum": ("A => B; A; B => C; 2*B; A = 100; B = 0; C = 0", "A + 2*B", 100 * (3 * DECAY**2 - 2 * DECAY**4)),
    "a square": ("=> X; 50; X = 0", "X^2", 100 + 100**2),
    "an average": ("=> X; 20; X =>; X; X = 0", "average(X)", 10 * (1 + DECAY**2)),
    "a late average": ("=> X; 20; X =>; X; X = 0", "average(X, 1)", 20 * (1 - DECAY + DECAY**2)),
    "an integral of a square": ("=> X; 50; X = 0", "integral(X^2)", 100 + 2500 * 8 / 3),
}
NONLINEAR = {
    "dimers": Lattice({"X": 0}, {"X": 60}, [("=> X", "a"), ("2 X =>", "b*X*(X - 1)/2")], {"a": 30.0, "b": 0.2}),
    "repression": Lattice({"X": 0}, {"X": 90}, [("=> X", "a/(1 + (X/10)^3)"), ("X =>", "b*X")], {"a": 40.0, "b": 1.0}),
    "binding": Lattice(
        {"A": 30, "B": 20},
        {"A": 30, "B": 20},
        [("A + B =>", "a*A*B"), ("=> A + B", "b*(20 - B)")],
        {"a": 0.05, "b": 0.5},
    ),
}


def assert_reduced(result, exact, least_ratio):
    assert result.attrs["variance_reduction"] == "on" and (result.variance_ratio > least_ratio).all()
    assert_within(result.expectation.squeeze(), exact, result.expectation_stderr.squeeze())


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    text, observable, exact = CLOSED_FORMS[name]
    result = rfd.simulate(rfd.from_antimony(text), [2], observables=observable, variance_reduction=True, runs=4000)
    assert_reduced(result, exact, least_ratio=5 if name == "a reset" else 20)  # the weights know nothing of events


@pytest.mark.parametrize("precision", ["double", "single"])
def test_each_stepper_and_precision(fluctuation, precision):
    options = {"fluctuation": fluctuation, "precision": precision, "variance_reduction": True, "runs": 4000}
    result = rfd.simulate(rfd.load("birth-death").replace(species={"S": 0}), [1, 3], **options)
    assert_reduced(result, birth_death_mean([1, 3], start=0), least_ratio=100)
    assert_within(result.sd.squeeze() ** 2, birth_death_mean([1, 3], start=0), 100 * np.sqrt(2 / 4000))


def test_random_values_keep_their_own_noise():
    reactions = [rfd.Reaction("-> X", rate="k"), rfd.Reaction("X ->", rate=1)]
    events = [rfd.Event("time >= 1", {"X": "X + poisson(2)"})]
    model = rfd.Model({"X": "poisson(3)"}, {"k": "uniform(99, 101)"}, reactions, events=events)
    result = rfd.simulate(model, [2], variance_reduction=True, runs=4000)
    assert_reduced(result, 100 * (1 - DECAY**2) + 3 * DECAY**2 + 2 * DECAY, least_ratio=20)


@pytest.mark.filterwarnings("ignore:The rate law")
def test_a_guarded_reaction_and_an_event_on_a_count():
    model = rfd.from_antimony("=> X; 6; X =>; 4; X = 0; at X >= 12: X = 6")
    reactions = [((1,), lambda x: 6), ((-1,), lambda x: 4)]
    exact = exact_means((0,), reactions, [2], jump=lambda state: (6,) if state[0] >= 12 else state)
    assert_reduced(rfd.simulate(model, [2], variance_reduction=True, runs=20_000), exact.item(), least_ratio=2)


def test_an_answer_without_noise_allows_for_rounding():
    result = rfd.sensitivity(rfd.from_antimony("=> X; k; k = 50"), [0.3, 2], step=0.05)
    assert (result.variance_ratio > 1e8).all()
    assert_within(result.sensitivity.squeeze(), [0.3, 2], result.stderr.squeeze())


def assert_agrees_with_the_master_equation(lattice, runs):
    names = list(lattice.start)
    result = rfd.sensitivity(rfd.from_antimony(lattice.text), [1, 4], ["a", "b"], step=0.05, runs=runs, seed=1)
    assert (result.variance_ratio > 4).all()
    assert_within(result.expectation, lattice.means([1, 4], names, {}), result.expectation_stderr)
    for name, value in lattice.values.items():
        low, high = (lattice.means([1, 4], names, {name: factor * value}) for factor in (0.95, 1.05))
        found = result.sel(parameter=name)
        assert_within(found.sensitivity, (high - low) / (0.1 * value), found.stderr)


@pytest.mark.parametrize("runs", [10_000, 1_000_000])
@pytest.mark.parametrize("name", NONLINEAR)
@pytest.mark.slow_in("1000000")
@pytest.mark.longest_in("(repression|dimers)-1000000|binding-1000000")
def test_nonlinear_networks_agree_with_the_master_equation(name, runs):
    assert_agrees_with_the_master_equation(NONLINEAR[name], runs)


@pytest.mark.parametrize(("runs", "error"), [(10_000, 5e-3), (1_000_000, 5e-4)])
@pytest.mark.slow_in("1000000")
def test_a_wrong_drift_fails_that_test(runs, error, monkeypatch):
    """It is so slight that the plain estimate could not tell."""
    initialise = Drift.__init__

    def with_a_wrong_first_reaction(drift, network):
        initialise(drift, network)
        drift.changes[0] *= 1 + error

    monkeypatch.setattr(Drift, "__init__", with_a_wrong_first_reaction)
    with pytest.raises(AssertionError, match="is not"):
        assert_agrees_with_the_master_equation(NONLINEAR["dimers"], runs)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
@pytest.mark.longest_in(r"\d\d")
def test_the_corrections_of_random_networks_have_the_mean_0(seed, monkeypatch):
    """They are looked at before any safeguard could set them aside."""
    seen, controlled_estimates = [], estimating.controlled_estimates
    monkeypatch.setattr(estimating, "controlled_estimates", lambda *a: seen.append(a[0]) or controlled_estimates(*a))
    with warnings.catch_warnings(action="ignore", category=rfd.RfdWarning):
        rfd.simulate(random_network(seed), [0.5, 2], variance_reduction=True, runs=4000, seed=seed)
    plain, controlled, cross = Paired.of(seen[0])
    stderr = np.sqrt(np.abs(plain.second + controlled.second - 2 * cross)) / plain.runs
    assert stderr.max() > 0
    assert_within(controlled.mean, plain.mean, np.hypot(stderr, 1 / plain.runs), limit=4.5)  # no run may have fired


@pytest.mark.parametrize("runs", [16, 64])
@pytest.mark.slow
@pytest.mark.longest_in("16")
def test_few_runs_leave_the_estimate_unbiased_and_its_bar_true(runs):
    lattice, seeds = NONLINEAR["repression"], 150
    model, exact = rfd.from_antimony(lattice.text), lattice.means([2], ["X"], {}).item()
    results = [rfd.simulate(model, [2], runs=runs, seed=seed, variance_reduction=True) for seed in range(seeds)]
    errors = np.array([result.expectation.item() - exact for result in results])
    stderr = np.array([result.expectation_stderr.item() for result in results])
    assert np.median([result.variance_ratio.item() for result in results]) > 5
    assert_within(errors.mean(), 0, errors.std() / np.sqrt(seeds))
    assert np.mean(np.abs(errors) < 1.96 * stderr) > 0.95 - 4 * np.sqrt(0.05 * 0.95 / seeds)


def test_differences_from_a_state_too_brief_to_sample_are_not_cancelled():
    """Nearly all of the drift towards B lies in moments in which both I and J are present."""
    text = "=> I + J; k; I =>; 1e5*I; J =>; 1e5*J; I + J => B; 1e5*I*J; I = 0; J = 0; B = 0; k = 0.6"
    result = rfd.sensitivity(rfd.from_antimony(text), [1], observables="B", step=0.05, variance_reduction=True)
    assert_within(result.sensitivity, 1 / 3, result.stderr)


def test_rare_differences_that_all_start_from_one_count_leave_a_bar_for_the_others():
    """Some 20 runs differ, and in most ensembles all of them by a first molecule, for which X² is X."""
    model, exact = rfd.from_antimony("=> X; k; X = 0; k = 0.05"), 1 + 2 * 0.05
    for seed in range(10):
        options = {"observables": "X^2", "step": 0.05, "runs": 4000, "seed": seed, "variance_reduction": True}
        result = rfd.sensitivity(model, [1], **options)
        assert_within(result.sensitivity, exact, result.stderr)
