"""Fits of single series."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy import stats

import gpu_rfd as rfd
from tests import series_cases as cases
from tests.series_cases import IN_BED, INFLUENZA, SCHOOL
from tests.support import assert_within

DECAY = rfd.from_antimony("X =>; g*X; X = 100; g = 1")
COUNTS = np.array([100, 91, 80, 74, 66, 61, 52, 49, 44])
SURVIVORS = {"time": np.arange(1, 9), "X": COUNTS[1:]}
KEPT = COUNTS[1:].sum() / COUNTS[:-1].sum()  # the likeliest share that survives an interval
RATE, ITS_ERROR = -np.log(KEPT), np.sqrt((1 - KEPT) / KEPT / COUNTS[:-1].sum())


def decay_fit(data=SURVIVORS, **options):
    return rfd.fit(DECAY, data, {"g": (0.01, 1)}, **{"kind": "series", "seed": 1} | options)


def standard_errors(result):
    return np.sqrt(np.diag(result.covariance))


def test_exact_counts_give_the_binomial_estimate_and_its_error():
    result = decay_fit()
    assert result.converged and abs(result.estimate.item() - RATE) < ITS_ERROR / 4
    assert standard_errors(result) == pytest.approx(ITS_ERROR, rel=0.2)
    exact = stats.binom.logpmf(COUNTS[1:], COUNTS[:-1], np.exp(-result.estimate.item())).sum()
    assert_within(result.log_likelihood.item(), exact, result.log_likelihood_stderr.item())
    np.testing.assert_allclose(result.expectation.squeeze(), COUNTS[1:])


@pytest.mark.slow
def test_influenza_from_bounds_of_two_decades():
    result = rfd.fit(SCHOOL, INFLUENZA, {"beta": (0.2, 20), "gamma": (0.05, 5)}, seed=1, **IN_BED)
    assert result.converged and result.fitted == "series" and not result.findings
    assert (np.abs(np.log(result.estimate / cases.MAXIMUM)) < cases.STANDARD_ERRORS / 4).all()
    np.testing.assert_allclose(standard_errors(result) / result.estimate, cases.STANDARD_ERRORS, rtol=0.2)
    assert_within(result.log_likelihood.item(), cases.AT_THE_MAXIMUM, result.log_likelihood_stderr.item())
    [axes] = rfd.plot(result).axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["filtered, with a 95% band", "data"]


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("name", ["normal", "a random start"])
def test_the_noise_and_a_random_start_are_fitted_beside_a_rate(name):
    """The start has no score, so its slope comes from differences."""
    case, random = cases.SERIES[name], np.random.default_rng(1)
    times, other = np.arange(1, 6) / 4, list(case.values)[-1]
    values = random.poisson(np.linspace(5, 8, 5), (6, 5)) + random.poisson(2, (6, 5))
    rows = pd.DataFrame({"cell": np.repeat(range(6), 5), "time": np.tile(times, 6), "y": values.ravel()})

    def loss(logs):
        parameters = case.values | dict(zip(("k", other), np.exp(logs), strict=True))
        return -sum(case.exact(times, each, **parameters) for each in values)

    best, model = scipy.optimize.minimize(loss, [2, 1]), rfd.from_antimony(case.text).replace(parameters={"g": 1.2})
    formula, bounds = case.formula.replace("a*", "0.9*"), {"k": (1, 100), other: (0.3, 30)}
    result = rfd.fit(model, rows, bounds, observables={"y": formula}, series="cell", seed=1)
    assert result.converged and loss(np.log(result.estimate.values)) < best.fun + 0.1
    assert result.expectation.dims == ("series", "time", "observable") and len(rfd.plot(result).axes) == 6


@pytest.mark.slow
def test_an_initial_count_is_fitted_in_whole_molecules():
    model, data = DECAY.replace(parameters={"g": 0.1}), {"time": [5], "X": [40]}
    result = rfd.fit(model, data, {"X": (20, 200)}, kind="series", seed=1)
    assert result.estimate.item() in range(64, 68)  # 40 over the share that survives is 65.9
    assert standard_errors(result) == pytest.approx(np.sqrt(66 * np.expm1(0.5)), rel=0.25)


@pytest.mark.slow
@pytest.mark.longest
def test_leaps_fit_a_large_outbreak():
    model = rfd.from_antimony("J: S + I => 2 I; b*S*I/1e6; I =>; 0.2*I; S = 999000; I = 1000; b = 0.5")
    seen = {"cases": "negative_binomial(0.1*new_firings(J) + 1, 50)"}
    times = np.arange(3, 46, 3)
    [run] = rfd.simulate(model, times, observables="new_firings(J)", runs=1, seed=1, paths=True).paths.values
    data = {"time": times, "cases": np.random.default_rng(1).negative_binomial(50, 50 / (51 + 0.1 * run[:, 0]))}
    result = rfd.fit(model, data, {"b": (0.1, 2)}, observables=seen, kind="series", method="leap", seed=1)
    assert result.converged and standard_errors(result) < 0.01
    assert_within(result.estimate, 0.5, standard_errors(result))


@pytest.mark.slow
@pytest.mark.longest
def test_a_profile_a_derived_quantity_and_groups(tmp_path):
    rows = pd.concat(
        pd.DataFrame(SURVIVORS | {"dish": name, "time": k * SURVIVORS["time"]}) for name, k in (("a", 1), ("b", 2))
    )
    result = decay_fit(rows, by="dish", derived={"life": "1/g"}, intervals="profile", threads=1)
    assert_within(result.derived_estimate.squeeze(), np.array([1, 2]) / RATE, ITS_ERROR / RATE**2 / 8)
    assert (result.upper - result.lower).values.ravel() == pytest.approx(3.92 * ITS_ERROR / np.array([1, 2]), rel=0.2)
    rfd.save(result, tmp_path / "fit.nc")
    assert rfd.open_result(tmp_path / "fit.nc").fitted == "series"


def test_a_checkpoint_resumes_to_the_same_end_and_knows_its_kind(tmp_path):
    calls = iter(range(40))

    def interrupt(done, planned):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        decay_fit(checkpoint=tmp_path / "saved", progress=interrupt)
    assert decay_fit(checkpoint=tmp_path / "saved").estimate == decay_fit().estimate
    with pytest.raises(rfd.RfdError, match="data"):
        decay_fit(checkpoint=tmp_path / "saved", kind="means")


def test_data_that_no_values_explain_are_named():
    with pytest.raises(rfd.SimulationError, match="No particle could explain X = 93 at time 2"):
        decay_fit({"time": [1, 2], "X": [90, 93]}, max_trajectories=20_000)


def test_whole_numbers_without_a_kind_are_means_with_a_warning():
    with pytest.warns(rfd.RfdWarning, match='give kind="series"'):
        assert "8 rows of means" in rfd.describe_data(DECAY, SURVIVORS)
    assert "8 rows of means" in rfd.describe_data(DECAY, SURVIVORS, kind="means")
    assert "1 series at 8 times" in rfd.describe_data(DECAY, SURVIVORS, kind="series")


def test_replicates_side_by_side_and_a_long_table_are_series_too():
    wide = {"time": [1, 2], "X_1": [90, 83], "X_2": [91, 80]}
    long = {"time": [1, 2, 1, 2], "cell": [7, 7, 8, 8], "variable": "X", "value": [90, 83, 91, 80]}
    ask = {"parameters": {"g": 0.1}, "kind": "series", "seed": 1, "runs": 512}
    both = rfd.log_likelihood(DECAY, wide, **ask), rfd.log_likelihood(DECAY, pd.DataFrame(long), series="cell", **ask)
    assert both[0].log_likelihood == both[1].log_likelihood
