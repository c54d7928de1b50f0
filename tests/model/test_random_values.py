"""Random values in formulas: their laws, their coupling, and where they are refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import gpu_rfd as rfd
from tests.support import assert_mean, assert_same_paths, assert_sample, assert_within

BIRTH = [rfd.Reaction("-> X", rate="k")]
DEATH = [rfd.Reaction("X ->", rate="k")]
IN_EVENTS = {
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "normal(2, 1.5)": stats.norm(2, 1.5),
    "normal(0, 2, -1, 0.5)": stats.truncnorm(-0.5, 0.25, scale=2),
    "normal(0, 1, 9, 12)": stats.truncnorm(9, 12),
    "lognormal(1, 0.4)": stats.lognorm(0.4, scale=np.e),
    "exponential(4)": stats.expon(scale=0.25),
    "exponential(2, 1, 2)": stats.truncexpon(2, 1, 0.5),
    "bernoulli(0.3)": stats.bernoulli(0.3),
    "binomial(20, 0.9)": stats.binom(20, 0.9),
    "binomial(1e6, 0.5)": stats.binom(10**6, 0.5),
    "poisson(0.2)": stats.poisson(0.2),
    "poisson(3000)": stats.poisson(3000),
    "gamma(2, 1.1)": stats.gamma(2, scale=1.1),
    "geometric(3)": stats.nbinom(1, 1 / 4),
}
AT_THE_START = IN_EVENTS | {
    "chisquare(3)": stats.chi2(3),
    "rayleigh(2)": stats.rayleigh(scale=2),
    "laplace(2)": stats.laplace(0, 2),
    "laplace(1, 2, 1, 1e9)": stats.expon(1, 2),
    "cauchy(1, 2)": stats.cauchy(1, 2),
}
EDGES = {
    "normal(3, 0)": 3,
    "normal(0, 1, 2, 2)": 2,
    "lognormal(0, 0)": 1,
    "uniform(2, 2)": 2,
    "poisson(0)": 0,
    "binomial(0, 0.5)": 0,
    "binomial(7, 1)": 7,
    "binomial(7, 0)": 0,
    "bernoulli(1)": 1,
    "poisson(5, 2.5, 3.5)": 3,
    "binomial(9, 0.2, 9, 20)": 9,
}


def drawn_by_an_event(formulas):
    names = {f"p{k}": formula for k, formula in enumerate(formulas)}
    return rfd.Model({"X": 0}, dict.fromkeys(names, -1), events=[rfd.Event("time >= 1", names)]), list(names)


def assert_laws(samples, laws):
    for values, (formula, law) in zip(samples.T, laws.items(), strict=True):
        ends = law.ppf([0.02, 0.3, 0.5, 0.7, 0.98])
        share = law.cdf(ends)
        assert_within((values[:, None] <= ends).mean(axis=0), share, np.sqrt(share * (1 - share) / len(values)))
        assert (law.pmf(values) if hasattr(law, "pmf") else law.pdf(values)).all(), formula


@pytest.mark.slow
def test_initial_values_follow_their_laws():
    model = rfd.Model({"X": 0}, {f"p{k}": formula for k, formula in enumerate([*AT_THE_START, *EDGES])})
    paths = rfd.simulate(model, [0], observables=list(model.parameters), runs=20_000, seed=1, paths=True).paths[:, 0]
    assert_laws(paths.values[:, : len(AT_THE_START)], AT_THE_START)
    assert (paths.values[:, len(AT_THE_START) :] == list(EDGES.values())).all()


def test_events_draw_from_their_laws():
    model, names = drawn_by_an_event(IN_EVENTS)
    assert_laws(
        rfd.simulate(model, [2], observables=names, runs=5000, seed=1, paths=True).paths.values[:, 0], IN_EVENTS
    )


@pytest.mark.longest_in("jax")
def test_every_back_end_inverts_as_scipy_does(fast_backend):
    truncated = ["lognormal(1, 2, 3, 10)", "poisson(40, 0, 12)", "binomial(100, 0.2, 15, 32)", "poisson(2, 12, 99)"]
    model, names = drawn_by_an_event([*IN_EVENTS, *truncated, *EDGES])
    ours, scipys = (
        rfd.simulate(model, [2], observables=names, runs=300, seed=1, paths=True, backend=name).paths
        for name in (fast_backend, "reference")
    )
    np.testing.assert_allclose(ours, scipys, rtol=1e-10, atol=1e-12)


def test_each_draw_is_its_own():
    parameters = {"a": "normal(0, 1)", "b": "normal(0, 1)", "c": "normal(0, 1) - normal(0, 1)", "d": "a"}
    event = rfd.Event("time >= next", {"b": "b + normal(0, 1)", "next": "next + 1"})
    model = rfd.Model({"X": 0}, parameters | {"next": 1}, events=[event])
    result = rfd.simulate(model, [3.5], observables=["a - b", "c", "a - d"], runs=4000, seed=1, paths=True)
    assert_sample(result.paths.values[:, 0], 0, np.sqrt([5, 2, 0]))


def test_the_variance_of_a_count_under_a_random_rate():
    model = rfd.Model({"X": 0}, {"mu": 2, "k": "lognormal(mu, 0.5)"}, BIRTH)
    mean = 3 * np.exp(2.125)
    variance = mean + mean**2 * np.expm1(0.25)
    result = rfd.sensitivity(model, [3], runs=20_000, seed=1, variance=True, observables=["X"])
    assert list(result.parameter) == ["mu"]
    assert_within(result.sensitivity.item(), mean, result.stderr.item())
    assert_within(result.variance_sensitivity.item(), 2 * variance - mean, result.variance_stderr.item())
    assert result.stderr.item() < 0.02 * mean  # independent draws would give several times that
    assert_sample(rfd.simulate(model, [3], runs=20_000, seed=1, paths=True).paths.values.ravel(), mean, variance**0.5)


def test_a_random_initial_count_varies_smoothly_with_its_mean():
    model = rfd.Model({"X": "poisson(x0)"}, {"x0": 7.5, "k": 1}, DEATH)
    result = rfd.sensitivity(model, [0, 1], "x0", runs=5000, seed=1)
    assert_within(result.sensitivity.squeeze(), np.exp([0, -1]), result.stderr.squeeze())
    assert not result.discrete.any() and (result.stderr < 0.02).all()


@pytest.mark.parametrize("in_event", [False, True])
@pytest.mark.parametrize(
    ("draw", "value", "slope"),
    [("poisson(p)", 0.69, 1), ("bernoulli(p)", 0.49, 1), ("binomial(100, p)", 0.993, 100)],
)
@pytest.mark.slow
def test_a_step_does_not_stop_where_the_median_jumps(draw, value, slope, in_event):
    events = [rfd.Event("time >= 1", {"X": draw})] * in_event
    result = rfd.sensitivity(rfd.Model({"X": 0 if in_event else draw}, {"p": value}, events=events), [2], seed=1)
    assert_within(result.sensitivity.item(), slope, result.stderr.item())
    assert result.stderr.item() < 0.1 * slope  # a step up to the jump would leave a fifth or more


def test_a_spread_moves_on_its_own_scale():
    births = [rfd.Reaction("-> X", propensity="20*(time > onset)")]
    model = rfd.Model({"X": 0}, {"sd": 0.2, "onset": "normal(5, sd)"}, births)
    result = rfd.sensitivity(model, [5.1], seed=1)
    assert_within(result.sensitivity.item(), 20 * stats.norm.pdf(0.5), result.stderr.item())
    assert result.step.item() < 0.2


@pytest.mark.slow
def test_binomial_partition():
    """Births in one period are Poisson, and thinning keeps them so."""
    divide = rfd.Event("time >= next", {"X": "binomial(X, share)", "next": "next + 1"})
    model = rfd.Model({"X": 64}, {"k": 10, "share": 0.5, "next": 1}, BIRTH, events=[divide])
    paths = rfd.simulate(model, [1, 2], runs=10_000, seed=1, paths=True).paths.values[..., 0]
    assert_sample(paths, [32 + 5, 16 + 7.5], np.sqrt([16 + 5, 12 + 7.5]))
    result = rfd.sensitivity(model, [2], "share", runs=2000, seed=1)
    assert_within(result.sensitivity.item(), 74 + 10, result.stderr.item())


def test_variants_share_a_draw_even_if_their_events_are_apart():
    model = rfd.Model({"X": 0}, {"at": 1}, events=[rfd.Event("time >= at", {"X": "poisson(50)"})])
    result = rfd.compare(model, [5], {"later": {"at": 3}}, runs=50, seed=1)
    assert result.differed == 0 and result.sd > 4


@pytest.mark.longest_in("jax")
def test_the_same_paths_on_every_back_end(fast_backend, fluctuation):
    reactions = [rfd.Reaction("-> X", propensity="k*K/(K + X)"), rfd.Reaction("X ->", rate="g")]
    parameters = {"mu": 3, "k": "lognormal(mu, 0.5)", "K": "gamma(9, 5)", "x0": 12, "g": 0.1}
    model = rfd.Model(
        {"X": "poisson(x0)"}, parameters, reactions, events=[rfd.Event("X >= 20", {"X": "binomial(X, 0.5)"})]
    )
    options = {"difference": "forward", "observables": ["X", "k*X"], "fluctuation": fluctuation, "runs": 21}
    whole = assert_same_paths(model, [0, 1, 3], fast_backend, **options)
    cut = rfd.sensitivity(model, [0, 1, 3], seed=3, paths=True, backend=fast_backend, batch_size=8, **options)
    np.testing.assert_array_equal(cut.paths, whole.paths)


def test_a_random_rate_in_single_precision():
    model = rfd.Model({"X": 0}, {"k": "uniform(5, 15)"}, BIRTH)
    assert_mean(rfd.simulate(model, [5], runs=4000, seed=1, precision="single"), 50)


@settings(max_examples=25)
@given(st.sampled_from([*AT_THE_START, *EDGES]), st.sampled_from(["{0}", "1 + 2*{0}", "{0} - {0}"]))
def test_a_model_is_the_same_whenever_it_is_built(draw, form):
    first, second = (rfd.Model({"X": 0}, {"k": form.format(draw)}) for _ in range(2))
    shown = str(first).split("  = ")[1].split("  (")[0]
    assert first == second == rfd.Model({"X": 0}, {"k": shown}) == first.replace(species={"X": 0})


def test_a_name_is_not_taken_for_a_distribution():
    model = rfd.Model({"normal": 5}, {"gamma": 0, "average": 2}, [rfd.Reaction("normal ->", propensity="gamma*normal")])
    assert rfd.simulate(model, [1], observables=["normal*average"], runs=2).expectation == 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"s": -1, "k": "normal(5, s)"}}, r"standard deviation of normal\(5, s\) in 'k' is -1"),
        ({"parameters": {"k": "uniform(3, 2)"}}, "minimum of uniform"),
        ({"parameters": {"k": "poisson(3, 1.2, 1.8)"}}, "some possible values"),
        ({"parameters": {"k": "binomial(2.5, 0.5)"}}, "number of trials.*whole"),
        ({"parameters": {"k": "normal(1)"}}, r"takes \(mean, standard deviation\)"),
        ({"events": [rfd.Event("time > 1", {"X": "poisson(-k)"})]}, "rate of poisson.*event"),
        ({"events": [rfd.Event("time > 1", {"k": "cauchy(1, 2)"})]}, r"cauchy\(...\), which only an initial value"),
        ({"events": [rfd.Event("time > 1", {"k": "normal(X, -2)"})]}, "standard deviation.*is -2"),
        ({"events": [rfd.Event("time > 1", {"k": 2}, priority="uniform(0, 1)")]}, "priority.*drawn by lot"),
        ({"events": [rfd.Event("time > uniform(0, 1)", {"k": 2})]}, "uniform.*trigger"),
        ({"reactions": [rfd.Reaction("-> X", propensity="uniform(0, 1)")]}, "uniform.*rate law of reaction '-> X'"),
        ({"observables": {"noisy": "X + normal(0, 1)"}}, "normal.*'noisy'"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(rfd.ModelError, match=message):
        rfd.Model(**{"species": {"X": 0}, "parameters": {"k": 1}, "reactions": BIRTH} | arguments)


def test_bad_requests():
    model = rfd.Model({"X": 0}, {"mu": 1, "k": "normal(mu, 0.5)"}, BIRTH)
    with pytest.raises(rfd.RequestError, match=r"In run \d+ \(k = -.*rate k of reaction.*truncation"):
        rfd.simulate(model, [1e9], seed=1)
    with pytest.raises(rfd.RequestError, match="'k' is random.*Vary 'mu' instead"):
        rfd.sensitivity(model, [1], "k")


def test_an_argument_that_leaves_its_range_in_a_run(backend):
    model = rfd.Model({"X": 3}, {}, events=[rfd.Event("time > 1", {"X": "binomial(X, X/2)"})])
    with pytest.raises(rfd.SimulationError, match="set 'X' to nan at time 1 of run 0.*arguments are out of range"):
        rfd.simulate(model, [2], backend=backend, runs=2)


def test_a_count_that_is_drawn_as_a_fraction_is_rounded_with_a_warning():
    model = rfd.Model({"X": "uniform(0, 10.4)"}, {"k": 0}, DEATH)
    with pytest.warns(rfd.RfdWarning, match="'X' may be drawn as a fraction"):
        assert set(rfd.simulate(model, [0], paths=True, seed=1).paths.values.ravel()) == set(range(11))
