"""`log_likelihood` of cells and of means, beside closed forms. Series have their own tests."""

import numpy as np
import pytest
from scipy import stats

import gpu_rfd as rfd
from tests.support import assert_within

IMMIGRATION = rfd.from_antimony("=> X; k; X =>; g*X; X = 0; k = 20; g = 1")
VALUES = {"k": 12, "g": 0.8}
TIMES = np.array([0.5, 1, 2, 4])
CELLS = {"time": np.repeat(TIMES, 25), "X": np.random.default_rng(1).poisson(np.repeat([5, 9, 13, 15], 25))}
MEANS = {"time": TIMES, "X": [5.2, 8.1, 12.6, 14.9]}


def mean(times, k, g):
    return k / g * -np.expm1(-g * times)


def of_cells(**values):
    return stats.poisson.logpmf(CELLS["X"], mean(CELLS["time"], **values)).sum()


def of_means_with_errors(**values):
    return stats.norm.logpdf(MEANS["X"], mean(TIMES, **values), 0.5).sum()


def of_bare_means(**values):
    gaps = MEANS["X"] - mean(TIMES, **values)
    return stats.norm.logpdf(gaps, 0, np.sqrt(np.mean(gaps**2))).sum()


@pytest.mark.parametrize("method", ["master", pytest.param("rfd", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("data", "exact"),
    [(CELLS, of_cells), (MEANS | {"X_SEM": [0.5] * 4}, of_means_with_errors), (MEANS, of_bare_means)],
    ids=["cells", "means", "bare means"],
)
def test_it_has_the_exact_value_and_gradient(data, exact, method):
    result = rfd.log_likelihood(IMMIGRATION, data, VALUES, method=method, seed=1)
    slopes = [(exact(**VALUES | {n: v + 1e-6}) - exact(**VALUES | {n: v - 1e-6})) / 2e-6 for n, v in VALUES.items()]
    assert_within(result.log_likelihood.item(), exact(**VALUES), result.log_likelihood_stderr.item() + 1e-3)
    assert_within(result.gradient, slopes, result.gradient_stderr.values + 1e-3 * np.abs(slopes))
    assert (result.gradient_stderr < 0.1 * np.abs(slopes)).all() and result.value.values.tolist() == [12, 0.8]


def test_by_default_it_is_of_the_models_own_values_and_what_a_fit_states():
    fit = rfd.fit(IMMIGRATION, CELLS, ["k", "g"], seed=1)
    fitted = IMMIGRATION.replace(parameters=dict(zip("kg", fit.estimate.values, strict=True)))
    result = rfd.log_likelihood(fitted, CELLS, gradient=False)
    assert result.method == "master" and "gradient" not in result
    assert result.log_likelihood.item() == pytest.approx(fit.log_likelihood.item(), abs=0.01)
