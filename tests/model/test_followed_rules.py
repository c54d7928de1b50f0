"""Rate rules with the exact methods, which follow them between firings."""

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd import Model, Reaction
from tests.leap_cases import driven
from tests.leaps.test_rate_rules import RULES
from tests.support import assert_mean, assert_within

TOUCHING_ZERO = {  # text, and the mean of X at time 4
    "a variable that stops at 0": ("c' = piecewise(-2, c > 0, 0); c = 3; => X; 10*c", 22.5),
    "a tank that runs dry": ("c' = -2*sqrt(c); c = 4; => X; 30*c", 80),
    "a wave that touches 0": ("c' = v; v' = 4*(1 - c); c = 2; v = 0; => X; 10*c", 40 + 5 * np.sin(8)),
}


def skip_unless_it_has(backend, method, model):
    if backend == "jax" and (model.delays or method == "leap"):
        pytest.skip("JAX refuses delays and leaps")


@pytest.mark.parametrize("name", [name for name in RULES if name != "a volume"])
@pytest.mark.slow_in("rest|volume|dose|species")
def test_rules_of_any_form_are_followed_to_many_digits(name):
    text, observable, exact = RULES[name]
    result = rfd.simulate(rfd.from_antimony(text), [2], observables=observable, runs=2)
    np.testing.assert_allclose(result.expectation, exact, rtol=1e-7)


@pytest.mark.parametrize("method", ["rfd", "cfd", "crn", "independent"])
@pytest.mark.slow_in("cfd|crn|independent")
def test_a_variable_that_counts_drive_and_that_drives_them(method):
    case = driven(1)
    result = case.ask(method=method, seed=1, runs=2000)
    assert_within(result["expectation"], case.mean([5], 1), result["expectation_stderr"])
    assert_within(result["sensitivity"], case.exact(), result["stderr"])


@pytest.mark.parametrize("method", ["rfd", "leap"])
@pytest.mark.parametrize("name", TOUCHING_ZERO)
@pytest.mark.slow_in("tank|wave")
@pytest.mark.longest_in("^(jax|emulated|reference).*(tank|wave)|jax|emulated")
def test_a_rule_may_touch_zero(backend, name, method):
    text, exact = TOUCHING_ZERO[name]
    skip_unless_it_has(backend, method, model := rfd.from_antimony(text))
    runs = 2000 if backend == "cpu" else 16
    result = rfd.simulate(model, [4], observables="X", method=method, backend=backend, runs=runs, seed=1)
    assert_within(result.expectation, exact, result.expectation_stderr)


@pytest.mark.parametrize("method", ["rfd", "leap"])
@pytest.mark.slow
def test_a_rule_that_goes_well_below_zero_is_still_an_error(method):
    with pytest.raises(rfd.SimulationError, match="propensity"):
        rfd.simulate(rfd.from_antimony("c' = -1 - c; c = 3; => X; 10*c"), [4], method=method, seed=1)


def test_a_rule_may_stand_beside_a_delay(backend):
    model = rfd.from_antimony("c' = 1 - 0.5*c; c = 2; => X; c; at 2 after (time >= 1): c = c + 10")
    skip_unless_it_has(backend, "rfd", model)
    runs = 2000 if backend == "cpu" else 16
    assert_mean(rfd.simulate(model, [5], observables="X", backend=backend, runs=runs, seed=1), 22.6424)


@pytest.mark.slow
@pytest.mark.longest_in("jax|emulated cupy-self")
def test_all_back_ends_take_the_same_paths(fast_backend, fluctuation):
    options = {"parameters": driven(1).parameters, "step": 0.2, "runs": 4, "seed": 1, "paths": True}
    ours, reference = (
        rfd.sensitivity(driven(1).model, [0.5, 2], backend=name, fluctuation=fluctuation, **options)
        for name in (fast_backend, "reference")
    )
    np.testing.assert_allclose(ours.paths, reference.paths, rtol=1e-9)


@pytest.mark.slow
def test_a_narrow_pulse_is_not_stepped_over():
    model = rfd.from_antimony("y = 0; y' = exp(-((time - 37.3)/0.01)^2)")
    np.testing.assert_allclose(rfd.simulate(model, [100], runs=2).expectation, 0.01 * np.sqrt(np.pi), rtol=1e-6)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("1e9*(X - y)", "rate rules have taken 1,000,000 steps.*stiff"),
        ("if(y > 0.5, -1, 1)", "switches back and forth"),
        ("log(X - 100)", "The rate rule for 'y' is infinite or undefined at time 0"),
        ("1 + y^2", "The rate rule for 'y' is infinite or undefined at time 1.57"),
    ],
)
@pytest.mark.filterwarnings("ignore:At its present pace")
@pytest.mark.slow
@pytest.mark.longest_in("switches")
def test_what_cannot_be_followed_gets_a_message(rule, message):
    model = Model({"X": 5}, {"y": 0}, [Reaction("-> X", rate=1)], rate_rules={"y": rule})
    with pytest.raises(rfd.SimulationError, match=message):
        rfd.simulate(model, [100], runs=2, seed=1)


def test_the_path_of_a_continuous_variable_needs_leaps():
    with pytest.raises(rfd.RequestError, match='For a continuous variable, use method="leap"'):
        rfd.simulate(rfd.from_antimony("y = 0; y' = 1 - y"), [1], observables="integral(y)")
