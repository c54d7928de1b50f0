"""The likelihood of single series, beside the forward algorithm and closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import gpu_rfd as rfd
from cpu_reference.densities import log_gamma
from cpu_reference.particles import resampled, shared_among_equals
from gpu_rfd.lowering.scores import has_a_score
from tests import series_cases as cases
from tests.series_cases import IN_BED, INFLUENZA, SCHOOL, SEEN, SERIES, TIMES
from tests.support import assert_within

DECAY = rfd.from_antimony("J: X =>; g*X; X = 100; g = 0.1")


def of_series(model, data, parameters=None, **options):
    return rfd.log_likelihood(model, data, parameters, **{"kind": "series", "seed": 1} | options)


def assert_value(result, exact):
    assert_within(result.log_likelihood.item(), exact, result.log_likelihood_stderr.item())


def test_influenza_has_its_exact_value_and_gradient():
    result = of_series(SCHOOL, INFLUENZA, **IN_BED)
    assert_value(result, cases.AT_ITS_VALUES)
    assert_within(result.gradient, cases.ITS_GRADIENT / result.value.values, result.gradient_stderr)
    assert result.log_likelihood_stderr <= 0.05 and (result.gradient_stderr * result.value < 1.5).all()


@pytest.mark.parametrize("name", SERIES)
@pytest.mark.slow_in("start|feedback")
@pytest.mark.longest_in("random")
def test_each_noise_and_each_kind_of_parameter_with_a_gap_and_uneven_times(name):
    case = SERIES[name]
    result = case.ask(runs=20_000)
    assert_value(result, case.exact(TIMES, SEEN, **case.values))
    assert_within(result.gradient, case.gradient(), result.gradient_stderr)
    assert result.gradient_stderr.sel(parameter="k") < 0.03


@pytest.mark.parametrize("fluctuation", [0, 0.001], ids=["tight", "lazy"])
@pytest.mark.longest_in("jax|emulated cupy-lazy")
def test_every_back_end_filters_as_the_reference_does(fast_backend, fluctuation):
    case = SERIES["binomial"]._replace(text=SERIES["feedback"].text)
    data = {"time": TIMES[:3], "y": [4, np.nan, 7]}
    found, expected = (
        case.ask(data, runs=128, backend=b, fluctuation=fluctuation) for b in (fast_backend, "reference")
    )
    for name in ("log_likelihood", "log_likelihood_stderr", "gradient"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7)


@pytest.mark.slow
def test_on_a_gpu_the_particles_stay_there(stand_in):
    def downloaded(runs):
        before = stand_in.downloaded_bytes
        SERIES["poisson"].ask({"time": [0.1, 0.2], "y": [4, 5]}, runs=runs, backend="cupy")
        return stand_in.downloaded_bytes - before

    downloaded(128)  # which also verifies the kernels
    assert downloaded(1024) - downloaded(128) < 1024  # less than a byte for each further particle


@pytest.mark.slow
def test_single_precision_takes_its_slopes_from_differences():
    case = SERIES["poisson"]
    result = case.ask(runs=20_000, precision="single")
    assert_value(result, case.exact(TIMES, SEEN, **case.values))
    assert_within(result.gradient, case.gradient(), result.gradient_stderr)


def test_exact_counts_get_more_particles_where_few_match():
    """The survivors of each interval are binomial, and the third count has a chance of 1 in 4,000."""
    times, counts = np.arange(1.0, 7), np.array([100, 91, 80, 62, 57, 52, 46])
    result = of_series(DECAY, {"time": times, "X": counts[1:]}, runs=4096)
    assert_value(result, stats.binom.logpmf(counts[1:], counts[:-1], np.exp(-0.1)).sum())
    slope = (-counts[1:] - np.diff(counts) / np.expm1(0.1)).sum()
    assert_within(result.gradient.item(), slope, result.gradient_stderr.item())
    assert result.log_likelihood_stderr < 0.2


@pytest.mark.slow
def test_the_likelihood_itself_has_no_bias_even_with_few_particles():
    case = SERIES["exact"]
    logs = [case.ask(runs=128, seed=seed, gradient=False).log_likelihood.item() for seed in range(150)]
    ratios = np.exp(np.array(logs) - case.exact(TIMES, SEEN, **case.values))
    assert_within(ratios.mean(), 1, ratios.std() / np.sqrt(len(ratios)))


@pytest.mark.parametrize("burn_in", [0, 2])
@pytest.mark.slow_in("2")
def test_new_cases_count_from_the_row_before_even_if_that_is_empty(burn_in):
    model = rfd.from_antimony("J: => X; k; X = 0; k = 5")
    data, options = {"time": [1, 2, 4, 4.5], "cases": [3, None, 6, 1]}, {"burn_in": burn_in, "runs": 20_000}
    result = of_series(model, data, observables={"cases": "binomial(new_firings(J), 0.5)"}, **options)
    assert_value(result, stats.poisson.logpmf([3, 6, 1], [2.5, 5, 1.25]).sum())
    assert_within(result.gradient.item(), 10 / 5 - 3.5 / 2, result.gradient_stderr.item())


def test_several_series_have_their_own_times_and_conditions():
    case, parts = SERIES["poisson"], {"a": (TIMES, SEEN, 1.2), "b": (TIMES, SEEN[::-1], 2), "c": ([0, 2], [2, 12], 1.2)}
    rows = pd.concat(pd.DataFrame({"cell": c, "time": t, "y": y, "g": g}) for c, (t, y, g) in parts.items())
    model, rows = rfd.from_antimony(case.text), rows.sample(frac=1, random_state=1)
    result = of_series(model, rows, {"k": 10}, observables={"y": case.formula}, series="cell", kind=None)
    assert_value(result, sum(case.exact(np.array(t), np.array(y, float), k=10, g=g) for t, y, g in parts.values()))


@pytest.mark.slow
def test_a_random_rate_stays_with_its_particle():
    """Poisson counts at one rate from a gamma distribution have a negative binomial total, which they share evenly."""
    model, rises = rfd.from_antimony("=> X; k; X = 0; k = gamma(a, 2); a = 3"), np.array([9, 12, 8])
    result = of_series(model, {"time": [1, 2, 3], "X": rises.cumsum()}, "a", gradient=False, runs=20_000)
    assert_value(result, stats.nbinom.logpmf(29, 3, 1 / 7) + stats.multinomial.logpmf(rises, 29, [1 / 3] * 3))


@pytest.mark.slow
def test_the_copies_of_a_particle_draw_apart_in_events():
    events = [rfd.Event(f"time >= {t}", {"X": "binomial(X, 0.5)"}) for t in (0.5, 1.5, 2.5)]
    model, counts = (
        rfd.Model({"X": 80}, {"k": 1}, [rfd.Reaction("X ->", rate="1e-12*k")], events=events),
        [80, 37, 21, 9],
    )
    result = of_series(model, {"time": [1, 2, 3], "X": counts[1:]}, gradient=False, runs=4096)
    assert_value(result, stats.binom.logpmf(counts[1:], counts[:-1], 0.5).sum())
    assert result.log_likelihood_stderr < 0.15


@pytest.mark.slow
def test_leaps_serve_a_large_population():
    """The count at one time is nearly normal, and so is its measurement."""
    mean, variance = 1e7 / np.e, 1e7 * (np.e - 1) / np.e**2 + 1e4**2
    model, seen = DECAY.replace(species={"X": 1e7}), {"y": "normal(X, 1e4)"}
    result = of_series(model, {"time": [10], "y": [mean + 1e4]}, observables=seen, method="leap", tau=0.05, runs=2048)
    assert_value(result, stats.norm.logpdf(1e4, 0, np.sqrt(variance)))
    assert_within(result.gradient.item(), -10 * mean * 1e4 / variance, result.gradient_stderr.item())


def test_a_collapse_names_the_observation():
    rows = {"cell": ["a", "a", "b", "b"], "time": [1, 2, 1, 2], "X": [90, 83, 91, 95]}
    with pytest.warns(rfd.RfdWarning, match="No particle could explain X = 95 at time 2 in the series 'b'"):
        assert of_series(DECAY, rows, series="cell", runs=256).log_likelihood == -np.inf
    with pytest.warns(rfd.RfdWarning, match="Hardly any particle could explain y = 30 at time 2"):
        of_series(DECAY, {"time": [1, 2], "y": [90, 30]}, observables={"y": "normal(X, 1)"}, runs=256)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observables": {"X": "2*poisson(X)"}}, "outermost function"),
        ({"observables": {"X": "normal(X, 1, 0, 9)"}}, "without a truncation"),
        ({"data": {"time": [1], "X": [2.5]}}, "exact count, but it holds 2.5"),
        ({"data": {"time": [1], "X": [-1]}, "observables": {"X": "poisson(X)"}}, "never gives"),
        ({"data": {"time": [1, 1], "X": [9, 8]}}, "one row at each time"),
        ({"data": {"time": [1, 1], "X": [9, 8], "c": ["a", None]}, "series": "c"}, "needs its series"),
        ({"series": "cell"}, "no column 'cell'"),
        ({"series": "time", "kind": "cells"}, 'needs kind="series"'),
        ({"method": "master"}, "does not support a series"),
        ({"model": rfd.Model({"X": 9}, {"g": 1}, [rfd.Reaction("X ->", rate="g", delay=1, then="-> X")])}, "chain of"),
        ({"parameters": {"h": 1}}, "'h'"),
        ({"parameters": {"g": (0, 1)}}, "must be a finite number"),
    ],
)
def test_what_a_filter_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(rfd.RequestError, match=message):
        of_series(**{"model": DECAY, "data": {"time": [1], "X": [90]}} | options)


@pytest.mark.parametrize(
    ("text", "has"),
    [
        ("=> X; exp(-p)*sqrt(X + p)", True),
        ("=> X; q; q = 3*p", True),
        ("=> X; p*(1 + sin(time))", False),
        ("=> X; piecewise(1, X > p, 2)", False),
        ("=> X; p; at time > p: X = 0", False),
        ("=> X; p; => Y; 1; Y = p", False),
    ],
)
def test_only_a_parameter_of_smooth_and_steady_propensities_has_a_score(text, has):
    assert has_a_score(rfd.from_antimony(f"{text}; X = 0; p = 2"), "p") == has


@given(st.floats(1e-6, 1e9))
def test_the_gamma_function_is_scipys(x):
    assert log_gamma(np, x) == pytest.approx(special.gammaln(x), rel=1e-12, abs=1e-11)


@given(st.lists(st.sampled_from([0, 1e-9, 0.3, 1, 7]), min_size=2, max_size=9).filter(any), st.floats(1e-6, 1 - 1e-6))
def test_each_particle_is_drawn_within_one_of_its_share_and_sharing_keeps_the_mean_score(weights, offset):
    weights = np.tile(weights / np.sum(weights), (2, 3, 1))
    drawn = np.bincount(resampled(np, weights, offset, 10).ravel(), minlength=weights.size)
    assert (np.abs(drawn - 10 * weights.ravel()) < 1).all() and not drawn[weights.ravel() == 0].any()
    scores = np.arange(weights.size, dtype=float).reshape(*weights.shape, 1)
    shared = shared_among_equals(np, scores, weights, scores[..., 0] % 2)
    np.testing.assert_allclose((shared[..., 0] * weights).sum(axis=2), (scores[..., 0] * weights).sum(axis=2))
