import numpy as np
import pytest
import scipy.stats

import gpu_rfd as rfd
from gpu_rfd.steps.leeway import Leeway
from gpu_rfd.steps.pilot import Pilot
from tests.support import assert_within


def test_steps_in_counts_are_whole_molecules():
    model = rfd.from_antimony("X =>; X; Y =>; Y; X = n; n = 28; Y = 3")
    result = rfd.sensitivity(model, [0], ["n", "X", "Y"], runs=2)
    np.testing.assert_array_equal(result["step"], [1, 1, 1])
    np.testing.assert_array_equal(result.sensitivity[0], [[1, 1, 0], [0, 0, 1]])


def test_a_parameter_of_zero_needs_an_absolute_step():
    model = rfd.load("birth-death").replace(parameters={"c1": 0})
    with pytest.raises(rfd.RequestError, match="absolute_step"):
        rfd.sensitivity(model, [1], ["c1"], step=0.05)
    with pytest.warns(rfd.RfdWarning, match="Left out 'c1'") as caught:
        assert list(rfd.sensitivity(model, [1], runs=2).parameter) == ["c2"]
    assert len(caught) == 1
    result = rfd.sensitivity(model, [1], ["c1"], absolute_step=2, difference="forward", seed=1)
    assert_within(result.sensitivity, 1 - np.exp(-1), result.stderr)


def dosing(dose):
    return rfd.from_antimony(f"U => ; d*U; U = 0; d = 0.5; D = {dose}; at (time >= 1): U = U + D")


@pytest.mark.parametrize("options", [{}, {"step": 0.05}, {"absolute_step": 0.3, "difference": "forward"}], ids=str)
@pytest.mark.parametrize("dose", [25, 12, 1])
def test_a_dose_is_divided_by_the_change_that_the_count_gets(dose, options):
    result = rfd.sensitivity(dosing(dose), [2], "D", runs=4000, seed=1, **options)
    assert_within(result.sensitivity, np.exp(-0.5), result.stderr)
    assert result.discrete.item() and result["step"].item().is_integer()


@pytest.mark.filterwarnings("ignore:The event")
@pytest.mark.parametrize("options", [{}, {"step": 0.05}], ids=str)
@pytest.mark.slow
def test_a_dose_that_is_computed_from_parameters(options):
    model = rfd.from_antimony("U =>; 0.5*U; U = 0; mg = 5; n = 2*mg; V = 0.5; at time >= 1: U = max(0, U + n/V)")
    result = rfd.sensitivity(model, [2], ["mg", "V"], runs=4000, seed=1, **options)
    by_volume = -20 / (0.5**2 - result["step"].item(1) ** 2) / 2 if options else -40
    assert_within(result.sensitivity.squeeze(), np.exp(-0.5) * np.array([4, by_volume]), result.stderr.squeeze())


@pytest.mark.parametrize("options", [{}, {"step": 0.05}], ids=str)
def test_thresholds_give_the_change_for_each_whole_unit(options):
    capped = rfd.from_antimony("=> U; a; a = 1; U = 0; L = 5; at (U > L): a = 0")
    result = rfd.sensitivity(capped, [100], observables="U", seed=1, **options).squeeze()
    assert result.discrete.values.tolist() == [False, True] and result.sensitivity[1] == 1

    counted = rfd.from_antimony("=> X; 5; th = 6.5")
    result = rfd.sensitivity(counted, [1], observables="X >= th", runs=4000, seed=1, **options)
    assert result.discrete.item() and result["step"] == 1
    assert_within(result.sensitivity, -scipy.stats.poisson.pmf([6, 7], 5).mean(), result.stderr)


@pytest.mark.parametrize("law", ["k*(N - X)", "k*N - k*X", "k*N*(1 - X/N)", "k*(N^2 - X^2)/(N + X)"])
def test_a_capacity_moves_by_whole_units(law):
    model = rfd.from_antimony(f"=> X; {law}; X =>; X; k = 20; N = 12")
    result = rfd.sensitivity(model, [5], runs=4000, seed=1).squeeze()
    assert_within(
        result.sensitivity.sel(parameter=["k", "N"]), [12 / 21**2, 20 / 21], result.stderr.sel(parameter=["k", "N"])
    )
    assert result.discrete.sel(parameter="N") and not result.discrete.sel(parameter="k")


def test_a_limit_gets_a_one_sided_step_of_second_order():
    model = rfd.from_antimony("=> A; 10*f^2; => B; 10*(1 - f); => A; k; A = 0; f = 1; k = 2")
    result = rfd.sensitivity(model, [1], ["f", "k", "A"], runs=4000, seed=1)
    assert result.attrs["difference"] == "f=backward2; A=forward"
    assert_within(result.sensitivity.squeeze(), [[20, 1, 1], [-10, 0, 0]], result.stderr.squeeze())


def test_a_parameter_that_cannot_move_does_not_cost_the_others():
    model = rfd.from_antimony("=> A; p - 0.5; => A; 0.5 - p; => A; k; p = 0.5; k = 3; far = inf")
    with pytest.warns(rfd.RfdWarning, match="'p', 'far' cannot be moved") as caught:
        result = rfd.sensitivity(model, [2], ["p", "k", "far"], seed=1).squeeze()
    assert len(caught) == 1 and np.isnan(result.sensitivity[[0, 2]]).all()
    assert [bool(reason) for reason in result.reason.values] == [True, False, True]
    assert_within(result.sensitivity[1], 2, result.stderr[1])


def test_a_step_that_fails_only_in_rare_runs_is_given_up():
    """Above p = 1 the law is negative at X = 9, which one run in a thousand reaches."""
    model = rfd.from_antimony("=> X; 2.5; => Y; piecewise(1 - p, X >= 9, p); => Z; k; p = 1; k = 3")
    result = rfd.sensitivity(model, [1], observables=["Y", "Z"], runs=5000, seed=1).squeeze()
    assert result.attrs["difference"] == "p=backward2"
    assert_within(
        result.sensitivity, [[1, 0], [0, 1]], np.hypot(result.stderr, 1e-3)
    )  # as X >= 9 takes 1e-4 of the time


def test_a_model_that_fails_as_it_is_blames_no_step():
    model = rfd.from_antimony("=> X; 2.5; J: => Y; piecewise(-1, X >= 9, k); k = 3")
    with pytest.raises(rfd.SimulationError, match=r"'J' is -1 at time [\d.]+, in"):
        rfd.sensitivity(model, [1], runs=20_000, seed=1)


@pytest.mark.parametrize("k", [0.1, 0.3, 0.7, 1.3])
def test_a_parameter_that_cancels_out_of_an_amount_keeps_its_step(k):
    model = rfd.from_antimony(f"X =>; k*X; X = k*5/(k*39)*39e5; k = {k}")
    assert rfd.sensitivity(model, [1e-5], "k", step=0.07, runs=8, seed=1)["step"].item() == pytest.approx(0.07 * k)


@pytest.mark.slow
def test_a_ladder_that_fails_is_found_without_halving_all_of_them(monkeypatch):
    """X explodes if g is a little larger. Halving 40 ladders would take a dozen ensembles."""
    births = "; ".join(f"=> Y; b{k}; b{k} = 1e3" for k in range(39))
    model = rfd.from_antimony(f"X => 2 X; 2000*max(g - 1.1, 0)*X; X = 100; g = 1; Y = 0; {births}")
    sizes, measure = [], Pilot.measure
    monkeypatch.setattr(Pilot, "measure", lambda pilot, ladders: sizes.append(len(ladders)) or measure(pilot, ladders))
    monkeypatch.setattr(Leeway, "is_ordinary", lambda *_: True)  # which would otherwise foresee it
    result = rfd.sensitivity(model, [1], observables="Y", method="leap", runs=100, seed=1).squeeze()
    assert_within(result.sensitivity, result.parameter != "g", result.stderr + 1e-9)
    assert sizes[0] == 40 and sum(size > 5 for size in sizes) == 2


@pytest.mark.parametrize("options", [{}, {"step": 1e-3}])
def test_the_exponent_of_a_continuous_variable_does_not_move_in_whole_units(options):
    """The mean of X is (1 - exp(-n))/n × 1e4."""
    model = rfd.from_antimony("v = 1; v' = -v + 1e-30*X; => X; 1e4*v^n; X = 0; n = 2")
    result = rfd.sensitivity(model, [1], "n", observables="X", runs=200, seed=1, **options)
    assert result["step"] < 1
    assert_within(result.sensitivity, 1e4 * (3 * np.exp(-2) - 1) / 4, result.stderr)
