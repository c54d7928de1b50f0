import heapq

import numpy as np
import pytest
from scipy import stats

import gpu_rfd as rfd
from cpu_reference import limits
from gpu_rfd import Event, Model, Reaction
from tests.delay_cases import CASES, expiring, feedback, maturing
from tests.support import assert_mean, assert_sample, assert_within


def final(model, time, **options):
    """(observable, run)"""
    return rfd.simulate(model, [time], **{"runs": 4000, "seed": 1, "paths": True} | options).paths.values[:, 0].T


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_default_gradient_meets_the_closed_form(name):
    case = CASES[name]
    result = rfd.sensitivity(case.model, [case.time], observables=case.observable, seed=1).squeeze()
    assert_within(result.expectation, case.mean, result.expectation_stderr + 2e-5)
    result = result.sel(parameter=case.parameter) if result.sensitivity.ndim else result
    assert_within(result.sensitivity, case.derivative, result.stderr)
    assert result.stderr < 0.15 * abs(case.derivative) and not result.biased


def test_nascent_and_mature_counts_are_poisson(fluctuation):
    nascent, mature = final(maturing(), 5, fluctuation=fluctuation)
    assert_sample(nascent, 20, np.sqrt(20))
    assert_sample(mature, 15.5374, np.sqrt(15.5374))
    assert not final(maturing(), 2, fluctuation=fluctuation)[1].any()


@pytest.mark.parametrize(
    ("delay", "mean"),
    [
        ("gamma(0.3, tau)", 0.6),
        ("gamma(40, tau/40)", 2),
        ("uniform(1, tau)", 1.5),
        ("lognormal(0, 0.5)", np.exp(1 / 8)),
        ("exponential(tau)", 0.5),
        ("normal(0, tau, 0, 99)", 2 * np.sqrt(2 / np.pi)),
        ("0", 0),
    ],
)
@pytest.mark.slow_in("^[eln]")
def test_whatever_its_distribution_a_delay_holds_its_mean_times_the_rate(delay, mean):
    nascent, _ = final(maturing(delay), 0, burn_in=20, runs=1000)
    assert_within(nascent.mean(), 10 * mean, np.sqrt(10 * mean / 1000))


def test_a_delay_is_evaluated_when_the_reaction_fires(fluctuation):
    """What starts before time 1 ends after what starts later."""
    result = rfd.simulate(maturing("if(time < 1, 9, 1)", g=0), [5], seed=1, fluctuation=fluctuation)
    assert_mean(result, [20, 30])


def test_a_molecule_that_nothing_awaits_cancels_nothing(fluctuation):
    """Each of the first molecules is there with the chance exp(-g t), apart from the later ones."""
    [counts], survival = final(expiring(300, initial_delay=np.inf), 30, fluctuation=fluctuation), np.exp(-3)
    assert_sample(counts, 15.5374 + 300 * survival, np.sqrt(15.5374 + 300 * survival * (1 - survival)))


def test_cancelling_is_uniform_among_the_completions_of_several_reactions(fluctuation):
    reactions = [
        Reaction("-> X", rate=3, delay=1, then="X -> A"),
        Reaction("-> 2 X", rate=2, delay="uniform(0, 4)", then="2 X -> B"),
        Reaction("X ->", rate=0.5),
    ]
    model = Model({"X": 0, "A": 0, "B": 0}, {}, reactions)
    with pytest.warns(rfd.RfdWarning, match="'X' may be lost before '2 X -> B' completes"):
        result = rfd.simulate(model, [4], seed=1, runs=4000, fluctuation=fluctuation)
    assert_mean(result.sel(observable=["A", "B"]), [9 * np.exp(-0.5), (3 + np.exp(-4)) / 2])


def test_an_event_that_takes_molecules_cancels_their_completions(fluctuation):
    model = maturing(g=0)
    model = Model(
        model.species, model.parameters, model.reactions, events=[Event("time >= 3", {"N": "binomial(N, 0.25)"})]
    )
    assert_mean(rfd.simulate(model, [4], seed=1, runs=4000, fluctuation=fluctuation), [12.5, 12.5])


def test_a_completion_lapses_without_its_molecules_after_a_warning(fluctuation):
    model = Model({"A": 3, "B": 0}, {}, [Reaction("->", rate=9, delay=1, then="A -> B", name="J")])
    with pytest.warns(rfd.RfdWarning, match="completion of 'J' needs 'A'.*lapses"):
        assert (final(model, 9, runs=20, fluctuation=fluctuation).T == [0, 3]).all()


def test_a_burst_may_come_late(fluctuation):
    model = Model({"P": 0}, {"b": 4}, [Reaction("->", rate=2, delay="uniform(0, 2)", then="-> geometric(b) P")])
    assert_sample(final(model, 4, fluctuation=fluctuation)[0], 24, np.sqrt(6 * 36))


def plain_feedback_run(random, times):
    """Gillespie's method with a queue, written apart from the product."""
    t, protein, queue, path = 0, 0, [np.inf], []
    while len(path) < len(times):
        making, total = (rate := 30 / (1 + (protein / 15) ** 4)), rate + 0.5 * protein
        t = min(t + random.exponential(1 / total), queue[0])
        path += [protein] * sum(t > time for time in times[len(path) :])
        if t == queue[0]:
            protein += 1
            heapq.heappop(queue)
        elif random.random() * total < making:
            heapq.heappush(queue, t + 3)
        else:
            protein -= 1
    return path


@pytest.mark.slow
def test_a_delayed_feedback_agrees_with_a_plain_simulator(fluctuation):
    times, random = [5, 8, 11, 14], np.random.default_rng(1)
    theirs = np.array([plain_feedback_run(random, times) for _ in range(400)])
    ours = rfd.simulate(feedback(), times, runs=4000, seed=1, fluctuation=fluctuation).squeeze()
    assert_within(theirs.mean(axis=0), ours.expectation, ours.sd * np.sqrt(1 / 400 + 1 / 4000))
    assert np.ptp(ours.expectation.values) > 20  # so it oscillates


def test_variants_that_fire_together_complete_together():
    paths = rfd.sensitivity(maturing("gamma(2, tau)"), [5], "g", step=0.3, paths=True, runs=50, seed=1).paths
    assert not np.ptp(paths.sel(observable="N").values, axis=1).any()


@pytest.mark.parametrize("name", ["a fixed delay", "a delay that decay cancels", "a delayed event"])
@pytest.mark.slow
def test_control_variates_stay_unbiased(name, fluctuation):
    case = CASES[name]
    options = {"step": 0.1, "runs": 20_000, "seed": 1, "variance_reduction": True, "fluctuation": fluctuation}
    result = rfd.sensitivity(case.model, [case.time], case.parameter, observables=case.observable, **options)
    assert result.variance_reduction == "on" and result.expectation_stderr < 0.95 * result.sd / np.sqrt(20_000)
    assert_within(result.expectation, case.mean, result.expectation_stderr + 2e-5)
    assert_within(result.sensitivity, case.derivative, result.stderr)


@pytest.mark.slow
def test_sweeps_distributions_and_fits():
    taus = np.array([1, 2, 4])
    assert_mean(rfd.sweep(maturing(), [5], {"tau": taus}, observables="M", seed=1), 20 * (1 - np.exp((taus - 5) / 2)))
    nascent = rfd.distribution(maturing(), [5], "N", runs=5000, seed=1).squeeze().sel(value=range(10, 30))
    exact = stats.poisson(20).pmf(range(10, 30))
    assert_within(nascent.probability, exact, np.sqrt(exact / 5000))
    times = np.arange(1.0, 9)
    means = {"time": times, "M": 20 * (1 - np.exp(np.minimum(2.5 - times, 0) / 2)), "M_SEM": np.full(8, 0.5)}
    result = rfd.fit(maturing(), means, {"tau": (0.3, 6), "k": (1, 50)}, seed=1)
    assert_within(result.estimate, [2.5, 10], np.sqrt(np.diag(result.covariance)), limit=1)


@pytest.mark.parametrize("delay", ["tau", "uniform(1, 3)"])
def test_the_stores_grow_and_lose_nothing(delay, fluctuation):
    nascent, mature = final(maturing(delay, k=5000, g=0), 4, runs=12, fluctuation=fluctuation)
    assert_within([nascent.mean(), mature.mean()], 10_000, np.sqrt(10_000 / 12))


def test_beyond_their_limit_the_reaction_is_named(backend, monkeypatch):
    if backend == "jax":
        with pytest.raises(rfd.BackendError, match='"jax" back end has no delays. Use "cpu", "cupy" or "reference"'):
            rfd.simulate(maturing(), [1], backend=backend)
        return
    monkeypatch.setattr(limits, "PENDING", 200)
    reactions = [Reaction("->", rate=1, delay=1, then="-> N"), *maturing().reactions]
    model = Model({"N": 0, "M": 0}, {"k": 1000, "tau": 5, "g": 1}, reactions)
    with pytest.raises(rfd.SimulationError, match="reaction 'make' has too many completions pending at time 0"):
        rfd.simulate(model, [9], runs=2, seed=1, backend=backend)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_delay_that_goes_wrong_in_a_run_is_named(backend, fluctuation):
    with pytest.raises(rfd.SimulationError, match="delay of reaction 'make' is negative.*truncation"):
        rfd.simulate(maturing("normal(1, 1)"), [9], runs=3, seed=1, backend=backend, fluctuation=fluctuation)


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        ("-> N", {"delay": 1}, "both delay= and then="),
        ("-> N", {"then": "N ->"}, "both delay= and then="),
        ("-> N", {"delay": -1, "then": "N ->"}, "the delay of reaction '-> N', -1 is -1"),
        ("-> N", {"delay": "lag", "then": "N ->"}, "Unknown name 'lag'"),
        ("-> N", {"delay": 1, "then": "N -> Q"}, "unknown species 'Q'"),
        ("-> N", {"delay": 1, "then": "N"}, "needs one arrow"),
        ("-> N", {"delay": "gamma(-1, 1)", "then": "N ->"}, "The shape of gamma"),
        ("-> geometric(2) N", {"delay": 1, "then": "N ->"}, "To delay each molecule"),
    ],
)
def test_bad_delays(equation, options, message):
    with pytest.raises(rfd.ModelError, match=message):
        Model({"N": 0}, {}, [Reaction(equation, rate=1, **options)])


def test_a_model_shows_its_delays_and_differs_by_them():
    assert "make: -> N  at  k  and after tau:  N -> M" in str(maturing())
    assert maturing().fingerprint != maturing("2*tau").fingerprint and maturing("gamma(2, 1)") == maturing(
        "gamma(2, 1)"
    )
