"""Small models that trip up simulators."""

import numpy as np
import pytest

import gpu_rfd as rfd
from tests.support import assert_mean, assert_within


@pytest.fixture
def simulate(backend, fluctuation):
    def run(model, times, **options):
        return rfd.simulate(
            model, times, **{"runs": 5, "seed": 1, "backend": backend, "fluctuation": fluctuation} | options
        )

    return run


def test_counts_stop_at_zero_and_the_state_holds(simulate):
    model = rfd.from_antimony("A + B =>; A*B; J: 2 X => Y; X^2; K: Z =>; 3; A = 5; B = 3; X = 9; Z = 4")
    with pytest.warns(rfd.RfdWarning, match="'J', 'K' does not vanish") as caught:
        result = simulate(model, [100, 1e300])
    assert len(caught) == 1
    np.testing.assert_array_equal(result.expectation, [[2, 0, 1, 4, 0]] * 2)
    np.testing.assert_array_equal(result.sd, 0)


@pytest.mark.parametrize(("k", "a", "value"), [(1, 2.5, "-0.5"), (-1, 2.5, "NaN"), (0, 3, "inf")])
def test_an_invalid_propensity_names_the_reaction_the_time_and_the_state(simulate, k, a, value):
    law = "if(k > 0, a - X, if(k < 0, sqrt(a - X), 1/(a - X)))"
    model = rfd.Model({"X": 0}, {"k": k, "a": a}, [rfd.Reaction("-> X", propensity=law, name="grow")])
    with pytest.raises(rfd.SimulationError, match=rf"'grow' is {value} at time \d.*X = 3"):
        simulate(model, [1000])


def test_a_lone_dimerisation_ends(simulate):
    assert simulate(rfd.Model({"A": 2}, {}, [rfd.Reaction("2 A ->", rate=1)]), [100]).expectation == 0


@pytest.mark.parametrize("reactions", [5, 9, 17])
def test_an_infinite_last_propensity_selects_no_reaction_beyond_the_tables(reactions):
    """The tree of selection has room for more reactions, and an infinite target once passed into that."""
    steady = [rfd.Reaction("-> X", rate=f"k{j}") for j in range(reactions - 1)]
    rates = {f"k{j}": 1 for j in range(reactions - 1)}
    model = rfd.Model({"X": 0}, rates, [*steady, rfd.Reaction("X ->", propensity="X/abs(5 - X)", name="last")])
    for parameters in (["k0"], ["k0", "k1"]):
        with pytest.raises(rfd.SimulationError, match="'last' is inf"):
            rfd.sensitivity(model, [10], parameters, step=0.1, fluctuation=0, backend="cpu")


@pytest.mark.parametrize("divisor", ["max(X*(X - 1), 0)", "max(0, X*(X - 1))", "max(X, X*(X - 1))"])
def test_a_divisor_that_may_be_minus_zero_is_noticed(simulate, divisor):
    model = rfd.Model({"X": 0}, {}, [rfd.Reaction("-> X", propensity=f"1/{divisor}", name="steep")])
    with pytest.raises(rfd.SimulationError, match="'steep'"):
        simulate(model, [1])


def test_a_count_never_wraps(simulate):
    def growing(start):
        return rfd.Model({"X": start}, {}, [rfd.Reaction("-> 2000000000 X", propensity="1 + (X < 0)")])

    counts = simulate(growing(1), [10], paths=True).paths.values
    assert (counts % 2e9 == 1).all() and (counts > 2**32).any()
    with pytest.raises(rfd.SimulationError, match="'X' reached .* overflow"):
        simulate(growing(2**53 // (2 if simulate(growing(1), [0]).fluctuation else 1) - 11 * 10**11), [1000])


def test_single_precision_refuses_counts_that_it_cannot_hold(fast_backend, fluctuation):
    model = rfd.Model({"X": 8_000_000}, {}, [rfd.Reaction("-> 1000 X", rate=1)])
    model = model if fluctuation == 0 else model.replace(species={"X": 8_100_000})
    with pytest.raises(rfd.SimulationError, match='precision="double"'):
        rfd.simulate(model, [20_000], runs=1, backend=fast_backend, precision="single", fluctuation=fluctuation)


def test_awkward_names_work_and_never_reach_the_source(monkeypatch):
    from gpu_rfd.backends.cpu import backend as cpu

    sources, load = [], cpu.load_library
    monkeypatch.setattr(cpu, "load_library", lambda units, compiler: sources.extend(units) or load(units, compiler))
    names = ["S", "Sa", "lambda", "int", "E", "I", "exp_1", "β", "*/ nasty /*"]
    reactions = [rfd.Reaction(f"`{name}` ->", propensity=f"γ*`{name}`/(1 + pi - pi)", name="nasty") for name in names]
    result = rfd.simulate(rfd.Model(dict.fromkeys(names, 20), {"γ": 1}, reactions), [1], seed=1)
    assert list(result.observable) == names
    assert_mean(result, 20 / np.e)
    assert sources and not any("nasty" in source or "exp_1" in source for source in sources)


def test_a_model_in_which_nothing_happens(backend):
    result = rfd.sensitivity(rfd.Model({"A": 3}, {"k": 2}), [0, 1], observables=["A*k"], runs=2, backend=backend)
    np.testing.assert_allclose(result.sensitivity.squeeze(), [3, 3])
    assert not result.unresolved.any()


def test_a_parameter_acts_through_all_its_uses(fluctuation):
    model = rfd.from_antimony("=> X; k; => X; double; X =>; X; k = 10; double = 2*k; X = 4*k")
    result = rfd.sensitivity(model, [0, 1], ["k", "double", "X"], runs=10_000, seed=1, fluctuation=fluctuation)
    kept = np.exp(-1)
    assert_within(result.sensitivity[1, 0], [4 * kept + 3 * (1 - kept), 1 - kept, kept], result.stderr[1, 0])
    np.testing.assert_allclose(result.sensitivity[0, 0], [4, 0, 1])
