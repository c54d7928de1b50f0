"""Fits against likelihoods that have a closed form: their optima, their intervals, and what is derived from them."""

import functools

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy import stats

import gpu_rfd as rfd
from benchmarks import genes
from tests.fitting.conftest import BOUNDS, IMMIGRATION, TIMES, mean_of, poisson_cells
from tests.support import assert_within

pytestmark = pytest.mark.filterwarnings("ignore::gpu_rfd.RfdWarning")
POISSON = rfd.from_antimony("=> M; k; M =>; g*M; M = 0; k = 1; g = 1")
LIMIT = stats.chi2.ppf(0.95, 1) / 2


def steady(model, counts, bounds, **options):
    return rfd.fit(model, {"time": 0 * counts, "M": counts}, bounds, **{"burn_in": "steady", "seed": 1} | options)


def poisson_interval(counts):
    def above_limit(mean):
        return stats.poisson.logpmf(counts, mean).sum() - stats.poisson.logpmf(counts, counts.mean()).sum() + LIMIT

    return [scipy.optimize.brentq(above_limit, counts.mean(), end) for end in (1e-9, 1e3)]


@pytest.mark.parametrize("bounds", [(0.01, 100), (0, 1000), (0, 1e9)])
def test_the_tail_counts_whatever_the_bounds(bounds):
    result, counts = steady(POISSON, genes.TBCC, {"k": bounds}), genes.TBCC
    assert result.method == "master" and result.converged and result.unreached == 0
    assert result.estimate.item() == pytest.approx(counts.mean(), rel=1e-4)
    assert result.log_likelihood.item() == pytest.approx(stats.poisson.logpmf(counts, counts.mean()).sum(), abs=1e-3)
    assert np.log(result.upper / result.lower).item() == pytest.approx(2 * 1.96 / np.sqrt(counts.sum()), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(0.01, 100), (0, 1000)])
def test_runs_come_near_that_too_and_say_what_they_have_not_reached(bounds):
    result, counts = steady(POISSON, genes.TBCC, {"k": bounds}, method="rfd", max_trajectories=300_000), genes.TBCC
    assert_within(result.estimate, counts.mean(), np.sqrt(counts.mean() / len(counts)), limit=1)
    exact = stats.poisson.logpmf(counts, result.estimate.item()).sum()
    assert_within(result.log_likelihood, exact, result.log_likelihood_stderr, limit=2)
    assert result.unreached > 0 and f"No run came near {result.unreached.item()} of the 89 cells" in result.findings


@pytest.mark.parametrize("burn_in", ["steady", 30])
def test_a_cell_far_in_the_tail_has_its_true_likelihood(burn_in):
    counts = np.append(np.random.default_rng(1).poisson(5, 200), 70)
    result = steady(POISSON, counts, {"k": (0.1, 100)}, burn_in=burn_in)
    assert result.log_likelihood.item() == pytest.approx(stats.poisson.logpmf(counts, counts.mean()).sum(), abs=0.02)


def test_a_cell_that_the_model_cannot_give_is_named():
    cells = pd.concat([poisson_cells(30), pd.DataFrame({"time": [0], "X": [3]})])
    result = rfd.fit(IMMIGRATION, cells, BOUNDS, seed=1)
    assert result.unreached == 1 and "cannot give 1 of the 121 cells" in result.findings
    assert_within(np.log(result.estimate), np.log([20, 1]), np.log(result.upper / result.lower) / 4)


@pytest.mark.slow_in("rfd")
def test_a_ridge_is_followed_and_the_ratio_along_it_is_determined(method):
    result = steady(genes.model(), genes.TNFAIP1, genes.BOUNDS, derived={"burst": "k/off"}, method=method)
    best = genes.by_scipy(genes.TNFAIP1, starts=5)
    short = genes.log_likelihood(best, genes.TNFAIP1) - genes.log_likelihood(result.estimate.values, genes.TNFAIP1)
    assert short < (0.05 if method == "master" else 0.5) and result.converged
    assert result.determined.values.tolist() == [True, False, False] and result.derived_determined.item()
    assert result.derived_lower < best[2] / best[1] < result.derived_upper < 10 * result.derived_lower


@pytest.mark.longest
@pytest.mark.slow
@pytest.mark.parametrize("cells", [[90, 5, 4, 1], [30, 43, 11, 13, 1, 1, 1]], ids=["seldom on", "nearly Poisson"])
def test_runs_cross_a_plateau_to_the_maximum_at_its_far_end(cells):
    counts = np.repeat(np.arange(len(cells)), cells)
    result = steady(genes.model(), counts, genes.BOUNDS, method="rfd")
    best = genes.log_likelihood(genes.by_scipy(counts, starts=8), counts)
    assert result.converged and genes.log_likelihood(result.estimate.values, counts) > best - 0.5


@pytest.mark.parametrize("seed", range(4))
def test_telegraph_genes_reach_the_maximum_that_scipy_finds(seed):
    counts = genes.drawn(1, 100, seed)[1]["M"].values
    result = steady(genes.model(), counts, genes.BOUNDS)
    assert result.log_likelihood > genes.log_likelihood(genes.by_scipy(counts, starts=5), counts) - 0.05
    assert result.log_likelihood.item() == pytest.approx(genes.log_likelihood(result.estimate.values, counts), abs=0.01)


@pytest.mark.slow
def test_a_slow_switch_needs_its_steady_state(method):
    random = np.random.default_rng(1)
    counts, known = random.poisson(20 * random.beta(0.03, 0.02, 300)), genes.model().replace(parameters={"off": 0.02})
    options = {"method": method} | ({"max_trajectories": 100_000} if method == "rfd" else {})
    short, long = (
        steady(known, counts, {"on": (1e-3, 10), "k": (5, 50)}, burn_in=b, **options) for b in (10, "steady")
    )
    assert "burn_in=10 is too short" in short.findings and "burn_in" not in long.findings
    assert long.lower[0] < 0.03 < long.upper[0] < short.lower[0]


@pytest.mark.slow_in("rfd")
def test_a_profile_is_the_likelihood_itself(method):
    counts = np.random.default_rng(1).poisson(0.2, 30)
    result = steady(POISSON, counts, {"k": (1e-3, 10)}, intervals="profile", method=method)
    tolerance = 0.01 if method == "master" else 0.1
    np.testing.assert_allclose([result.lower[0], result.upper[0]], poisson_interval(counts), rtol=tolerance)
    values, changes = (result[name].values[0] for name in ("profile_value", "profile_log_likelihood"))
    exact = stats.poisson.logpmf(counts[:, None], [counts.mean(), *values]).sum(axis=0)
    np.testing.assert_allclose(changes, exact[1:] - exact[0], atol=0.01 if method == "master" else 0.3)


def test_the_profile_of_a_ratio_whose_parts_are_not_determined(tmp_path):
    counts = np.random.default_rng(1).poisson(3, 20)
    result = steady(POISSON, counts, {"k": (1e-2, 1e3), "g": (0.1, 10)}, derived={"mean": "k/g"}, intervals="profile")
    np.testing.assert_allclose([result.derived_lower[0], result.derived_upper[0]], poisson_interval(counts), rtol=0.01)
    assert not result.determined.any() and (result.lower[1], result.upper[1]) == (0.1, 10)
    assert [axes.get_xlabel() for axes in rfd.plot(result).axes] == ["k", "g", "mean"]
    assert rfd.plot(result, kind="data").axes[0].get_xlabel() == "M"
    rfd.save(result, tmp_path / "fit.csv")
    rfd.save(result, tmp_path / "fit.nc")
    assert pd.read_csv(tmp_path / "fit.csv")["parameter"].tolist() == ["k", "g", "mean"]
    assert rfd.open_result(tmp_path / "fit.nc").identical(result)


def test_a_profile_of_means_without_errors_is_students_interval():
    values = np.random.default_rng(1).normal(10, 1, 6)
    table = {"time": np.arange(6.0), "M": values}
    result = rfd.fit(POISSON, table, {"k": (1, 100)}, burn_in="steady", intervals="profile", method="master", seed=1)
    exact = stats.t.interval(0.95, 5, values.mean(), stats.sem(values))
    np.testing.assert_allclose([result.lower[0], result.upper[0]], exact, rtol=0.005)


@pytest.mark.slow_in("rfd")
def test_a_rate_that_may_be_0_gets_an_interval_from_there(method):
    """With a known source beside it, the leak's interval is that of the total, less the source."""
    counts = np.random.default_rng(2).poisson(5, 100)
    model = rfd.from_antimony("=> M; 5 + leak; M =>; M; M = 0; leak = 1")
    result = steady(model, counts, {"leak": (0, 1000)}, method=method)
    best = stats.poisson.logpmf(counts, max(counts.mean(), 5)).sum()
    upper = scipy.optimize.brentq(lambda leak: stats.poisson.logpmf(counts, 5 + leak).sum() - best + LIMIT, 0.3, 5)
    assert result.lower == 0 and result.determined
    assert result.upper.item() == pytest.approx(upper, rel=0.03 if method == "master" else 0.2)


@pytest.mark.slow_in("rfd")
@pytest.mark.parametrize("prior", ["lognormal(log(2), 0.05)", ("normal", 2, 0.1)], ids=["lognormal", "normal"])
def test_a_prior_settles_what_the_data_leave_open(prior, method):
    counts = np.random.default_rng(1).poisson(8, 100)
    result = steady(POISSON, counts, {"k": (1, 1000), "g": (0.01, 100)}, priors={"g": prior}, method=method)
    sds = np.array([np.sqrt(1 / counts.sum() + 0.05**2), 0.05])
    assert_within(np.log(result.estimate), np.log([2 * counts.mean(), 2]), sds, limit=0.5)
    np.testing.assert_allclose(np.log(result.upper / result.lower), 2 * 1.96 * sds, rtol=0.1)
    exact = stats.poisson.logpmf(counts, counts.mean()).sum()
    assert_within(result.log_likelihood, exact - 0.1, result.log_likelihood_stderr + 0.03)


def test_a_prior_is_weighed_against_means_by_their_own_scatter():
    values = np.random.default_rng(1).normal(10, 2, 30)
    options = {"burn_in": "steady", "method": "master", "seed": 1}
    result = rfd.fit(POISSON, {"time": np.arange(30.0), "M": values}, ["k"], priors={"k": "normal(12, 0.5)"}, **options)
    exact = scipy.optimize.minimize_scalar(lambda k: 29 / 2 * np.log(((values - k) ** 2).sum()) + 2 * (k - 12) ** 2).x
    assert result.estimate.item() == pytest.approx(exact, rel=1e-3)


def test_a_difference_has_an_interval_that_may_hold_0():
    result = rfd.fit(IMMIGRATION, poisson_cells(), BOUNDS, derived={"mean": "k/g", "excess": "mean - 20"}, seed=1)
    (k, g), covariance = result.estimate.values, result.covariance.values
    sd = np.sqrt((slope := np.array([1 / g, -k / g**2])) @ covariance @ slope)
    excess = result.sel(derived="excess")
    np.testing.assert_allclose(
        [excess.derived_lower, excess.derived_upper], k / g - 20 + 1.96 * sd * np.array([-1, 1]), atol=1e-3
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"derived": ["k/g"]}, "derived must map names to formulas"),
        ({"derived": {"k": "2*k"}}, "both fitted and derived"),
        ({"derived": {"x": "k/gg"}}, "Unknown name 'gg'"),
        ({"derived": {"x": "k*X"}}, "uses 'X', which has no single value"),
        ({"derived": {"x": "3"}}, "must depend on a fitted parameter"),
        ({"priors": {"k": "gamma(2, 3)"}}, "must be 'normal"),
        ({"priors": {"k": ("normal", 1, 0)}}, "sd is above 0"),
        ({"priors": {"kk": "normal(1, 1)"}}, "Unknown name 'kk'"),
        ({"intervals": "bootstrap"}, "intervals"),
        ({"burn_in": "long"}, 'or "steady"'),
        ({"method": "master", "backend": "jax"}, "Leave out backend="),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(rfd.RequestError, match=message):
        rfd.fit(IMMIGRATION, poisson_cells(), BOUNDS, **arguments)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("=> X; k; X =>; X; X = 0; k = 1; at (time > 100): X = 0", {}),
        ("=> X; k; X =>; X; X = 0; k = 1", {"runs": 100}),
        pytest.param("=> X; k*Y/300; X =>; X; => Y; 300; Y =>; Y; X = 0; Y = 300; k = 1", {}, marks=pytest.mark.slow),
    ],
    ids=["event", "an option of runs", "many states"],
)
def test_cells_are_simulated_where_the_master_equation_would_not_do(text, options):
    result = rfd.fit(rfd.from_antimony(text), poisson_cells(30), {"k": (1, 100)}, seed=1, **options)
    assert result.method == "rfd" and result.trajectories > 0
    assert_within(np.log(result.estimate), np.log(20), np.log(result.upper / result.lower) / 4)


def test_the_master_equation_can_start_from_a_probability_of_1():
    model = rfd.from_antimony("=> X; 40; X =>; X; X = 0; p = 1")
    result = rfd.fit(model, poisson_cells(30), ["p"], observables={"X": "binomial(X, p)"})
    assert result.method == "master" and result.lower < 0.5 < result.upper < 0.55


def test_an_exact_search_resumes_to_the_same_result(tmp_path):
    def stop(done, planned):
        if done > 12:
            raise KeyboardInterrupt

    ask = functools.partial(steady, genes.model(), genes.TNFAIP1, genes.BOUNDS)
    with pytest.raises(KeyboardInterrupt):
        ask(checkpoint=tmp_path / "fit.npz", progress=stop)
    assert ask(checkpoint=tmp_path / "fit.npz").identical(ask())
    with pytest.raises(rfd.StorageError, match="differs in: method"):
        ask(checkpoint=tmp_path / "fit.npz", method="rfd")
    with pytest.raises(rfd.StorageError, match="differs in: priors"):
        ask(checkpoint=tmp_path / "fit.npz", priors={"k": "normal(9, 1)"})


@pytest.mark.parametrize("after", [2, 5, 14])
def test_an_exact_search_that_runs_out_of_time_gives_the_best_so_far(after):
    def stop(done, planned):
        if done == after:
            raise rfd.ensemble.progress.OutOfTimeError

    result = rfd.fit(IMMIGRATION, poisson_cells(), ["k", "g"], progress=stop)
    assert result.partial and not result.converged and np.isfinite(result.expectation).all()


def test_a_finished_checkpoint_honours_more_runs(means, tmp_path):
    options = {"checkpoint": tmp_path / "fit.npz", "seed": 1}
    assert rfd.fit(IMMIGRATION, means.assign(X_SEM=5), BOUNDS, **options).runs < 20_000
    assert rfd.fit(IMMIGRATION, means.assign(X_SEM=5), BOUNDS, runs=20_000, **options).runs >= 20_000


def test_the_spread_keeps_its_digits_at_large_counts():
    model = rfd.from_antimony("=> X; k; X = 1000000000; k = 1")
    result = rfd.fit(model, {"time": TIMES, "X": 1e9 + 20 * TIMES, "X_SEM": [0.5] * 4}, {"k": (1, 100)}, seed=1)
    np.testing.assert_allclose(result.sd[:, 0], np.sqrt(20 * TIMES), rtol=0.3)


@pytest.mark.parametrize("most", [420, 450, 650, 1000])
@pytest.mark.parametrize("of_cells", [True, False])
def test_the_objective_is_a_number_however_tight_the_budget(most, of_cells, means):
    result = rfd.fit(IMMIGRATION, poisson_cells() if of_cells else means, BOUNDS, max_trajectories=most, seed=most)
    assert np.isfinite([result.objective, result.log_likelihood]).all() and not result.partial


def test_a_fit_warns_of_its_model_as_simulate_does(method):
    model = rfd.from_antimony("=> X; k; J: X =>; 1; X = 0; k = 1")
    with pytest.warns(rfd.RfdWarning, match="'J' does not vanish when a reactant runs out"):
        rfd.fit(model, poisson_cells(20), {"k": (1, 100)}, method=method, seed=1)


def test_a_legend_names_only_what_is_drawn():
    for errors, label in (({}, "data"), ({"X_SEM": [0.5] * 4}, "data ± sd")):
        result = rfd.fit(IMMIGRATION, {"time": TIMES, "X": mean_of(TIMES), **errors}, BOUNDS, method="master")
        assert [text.get_text() for text in rfd.plot(result).axes[0].get_legend().get_texts()] == ["fit", label]


def test_means_within_bounds_from_0_get_the_intervals_of_tight_ones(means):
    wide, tight = (rfd.fit(IMMIGRATION, means, b, seed=1) for b in (dict.fromkeys("kg", (0, 1000)), BOUNDS))
    assert_within(wide.estimate, [20, 1], (tight.upper - tight.lower) / 4, limit=0.5)
    np.testing.assert_allclose(wide.upper - wide.lower, tight.upper - tight.lower, rtol=0.15)


@pytest.mark.slow
def test_means_in_a_steady_state_that_a_condition_slows():
    table = {"time": [0] * 3, "g": [1, 0.1, 0.01], "X": [4, 40, 400], "X_SEM": [0.1, 1, 10]}
    result = rfd.fit(IMMIGRATION, table, {"k": (0.1, 100)}, conditions=["g"], burn_in="steady", seed=1)
    assert_within(result.estimate, 4, 0.1 / np.sqrt(3), limit=0.5)
    assert result.converged and result.burn_in > 900


def test_the_profile_of_an_initial_count():
    counts = np.random.default_rng(1).binomial(30, np.exp(-1), 20)
    model = rfd.from_antimony("M =>; M; M = 5")
    result = rfd.fit(model, {"time": 1 + 0 * counts, "M": counts}, {"M": (1, 200)}, intervals="profile", seed=1)
    exact = stats.binom.logpmf(counts[:, None], np.arange(200), np.exp(-1)).sum(axis=0)
    within = np.flatnonzero(exact > exact.max() - LIMIT)
    assert result.estimate == exact.argmax() and result.converged
    np.testing.assert_allclose([result.lower[0], result.upper[0]], within[[0, -1]], atol=1)
