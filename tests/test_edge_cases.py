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


def test_mass_action_cannot_turn_negative_through_a_fixed_species():
    model = rfd.Model({"F": 0.5, "X": 0}, {}, [rfd.Reaction("2 F -> X", rate=1)], fixed=["F"])
    with pytest.raises(rfd.SimulationError, match="is -0.125 at time 0"):
        rfd.simulate(model, [1])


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


def test_an_explosion_is_refused_at_once():
    model = rfd.Model({"X": 1, "Y": 0}, {}, [rfd.Reaction("X -> 2 X", rate=1), rfd.Reaction("Y -> 2 Y", rate=50)])
    with pytest.raises(rfd.SimulationError, match="'X' grows exponentially and would overflow"):
        rfd.simulate(model, [100])
    assert_mean(rfd.simulate(model, [3], observables="X", seed=1), np.exp(3))


def test_a_run_of_1e15_steps_is_refused(monkeypatch):
    monkeypatch.setattr("gpu_rfd.batching._PATIENCE", 3)
    with pytest.raises(rfd.SimulationError, match=r"would take \de\+1[45] steps, and the limit is 1e\+13"):
        rfd.simulate(rfd.load("birth-death"), [5e12])


def test_a_long_request_gets_an_early_estimate(monkeypatch):
    monkeypatch.setattr("gpu_rfd.progress._SETTLING_SECONDS", 0.2)
    with pytest.raises(rfd.RfdWarning, match="an estimated .* hours"):  # the tests turn warnings into errors
        rfd.simulate(rfd.load("birth-death"), [1e9])


def test_progress_moves_within_one_long_run(backend, fluctuation):
    seen = []

    def watch(done, planned):
        seen.append(done)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rfd.simulate(rfd.load("birth-death"), [1e7], runs=1, backend=backend, fluctuation=fluctuation, progress=watch)
    assert 0 <= seen[0] < seen[1] < seen[2] < 1


def test_awkward_names_work_and_never_reach_the_source(monkeypatch):
    from gpu_rfd.backends import cpu

    sources, load = [], cpu.load_library
    monkeypatch.setattr(cpu, "load_library", lambda source, compiler: sources.append(source) or load(source, compiler))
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


def test_steps_in_counts_are_whole_molecules():
    model = rfd.from_antimony("X =>; X; Y =>; Y; X = n; n = 28; Y = 3")
    result = rfd.sensitivity(model, [0], ["n", "X", "Y"], runs=2)
    np.testing.assert_array_equal(result["step"], [1, 1, 1])
    np.testing.assert_array_equal(result.sensitivity[0], [[1, 1, 0], [0, 0, 1]])


def test_a_parameter_of_zero_needs_an_absolute_step():
    model = rfd.load("birth-death").replace(parameters={"c1": 0})
    with pytest.raises(rfd.RequestError, match="absolute_step"):
        rfd.sensitivity(model, [1], ["c1"])
    with pytest.warns(rfd.RfdWarning, match="Left out 'c1'") as caught:
        assert list(rfd.sensitivity(model, [1], runs=2).parameter) == ["c2"]
    assert len(caught) == 1
    result = rfd.sensitivity(model, [1], ["c1"], absolute_step=2, difference="forward", seed=1)
    assert_within(result.sensitivity, 1 - np.exp(-1), result.stderr)


def test_an_entry_in_which_no_run_differed_is_unresolved():
    model = rfd.from_antimony("=> Rare; k; k = 1e-9")
    result = rfd.sensitivity(model, [0, 1], runs=100, seed=1).squeeze()
    assert result.sensitivity.values.tolist() == [0, 0]
    assert result.unresolved.values.tolist() == [False, True]
    assert result.stderr[0] == 0 and result.stderr[1] > 1  # the true derivative


def test_an_undefined_observable_is_announced():
    with pytest.warns(rfd.RfdWarning, match="'P/M' is undefined"):
        result = rfd.simulate(rfd.load("gene-expression"), [0], observables=["P/M", "M"], runs=2)
    np.testing.assert_array_equal(result.expectation, [[np.nan, 0]])
