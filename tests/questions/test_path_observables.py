import numpy as np
import pytest
from scipy import stats

import gpu_rfd as rfd
from gpu_rfd.examples.bundled import pulsed_enzyme, ring
from gpu_rfd.lowering.lower import lower
from gpu_rfd.planning.observables import Observed
from tests.support import assert_mean, assert_sample, assert_within

BIRTH = rfd.Model({"X": 0}, {"k": 2, "n": 5}, [rfd.Reaction("-> X", rate="k")])
BIRTH_DEATH = rfd.load("birth-death")


def paths(model, times, observables, **options):
    options = {"runs": 50, "seed": 1} | options
    return np.moveaxis(rfd.simulate(model, times, observables=observables, paths=True, **options).paths.values, 2, 0)


@pytest.mark.slow
def test_the_time_of_the_nth_birth_and_its_derivatives():
    assert_sample(paths(BIRTH, [100], ["first_time(X >= n)"], runs=5000).ravel(), 5 / 2, 5**0.5 / 2)
    result = rfd.sensitivity(BIRTH, [100], observables=["first_time(X >= n)"], runs=20_000, seed=1)
    assert_within(result.sensitivity.squeeze(), [-5 / 4, 1 / 2], result.stderr.squeeze())
    assert list(result.discrete) == [False, True] and (result.stderr < 0.03).all()


def test_a_first_time_is_capped_at_the_output_time():
    times = np.array([0, 1, 2.5])
    result = rfd.simulate(BIRTH, times, observables=["first_time(X >= n)", "reached(X >= n)"], runs=5000, seed=1)
    reached = stats.gamma(5, scale=1 / 2).cdf(times)
    capped = 5 / 2 * stats.gamma(6, scale=1 / 2).cdf(times) + times * (1 - reached)
    assert_mean(result, np.transpose([capped, reached]))


def test_a_stationary_average_and_its_derivatives(fluctuation):
    model = BIRTH_DEATH.replace(species={"S": 0})
    result = rfd.sensitivity(model, [65], observables=["average(S, 15)"], runs=300, seed=1, fluctuation=fluctuation)
    assert_within(result.sensitivity.squeeze(), [1, -100], result.stderr.squeeze())
    assert_mean(result, 100)
    sd = np.sqrt(2 * 100 * (50 - 1)) / 50  # from the autocovariance 100 exp(-t)
    assert_within(result.sd.item(), sd, sd / np.sqrt(2 * 300))


def test_they_are_exact_between_the_output_times(fluctuation):
    """For births alone, everything follows from the times of the births."""
    births = [f"first_time(X >= {n})" for n in range(1, 15)]
    others = ["integral(X)", "average(X^2, 0.5)", "highest(X*(4 - X))", "lowest(k - X)", "X"]
    *times, area, average, highest, lowest, count = paths(BIRTH, [1.5], births + others, fluctuation=fluctuation)
    np.testing.assert_allclose(area, sum(1.5 - time for time in times), atol=1e-12)
    squares = sum((2 * n - 1) * (1.5 - np.maximum(time, 0.5)) for n, time in enumerate(times, start=1))
    np.testing.assert_allclose(average, squares, atol=1e-12)
    np.testing.assert_array_equal(highest, np.choose(np.minimum(count, 2).astype(int), [0, 3, 4]))
    np.testing.assert_array_equal(lowest, 2 - count)


def test_before_it_starts_an_average_is_the_present_value():
    average, plain, count = paths(BIRTH, [0, 1, 2], ["average(X, 2)", "average(X + 3)", "X"])
    assert (average == count).all() and (plain[:, 0] == 3).all()
    assert np.isfinite(paths(BIRTH, [30], ["average(1/X, 20)"])).all()


def test_a_count_that_an_event_takes_back_at_once_was_reached(fluctuation):
    events = [rfd.Event("X >= 5", {"X": 1}), rfd.Event("time >= 0", {"X": 2}, initial_value=False)]
    model = rfd.Model({"X": 0}, {"k": 9}, BIRTH.reactions, events=events)
    highest, lowest, area = paths(
        model, [0, 9], ["highest(X)", "lowest(X)", "integral(X == 5)"], fluctuation=fluctuation
    )
    assert (highest == [2, 5]).all() and (lowest == [2, 1]).all() and (area == 0).all()


@pytest.mark.parametrize("name", ["enzyme", "ring"])
@pytest.mark.slow
@pytest.mark.longest_in("jax.*ring|jax")
def test_the_same_on_every_back_end_and_they_change_no_path(fast_backend, fluctuation, name):
    model, (a, b) = (pulsed_enzyme(), "SP") if name == "enzyme" else (ring(70), ["X0", "X1"])
    observables = [a, f"average({a} + 2*{b}, 0.1)", f"highest({a}) - lowest({b})", f"first_time({a} > {b} + 2)"]
    options = {"runs": 5, "seed": 1, "paths": True, "difference": "forward", "fluctuation": fluctuation}
    times = [0, 0.2, 1.4 if name == "enzyme" else 0.3]
    ours, reference = (
        rfd.sensitivity(model, times, observables=observables, backend=backend, **options).paths
        for backend in (fast_backend, "reference")
    )
    np.testing.assert_allclose(ours, reference, rtol=1e-9)
    np.testing.assert_array_equal(ours[..., :1], rfd.sensitivity(model, times, observables=[a], **options).paths)


def test_a_model_may_name_one_and_pays_only_if_it_is_observed():
    model = rfd.Model({"X": 0}, {"k": 2}, BIRTH.reactions, observables={"area": "integral(X)"})
    assert_mean(rfd.simulate(model, [3], observables=["area/2"], seed=1), 4.5)
    assert lower(model, tracking=Observed.of(model, ["X"]).tracking) == lower(BIRTH)


@pytest.mark.parametrize(
    ("observable", "options", "message"),
    [
        ("highest(integral(X))", {}, "holds another observable of the path"),
        ("integral(X*time)", {}, "holds a formula in time"),
        ("average(X, X)", {}, "must be a constant time"),
        ("firings(J)", {}, "Unknown reaction 'J'.*'-> X'"),
        ("firings(2*X)", {}, "takes the name of a reaction"),
        ("highest(firings(`-> X`))", {"burn_in": 1}, "after a burn-in"),
        ("average()", {}, "takes 1 or 2"),
        ("highest(X)", {"precision": "single"}, "observables of the whole path"),
    ],
)
def test_bad_requests(observable, options, message):
    with pytest.raises(rfd.RequestError, match=message):
        rfd.simulate(BIRTH, [1], observables=[observable], **options)


@pytest.mark.parametrize(
    ("arguments", "place"),
    [
        ({"reactions": [rfd.Reaction("-> X", propensity="highest(X)")]}, "the rate law of reaction '-> X'"),
        ({"reactions": [rfd.Reaction("-> X", rate="top")]}, "the rate law of reaction '-> X'"),
        ({"events": [rfd.Event("top > 3", {"X": 0}, name="reset")]}, "event 'reset'"),
        ({"parameters": {"k": "top"}}, "an initial value"),
    ],
)
def test_the_model_itself_cannot_depend_on_one(arguments, place):
    with pytest.raises(rfd.ModelError, match=rf"highest\(...\) is an observable of the whole path.*{place}"):
        rfd.Model({"X": 0}, observables={"top": "highest(X)"}, **arguments)
