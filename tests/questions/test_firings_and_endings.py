"""How often a reaction has fired, tests that time decides, and runs that end once all is known."""

import numpy as np
import pytest
from scipy import special, stats

import gpu_rfd as rfd
from gpu_rfd.examples.bundled import ring
from tests.support import assert_mean, assert_same_paths, assert_sample, assert_within

SOURCE = rfd.from_antimony("J: => X; k; D: X =>; X; k = 5; n = 4")
YULE = rfd.from_antimony("N => 2 N; b*N; N = 1; b = 1; n = 100")
CLOCKED = "J: => X; 1; c = 0; c' = r; r = 0.3; at (c == 2.7): c = 0"


def test_firings_are_counted(fluctuation):
    observables = ["firings(J)", "firings(J) - firings(D) - X"]
    result = rfd.simulate(SOURCE, [0, 2], observables=observables, seed=1, paths=True, fluctuation=fluctuation)
    assert_sample(result.paths.values[:, 1, 0], 10, np.sqrt(10))
    assert not result.paths[..., 1].any() and not result.paths[:, 0].any()


def test_incidence_has_a_gradient_with_control_variates():
    result = rfd.sensitivity(SOURCE, [2], ["k", "n"], observables="firings(D)", seed=1).squeeze()
    assert_within(result.sensitivity, [1 + np.exp(-2), 0], result.stderr)
    assert result.variance_ratio[0] > 20


def test_they_count_from_time_0_after_a_burn_in(fluctuation):
    result = rfd.simulate(SOURCE, [0, 2], observables="firings(D)", burn_in=9, seed=1, fluctuation=fluctuation)
    assert_mean(result, [0, 10])


def test_the_time_of_the_nth_firing():
    result = rfd.sensitivity(SOURCE, [50], observables="first_time(firings(J) >= n)", seed=1).squeeze()
    assert_within(result.sensitivity, [-4 / 25, 1 / 5], result.stderr)
    assert list(result.discrete) == [False, True]


def test_a_model_may_name_them_and_a_reaction_without_a_name_goes_by_its_equation():
    model = rfd.Model({"X": 0}, {}, [rfd.Reaction("-> 2 X", rate=3)], observables={"made": "firings(`-> 2 X`)"})
    result = rfd.simulate(model, [1], seed=1)
    assert "made = firings(`-> 2 X`)" in str(model) and result.expectation[0, 0] == 2 * result.expectation[0, 1] > 0


@pytest.mark.parametrize("observable", ["integral(J)", "J"])
def test_a_reaction_as_a_value_points_to_its_firings(observable):
    with pytest.raises(rfd.RequestError, match=r"It is a reaction.*firings\(J\)"):
        rfd.simulate(SOURCE, [2], observables=observable)


def test_a_first_time_works_on_a_population_that_would_overflow(fluctuation):
    result = rfd.simulate(YULE, [40], observables="first_time(N >= 100)", seed=1, fluctuation=fluctuation)
    assert_mean(result, 5.17738)
    with pytest.raises(rfd.SimulationError, match="overflow"):
        rfd.simulate(YULE, [40], observables=["first_time(N >= 100)", "N"])


def test_its_default_gradient():
    result = rfd.sensitivity(YULE, [40], observables="first_time(N >= n)", runs=2000, seed=1).squeeze()
    assert_within(result.sensitivity, [-5.17738, special.polygamma(1, 100)], result.stderr)


def test_a_variant_that_is_decided_does_not_wait_for_one_that_dies_out(fluctuation):
    model = rfd.from_antimony("N => 2 N; b*N; N =>; N; N = 1; b = 2")
    options = {"step": 0.2, "runs": 4000, "seed": 1, "fluctuation": fluctuation}
    result = rfd.sensitivity(model, [200], observables=["reached(N >= 20)", "reached(N >= 40)"], **options)
    assert_within(result.sensitivity, (1 / 1.6 - 1 / 2.4) / 0.8, result.stderr)


def test_a_burn_in_decides_nothing_and_events_rest_too(fluctuation):
    options = {"seed": 1, "fluctuation": fluctuation}
    assert_mean(rfd.simulate(SOURCE, [0], observables="reached(X >= 7)", burn_in=20, **options), stats.poisson(5).sf(6))
    harvested = rfd.from_antimony("=> X; 100; last = 0; at (time - last >= 1): X = X - 20, last = time")
    assert_mean(rfd.simulate(harvested, [9], observables="first_time(X >= 30)", **options), 0.3)


@pytest.mark.parametrize("others", [[], ["X"]])
@pytest.mark.slow
def test_time_itself_can_decide_a_test(others, fluctuation):
    tests = ["first_time(c == 2.7)", "first_time(time/60 == 0.27)", "reached(c >= 1 && X == 0)", "reached(c == 2.8)"]
    model, options = rfd.from_antimony(CLOCKED), {"runs": 4000, "seed": 1, "fluctuation": fluctuation}
    result = rfd.simulate(model, [20], observables=tests + others, **options).squeeze()
    np.testing.assert_allclose(result.expectation[[0, 1, 3]], [9, 16.2, 0], rtol=1e-12)
    assert_mean(result.isel(observable=2), np.exp(-1 / 0.3))


@pytest.mark.parametrize("name", ["clocked", "ring"])
@pytest.mark.parametrize("fluctuation", [0, 0.001])
@pytest.mark.slow
@pytest.mark.longest_in("jax.*ring|jax.*clocked")
def test_the_same_on_every_back_end(fast_backend, fluctuation, name):
    model, tests = rfd.from_antimony(CLOCKED), ["reached(firings(J) > 9)", "reached(c == 2.7 && X > 7)"]
    if name == "ring":
        model = ring(70)
        tests = ["reached(X0 > X1 + 1)", f"reached(firings(`{model.reactions[3].label}`) > 1)"]
    options = {
        "runs": 4,
        "parameters": "r" if name == "clocked" else list(model.parameters)[:2],
        "step": 0.2,
        "fluctuation": fluctuation,
    }
    assert_same_paths(model, [0.1, 10 if name == "clocked" else 0.3], fast_backend, observables=tests, **options)
