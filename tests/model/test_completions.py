"""Which molecules a completion waits for: those of its own firing that are left, and those of the start."""

import numpy as np
import pytest
from scipy import stats

import gpu_rfd as rfd
from gpu_rfd import Event, Model, Reaction
from tests.delay_cases import epidemic, expiring
from tests.support import assert_mean, assert_same_paths, assert_sample, assert_within


@pytest.fixture
def with_delays(backend):
    if backend == "jax":
        pytest.skip("JAX refuses delays")
    return {"backend": backend, "runs": 4000 if backend == "cpu" else 30, "seed": 1}


def test_each_molecule_of_a_group_leaves_by_decay_or_at_its_completion(with_delays):
    assert_mean(rfd.simulate(expiring(group=3), [20], **with_delays), 23.6082)


def test_a_group_has_the_spread_and_the_gradient_of_independent_molecules(fluctuation):
    """A group of the age a has a binomial number left, with the chance exp(-g a)."""
    result = rfd.sensitivity(expiring(group=3), [20], runs=4000, seed=1, paths=True, fluctuation=fluctuation).squeeze()
    lasts = np.exp(-0.5)
    assert_sample(result.paths.values[:, 0], 60 * (1 - lasts), np.sqrt(60 * (1 - lasts) + 60 * (1 - lasts**2)))
    exact = {"tau": 6 * lasts, "k": 30 * (1 - lasts), "g": 300 * lasts - 600 * (1 - lasts)}
    assert_within(result.sensitivity, [exact[name] for name in result.parameter.values], result.stderr)


@pytest.mark.parametrize(
    ("then", "made"),
    [("2 X -> 4 B", 4 * np.exp(-1)), ("2 X + Y -> B", np.exp(-2)), ("2 X -> geometric(3) B", 3 * np.exp(-2))],
)
@pytest.mark.filterwarnings("ignore:.*may be lost before")
@pytest.mark.slow_in("geometric")
def test_products_come_from_the_parts_that_are_whole_and_the_rest_leaves(then, made):
    first = "S -> 2 X + Y" if "Y" in then else "S -> 2 X"
    reactions = [Reaction(first, rate=20, delay=1, then=then), Reaction("X ->", rate=1)]
    result = rfd.simulate(Model({"S": 5, "X": 0, "Y": 0, "B": 0}, {}, reactions), [3], runs=4000, seed=1)
    assert_mean(result, [0, 0, 0, 5 * made])


def test_the_loss_of_a_molecule_is_blind_to_when_it_is_due(fluctuation):
    making = Reaction("-> X", rate=300, delay="uniform(0, 2)", then="X -> B")
    model = Model({"X": 0, "B": 0}, {}, [making, Reaction("X ->", rate=2)])
    waiting = 300 * (1 / 2 - (1 - np.exp(-4)) / 8)
    assert_mean(rfd.simulate(model, [3], observables="X", runs=500, seed=1, fluctuation=fluctuation), waiting)


def test_a_warning_names_molecules_of_the_start_that_never_complete():
    with pytest.warns(rfd.RfdWarning, match="molecules of 'I' that are there at the start.*initial_delay="):
        assert rfd.simulate(epidemic(None), [200], observables="I", runs=20, seed=1).expectation >= 10
    assert rfd.simulate(epidemic(np.inf), [200], observables="I", runs=20, seed=1).expectation >= 10


def test_with_their_completions_an_epidemic_ends(with_delays):
    result = rfd.simulate(epidemic("tau"), [3.99, 4.01, 200], **with_delays | {"runs": 4, "paths": True})
    infected, recovered = (result.paths.sel(observable=name).values for name in "IR")
    assert not infected[:, 2].any() and not recovered[:, 0].any() and (recovered[:, 1] >= 10).all()


def test_each_of_them_draws_its_own_delay_and_may_be_lost_first(fluctuation):
    model = expiring(40, "uniform(0, tau)").replace(parameters={"k": 0})
    paths = rfd.simulate(model, [0, 5], runs=2000, seed=1, paths=True, fluctuation=fluctuation).paths.values[..., 0]
    left = stats.binom(40, 2 / 3 * np.exp(-0.5))
    assert (paths[:, 0] == 40).all()
    assert_sample(paths[:, 1], left.mean(), left.std())


@pytest.mark.slow
def test_their_number_and_their_delay_have_sensitivities():
    model = expiring(40, "uniform(0, tau)")
    result = rfd.sensitivity(model, [5], ["X", "tau"], runs=4000, seed=1).squeeze()
    assert_within(result.sensitivity, np.exp(-0.5) * np.array([2 / 3, 40 * 5 / 15**2]), result.stderr)


@pytest.mark.slow
def test_a_random_start_and_a_dose_at_time_0_get_theirs_too():
    making = Reaction("-> X", rate=0, delay=9, then="X -> B", initial_delay=1)
    dose = Event("time >= 0", {"X": "X + 7"}, initial_value=False)
    result = rfd.simulate(Model({"X": "poisson(5)", "B": 0}, {}, [making], events=[dose]), [0.9, 1.1], seed=1)
    assert_mean(result, [[12, 0], [0, 12]])


def test_all_back_ends_lose_the_same_molecules(fast_backend, fluctuation):
    if fast_backend == "jax":
        pytest.skip("JAX refuses delays")
    model = expiring(9, "uniform(0, tau)", group=3)
    assert_same_paths(model, [2, 8], fast_backend, step=0.2, fluctuation=fluctuation)


def test_an_initial_delay_needs_molecules_that_are_its_alone():
    with pytest.raises(rfd.ModelError, match="initial_delay= is for the molecules that then= takes"):
        Reaction("->", rate=1, delay=1, then="-> X", initial_delay=1)
    twins = [Reaction("-> X", rate=1, delay=d, then="X ->", initial_delay=1, name=f"J{d}") for d in (1, 2)]
    with pytest.raises(rfd.ModelError, match="Two reactions have an initial_delay= for 'X'"):
        rfd.simulate(Model({"X": 1}, {}, twins), [1])
