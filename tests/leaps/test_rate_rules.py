"""Continuous variables, and the warning of a system size that is too small."""

import functools
import pickle

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd import Event, Model, Reaction
from tests.leap_cases import driven
from tests.support import assert_within

simulate = functools.partial(rfd.simulate, method="leap", seed=1)
SIR = "S + I => 2 I; 0.5*S*I; I => R; 0.2*I; S = 0.999; I = 0.001"


@pytest.mark.parametrize("scale", [1, 1e5])
def test_a_variable_that_counts_drive_and_that_drives_them(scale):
    case = driven(scale)
    assert (round(case.mean([5], 1).item() / scale, 5), round(case.exact().item() / scale, 4)) == (2.88382, -3.3039)
    result = case.ask(method="leap", seed=1, runs=4000)
    assert_within(result["expectation"], case.mean([5], 1), result["expectation_stderr"])
    assert_within(result["sensitivity"], case.exact(), result["stderr"])
    assert result["stderr"] < 0.03 * abs(case.exact())


RULES = {  # text, an observable, and its mean at time 2
    "from rest": ("y = 0; y' = time^2", "y", 8 / 3),
    "a wave": ("y = 1; v = 0; y' = v; v' = -9*y", "y", np.cos(6)),
    "a species": ("species y = 0.5; y' = y*(1 - y)", "y", 1 / (1 + np.exp(-2))),
    "a volume": ("compartment V = 1; V' = 1/V; species X in V; => X; 1e4*V", "X", 1e4 * (5**1.5 - 1) / 3),
    "a concentration in a growing volume": ("compartment V = 1; V' = 1; species y in V = 2; y' = -y", "y", 6 / np.e**2),
    "a dose": ("y = 0; y' = -y^2; at time >= 1: y = y + 4", "y", 0.8),
    "a reset": ("y = 0; n = 0; y' = 2 - y; at y >= 1: y = 0, n = time", "n", 2 * np.log(2)),
    "fast and at rest": ("y = 0; y' = 300*(1 + time - y)", "y", 3 - 1 / 300),
}


@pytest.mark.parametrize("name", RULES)
@pytest.mark.slow_in("rest|volume|dose")
def test_rules_of_any_form(name):
    text, observable, exact = RULES[name]
    result = simulate(rfd.from_antimony(text), [2], observables=observable, runs=16)
    assert_within(result.expectation, exact, result.expectation_stderr)
    assert result.expectation_stderr < 0.01 * abs(exact)


def test_without_noise_a_derivative_has_a_bar_for_its_bias():
    result = rfd.sensitivity(rfd.from_antimony("y = 2; k = 0.5; y' = -k*y^2"), [2], method="leap", runs=32, seed=1)
    assert list(result.parameter) == ["y", "k"] and not (result.biased | result.unresolved).any()
    assert_within(result.sensitivity.squeeze(), [1 / 9, -8 / 9], result.stderr.squeeze(), limit=1.96)
    assert (result.stderr < 0.01 * abs(result.sensitivity)).all()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("1e9*(X - y)", "too stiff for leaps.* What changes fastest is 'y'. Stiff leaps cannot serve, as .* highest"),
        ("if(y > 0.5, -1, 1)", "too stiff for leaps"),
        ("log(X - 100)", "The rate rule for 'y' is NaN at time 0"),
    ],
)
def test_what_cannot_be_integrated_gets_a_message(rule, message):
    model = Model({"X": 5}, {"y": 0}, [Reaction("-> X", rate=1)], rate_rules={"y": rule})
    with pytest.raises(rfd.SimulationError, match=message):
        simulate(model, [100], observables="highest(X)")


def test_a_run_that_turns_stiff_late_stops_within_a_million_steps():
    """A leap lasts for at most 1e-8 from time 90 on, so that a million reach 90.01."""
    model = Model({"X": 5}, {"y": 0}, [Reaction("X ->", rate=0)], rate_rules={"y": "if(time > 90, 1e8, 1)*(X - y)"})
    with pytest.raises(rfd.SimulationError, match=r"too stiff for leaps: at time 90\.00"):
        simulate(model, [100], runs=8, observables="highest(X)")


def test_a_model_with_rules_is_shown_stored_and_told_from_another():
    def build(rule):
        return Model({"X": 1}, {"V": 1}, rate_rules={"V": rule}, events=[Event("V > 2", {"V": 1})])

    model = build("X*V")
    assert "V' = X*V" in str(model) and model.default_observables == ("X", "V")
    assert pickle.loads(pickle.dumps(model)) == model and model.fingerprint != build("X + V").fingerprint


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"W": 1}, "unknown parameter or species 'W'"),
        ({"X": 1}, "'X' has a rate rule, but is fixed or changed by a reaction"),
        ({"V": "Z"}, "Unknown name 'Z' in the rate rule for 'V'"),
        ({"V": "normal(0, 1)"}, "the rate rule for 'V'"),
    ],
)
def test_bad_rules_are_refused(rules, message):
    with pytest.raises(rfd.ModelError, match=message):
        Model({"X": 1}, {"V": 1}, [Reaction("X ->", rate=1)], rate_rules=rules)


def test_the_rules_of_an_ode_model_survive_counts_of_zero():
    text = "A => ; 50*A; A = 0.01; y = 0; z = 0; y' = 1/A - y^2; z' = (A - 0.001)^0.5 + z^2"
    with pytest.warns(rfd.RfdWarning, match="a root of a negative number. A divisor that has run out counts as half"):
        model = rfd.from_antimony(text, system_size=100)
    assert_within(simulate(model, [5], observables="y", runs=16).expectation, np.sqrt(200), 0.01)


@pytest.mark.parametrize("number", [339, 570])
@pytest.mark.slow
@pytest.mark.longest_in("570")
@pytest.mark.filterwarnings("ignore::gpu_rfd.RfdWarning")
def test_published_models_with_rate_rules_give_a_gradient(data, number):
    size, end = {339: (0.1, 0.1), 570: (60, 0.1)}[number]
    model = rfd.load(data / "corpus" / f"BIOMD{number:010}.xml.gz", system_size=size)
    parameters = {339: list(model.parameters)[:4], 570: None}[number]
    result = rfd.sensitivity(model, [end], parameters, method="leap", runs=8, seed=1)
    assert np.isfinite(result.sensitivity).all() and result.differed.any()


@pytest.mark.filterwarnings("ignore:system_size=1000 was chosen")
def test_a_size_that_leaves_the_ode_gets_a_warning_with_one_that_would_do():
    expected = r"departs from its own ODE.* 'R' is 5\d\d.*the ODE gives 89\d.*system_size=100000 should do.*leap"
    with pytest.warns(rfd.RfdWarning, match=expected):
        rfd.simulate(rfd.from_antimony(SIR, system_size="auto"), [100], observables="R", runs=2000, seed=1)
    result = simulate(rfd.from_antimony(SIR, system_size=100_000), [100], observables="R", runs=50)
    assert abs(result.expectation / 89_200 - 1) < 0.01


@pytest.mark.filterwarnings("ignore:.*round to 0")
@pytest.mark.parametrize("stand_in", [0, 1e-20])
def test_that_size_keeps_a_seed_however_small_but_no_stand_in_for_zero(stand_in):
    text = f"S + I => 2 I; 0.5*S*I; I => R; 0.2*I; S = 1; I = 1e-7; R = {stand_in}"
    with pytest.warns(rfd.RfdWarning, match=r"system_size=1e\+09 should do"):  # for 100 cases
        rfd.simulate(rfd.from_antimony(text, system_size=1000), [150], runs=4, seed=1)
    result = simulate(rfd.from_antimony(text, system_size=1e9), [150], observables="R", runs=50)
    assert abs(result.expectation / 0.8926e9 - 1) < 0.01


@pytest.mark.parametrize(("size", "departs"), [(1000, True), (10**5, False)])
def test_the_ode_has_the_events_too(size, departs, recwarn):
    text = "S + I => 2 I; 0.5*S*I; I => R; 0.2*I; S = 1; I = 0; at time >= 20: I = 0.001"
    simulate(rfd.from_antimony(text, system_size=size), [10, 100], runs=300)
    assert any("at time 100 the mean" in str(warning.message) for warning in recwarn) == departs
    assert len(recwarn) == departs
