"""Models that were written as ODEs: with a system size, their means follow the solution."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_rfd as rfd
from gpu_rfd.expressions.ranges import NOT_NEGATIVE, value_ranges
from gpu_rfd.expressions.tree import evaluate
from tests.expressions.test_expressions import trees
from tests.support import assert_mean, assert_same_paths, assert_sample, assert_within

SIZE = 1000
ODES = {  # text, what the notice says, what is refused without a size, and X at time 1
    "a law that turns negative": ("J: => X; 2 - Y; => Y; 8; X =>; 0*X; X = 3", "'J' is negative", "'J' is -", 1),
    "a negative rate": ("J: X => 2 X; r*X; X = 1; r = -1", "'J' is negative", "rate r .* is -1", np.exp(-1)),
    "a law that is a net rate": ("J: => X; 1.5 - X; X = 3", "'J' is a net rate", "'J' is -", 1.5 + 1.5 / np.e),
    "fractions": ("J: 0.25 A => 1.5 X; 4*A; A = 1", "of 'J' are rounded", "stoichiometry 0.25", 6 - 6 / np.e),
    "a rate rule": ("species X = 1; X' = 3 - 2*X", "rule for 'X'", None, 1.5 - 0.5 * np.exp(-2)),
    "a rate rule on a concentration": (
        "compartment c = 2; species $X in c = 1; X' = -X*k; k = 1",
        "rule for 'X'",
        None,
        2 / np.e,
    ),
}


@pytest.mark.parametrize("name", ODES)
def test_the_means_follow_the_ode_and_one_notice_says_how(name):
    text, noticed, refused, exact = ODES[name]
    with pytest.warns(rfd.RfdWarning, match=f"{noticed}.*a convention") as caught:
        model = rfd.from_antimony(text, system_size=SIZE)
    assert len(caught) == 1 and noticed in str(model)
    assert_mean(rfd.simulate(model, [1], observables="X", runs=200, seed=1), SIZE * exact)
    if refused is None:
        assert abs(rfd.simulate(rfd.from_antimony(text), [1], observables="X", runs=2).expectation - exact) < 1e-7
        return
    with pytest.raises(rfd.RfdError, match=f"(?s){refused}.*system_size"):
        rfd.simulate(rfd.from_antimony(text), [5], seed=1)


@pytest.mark.filterwarnings("ignore:.*a convention", "ignore:The rate law")
def test_sensitivities_follow_it_too_and_paths_are_the_same(fast_backend):
    model = rfd.from_antimony("0.5 A => X; k*(1 - Y); => Y; 2; A = 9; X = 1; k = 1", system_size=100)
    assert_same_paths(model, [0.4, 1], fast_backend, rfd.simulate, runs=3)
    if fast_backend == "cpu":
        result = rfd.sensitivity(model, [0.5, 1], observables=["X", "A"], seed=1).squeeze()
        assert_within(result.sensitivity, [[25, -12.5], [0, 0]], result.stderr)


def test_zero_over_zero_counts_as_zero():
    with pytest.warns(rfd.RfdWarning, match="of 'J', 0/0 counts as 0"):
        model = rfd.from_antimony("J: => X; A/(A + B); A =>; A; B =>; B; A = 1e-3; B = 0", system_size=SIZE)
    # The ODE is undefined once A is gone, so no warning compares with it.
    assert_mean(rfd.simulate(model, [30], observables="X", runs=200, seed=1), SIZE)


@pytest.mark.filterwarnings("ignore:.*0/0 counts as 0")
def test_gompertz_growth_stops_where_the_count_has_run_out():
    model = rfd.from_antimony("=> X; -0.1*X*ln((X + Y)/50); X =>; 5*X; Y =>; Y; X = 3; Y = 0", system_size=1)
    assert rfd.simulate(model, [30], observables="X", runs=50, seed=1).expectation == 0


@pytest.mark.filterwarnings("ignore:.*0/0 counts as 0")
@pytest.mark.parametrize("law", ["1 + B*(2*A/B)", "6*(A/B)^n/(K^n + (A/B)^n)/2"])
def test_a_law_has_its_limit_where_a_divisor_has_run_out(law):
    model = rfd.from_antimony(f"J: => X; {law}; B =>; B; species $A = 1; B = 0; K = 2; n = 2.5", system_size=SIZE)
    assert_mean(rfd.simulate(model, [1], observables="X", runs=200, seed=1), 3 * SIZE)


def test_a_model_that_needs_no_convention_gets_no_notice_and_keeps_its_fingerprint():
    text = "S => P; v*S/(K + S); => S; a*K^n/(K^n + P^n)*(1 + sin(time)); S = 1; v = 1; K = 2; a = 1; n = 2.5"
    assert "Interpreted" not in str(rfd.from_antimony(text, system_size=SIZE))
    with pytest.warns(rfd.RfdWarning, match="runs backward"):
        model = rfd.from_antimony("A => B; A*(1 - B/9); A = 2", system_size=1)
    assert model.fingerprint == rfd.from_antimony("A => B; A*(1 - B/9); A = 2").fingerprint


@given(trees, st.integers(0, 9), st.integers(0, 9))
def test_the_range_of_a_formula_holds_its_values(tree, x, y):
    least, most = value_ranges(lambda node: NOT_NEGATIVE if node.op == "symbol" else None)(tree)
    [value] = evaluate([tree], lambda leaf: np.float64({"x": x, "y": y}[leaf.value]))
    assert not np.isfinite(value) or least - 1e-9 <= value <= most + 1e-9


CLOCKS = {  # text, and the mean of X at time 4
    "a clock": ("=> X; c; c = 1; c' = 2*r; r = 1", 20),
    "growth": ("=> X; c; c = 3; c' = r*c/2; r = 1", 6 * (np.e**2 - 1)),
    "a growing volume": ("compartment V = 1; V' = r*V; r = 0.5; species X in V; => X; 2*V", 4 * (np.e**2 - 1)),
    "a clock that is reset": ("=> X; c; c = 0; c' = r; r = 1; at c >= 1.5: c = 0", 2.75),
    "a rate that an event changes": ("=> X; c; c = 1; c' = r; r = 1; at time >= 1: r = 3", 1.5 + 6 + 13.5),
    "both at once": ("=> X; c; c = 1; c' = r*c; r = 1; at time >= 1: c = 2; at time >= 1: r = 0", np.e - 1 + 6),
    "a rate in pieces": ("=> X; c; c = 0; c' = piecewise(r, time < 2, 0); r = 1", 6),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_clocks_and_growing_volumes_are_exact(name):
    text, mean = CLOCKS[name]
    paths = rfd.simulate(rfd.from_antimony(text), [4], observables="X", runs=4000, seed=1, paths=True).paths
    assert_sample(paths.values.ravel(), mean, np.sqrt(mean))


def test_their_rate_and_their_start_have_sensitivities():
    model = rfd.from_antimony(CLOCKS["a rate that an event changes"][0])
    result = rfd.sensitivity(model, [4], observables="X", runs=4000, seed=1).squeeze()
    assert sorted(result.parameter) == ["c.initial", "r"]
    assert_within(
        result.sensitivity.sel(parameter=["c.initial", "r"]), [4, 3.5], result.stderr.sel(parameter=["c.initial", "r"])
    )
    assert rfd.simulate(model.replace(parameters={"c": 5}), [2], observables="c", runs=2).expectation == 9


@pytest.mark.parametrize("size", [None, 1])
def test_a_species_that_no_reaction_changes_holds_any_number(size):
    model = rfd.from_antimony("species V = -2; E => E + X; -V*E; E = 0.25", system_size=size)
    assert (model.species["E"], model.species["V"]) == (0.25, -2)
    result = rfd.sensitivity(model, [8], "E", observables="X", seed=1)
    assert_mean(result, 4)
    assert_within(result.sensitivity, 16, result.stderr)


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("A =>; A; B =>; B; A = 0.002; B = 1e-8", 3e5),
        ("=> A; 4e-3; A =>; A/10", 3e4),
        ("=> A; A; A =>; A^2/100; A => A + W; A; A = 0.1", 10),
        ("A =>; A; at time > 1: A = 50", 30),
        ("A =>; A; A = 1e20", 1e-17),
    ],
)
def test_an_automatic_size_makes_the_larger_amounts_a_thousand(text, size):
    lost = ".*'B' round to 0" * ("1e-8" in text)
    with pytest.warns(rfd.RfdWarning, match=f"system_size={size:g} was chosen{lost}".replace("+", r"\+")) as caught:
        model = rfd.from_antimony(text, system_size="auto")
    assert len(caught) == 1 and "was chosen" in str(model)


def test_the_error_about_fractions_names_it():
    with pytest.raises(rfd.ModelError, match='system_size="auto"'):
        rfd.from_antimony("A =>; A; A = 0.5")


@pytest.mark.filterwarnings("ignore::gpu_rfd.RfdWarning")
@pytest.mark.parametrize("law", ["sqrt(3 - X)", "(3 - X)^1.5", "1/X", "X^-2", "abs(log(X))", "abs(1/(X - 2))"])
def test_a_count_that_the_ode_never_has_costs_no_run(law):
    model = rfd.from_antimony(f"=> X; 2; X =>; X; => P; {law}; X = 1; P = 0", system_size=1)
    assert 0 < rfd.simulate(model, [20], observables="P", runs=50, seed=1).expectation.item() < 100


SWITCH = "on: => X; 9*(1 - X)/(0.01 + 1 - X); off: X =>; X/(0.01 + X); kick: => X; 0.5; "


@pytest.mark.filterwarnings("ignore:The rate law", "ignore:.*departs from")
def test_a_count_that_passes_the_pole_of_a_switch_comes_back():
    """The ODE settles just short of X = 1, and the pole is one molecule beyond."""
    with pytest.warns(rfd.RfdWarning, match="'on', a divisor such as J . T - X"):
        model = rfd.from_antimony(SWITCH + "X = 0", system_size=100)
    paths = rfd.simulate(model, [50], observables="X", runs=100, seed=1, paths=True).paths
    assert paths.min() > 90 and paths.max() < 110


def test_a_start_beyond_that_pole_is_noticed():
    with pytest.warns(rfd.RfdWarning, match="'on' starts beyond a pole"):
        rfd.from_antimony(SWITCH + "X = 2", system_size=100)


def test_an_automatic_size_keeps_what_drives_the_course(tmp_path):
    text = "S => P; k*S*E; E =>; 1e-9*E; S = 1; E = 1e-4; P = 0; k = 1e4"
    with pytest.warns(rfd.RfdWarning, match="system_size=100000 was chosen, since .* 'E'"):
        model = rfd.from_antimony(text, system_size="auto")
    assert rfd.simulate(model, [1], observables="S", runs=4, seed=1).expectation == pytest.approx(1e5 / np.e, rel=0.01)
    with pytest.warns(rfd.RfdWarning):  # of the size that earlier releases chose
        rfd.simulate(rfd.from_antimony(text, system_size=1000), [1], runs=4, seed=1, checkpoint=tmp_path / "saved")
        assert rfd.simulate(model, [1], runs=8, checkpoint=tmp_path / "saved").runs == 8


def test_or_says_which_size_would():
    text = "A =>; A; S => P; k*S*E; E =>; 1e-9*E; A = 1; S = 1; E = 1e-4; P = 0; k = 1e4"
    with pytest.warns(rfd.RfdWarning, match="system_size=1000 was chosen.* which system_size=100000 keeps"):
        rfd.from_antimony(text, system_size="auto")


def test_and_says_so_if_next_to_nothing_fires():
    with pytest.warns(rfd.RfdWarning, match="was chosen"):
        model = rfd.from_antimony("A =>; A; A = 1", system_size="auto")
    with pytest.warns(rfd.RfdWarning, match="reactions fire in a run.* system_size=1e"):
        rfd.simulate(model, [0.003], seed=1)
