"""What `method="leap"` answers, beside closed forms and the master equation. `make leaps` has the long evidence."""

import functools

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats

import gpu_rfd as rfd
from gpu_rfd import Event, Model, Reaction
from gpu_rfd.ensemble import progress
from gpu_rfd.leaps import length, twins
from tests.exact_cases import coverage, filled, scores
from tests.leap_cases import FAMILIES, gene, large_case, outbreak, seir, tail
from tests.support import assert_mean, assert_sample, assert_within, run_command

simulate = functools.partial(rfd.simulate, method="leap", seed=1)
sensitivity = functools.partial(rfd.sensitivity, method="leap", seed=1)


def birth_and_death(k):
    return Model({"X": 0}, {"k": k, "g": 1}, [Reaction("-> X", rate="k"), Reaction("X ->", rate="g")])


def test_a_large_epidemic_follows_its_rate_equations_in_about_as_many_leaps_as_a_small_one():
    def recovered(beta):
        def slope(t, x):
            s, e, i, _ = x
            return [-beta * s * i / 5e8, beta * s * i / 5e8 - 0.25 * e, 0.25 * e - 0.2 * i, 0.2 * i]

        return scipy.integrate.solve_ivp(slope, (0, 60), [5e8 - 1e5, 0, 1e5, 0], rtol=1e-10).y[3, -1]

    model = rfd.from_antimony(seir(500_000_000)).replace(species={"S": 5e8 - 1e5, "I": 1e5})
    result = sensitivity(model, [60], "beta", observables="R", runs=200)
    assert_within(result.expectation, recovered(0.5), result.expectation_stderr)
    assert_within(result.sensitivity, (recovered(0.50001) - recovered(0.49999)) / 2e-5, result.stderr)
    assert result.scaled_stderr < 0.01 * result.scaled
    small, large = (simulate(rfd.from_antimony(seir(n)), [100], runs=32).steps for n in (50_000, 500_000_000))
    assert large < 3 * small < 6000


def test_an_outbreak_dies_out_as_often_as_it_should():
    result = simulate(outbreak(10**6, 5).model.replace(parameters={"b": 0.3}), [150], observables="I + R < 1000")
    assert_within(result.expectation, (0.2 / 0.3) ** 5, result.expectation_stderr)


def test_a_gene_switches_exactly_while_its_million_proteins_leap():
    case = gene(on=0.5, off=1.5, make=20, translate=4e5, end=3)
    result = simulate(case.model, [3], observables=["On", "M", "P"], runs=4000).squeeze()
    exact = [0.25 * filled(2 * 3), *case.mean([3], 0.5, 1).ravel()]
    assert_within(result.expectation, exact, result.expectation_stderr)
    assert exact[-1] > 5e5 and result.steps < 1000


def test_bursts_keep_their_distribution():
    reactions = [Reaction("-> geometric(b) P", rate=100), Reaction("P ->", rate=1)]
    paths = simulate(Model({"P": 0}, {"b": 1000}, reactions), [8], runs=2000, paths=True).paths
    assert_sample(paths.values.ravel(), 1e5 * filled(8), np.sqrt(1e5 * 1001))


def test_an_event_on_a_count_comes_at_that_very_count():
    events = [Event("X >= 50000", {"seen": "X", "when": "time"})]
    model = Model({"X": 0}, {"seen": 0, "when": 0}, [Reaction("-> X", rate=1e4)], events=events)
    result = simulate(model, [6], observables=["seen", "when", "first_time(X >= 20000)"], paths=True)
    seen, when, first = result.paths.values[:, 0].T
    assert (seen == 50_000).all() and result.steps < 500
    assert_sample(when, 5, np.sqrt(5e4) / 1e4)
    assert_sample(first, 2, np.sqrt(2e4) / 1e4)


@pytest.mark.parametrize("law", ["1e6*(time < stop)", "1e6*(1 - floor(time/stop))*(time < 3)"])
def test_a_switch_in_time_is_met_exactly(law):
    model = Model({"X": 0}, {"stop": 1.7}, [Reaction("-> X", propensity=law)])
    result = sensitivity(model, [3], step=0.01, runs=100, variance_reduction=False)
    assert_mean(result, 1.7e6)
    assert_within(result.sensitivity, 1e6, result.stderr)
    assert result.steps < 40 and result.stderr < 1.3 * np.sqrt(1e6 / 0.034 / 100)  # the noise between the two ends


def test_observables_of_the_path_and_a_burn_in():
    with pytest.warns(rfd.RfdWarning, match="burn_in=0.5 is too short"):
        result = simulate(
            birth_and_death(1e5), [2], observables=["X", "average(X)", "firings(`-> X`)"], burn_in=0.5, runs=200
        )
    exact = [1e5 * filled(2.5), 1e5 * (1 - np.exp(-0.5) * filled(2) / 2), 2e5]
    assert_within(result.expectation[0], exact, result.expectation_stderr[0])


def test_a_given_length_is_kept_and_its_bias_is_estimated_flagged_and_held_by_the_bar():
    model = Model({"X": 10**7}, {"g": 1}, [Reaction("X ->", rate="g")])
    with pytest.warns(rfd.RfdWarning, match="The leaps bias 1 entries .* 0.5 long .* shorter tau"):
        result = sensitivity(model, [3], tau=0.5, runs=100)
    # Each midpoint leap leaves a share 1 - h + h²/2.
    assert result.steps == 6 and abs(result.expectation / (1e7 * 0.625**6) - 1) < 1e-3
    error = result.sensitivity - -3e7 * np.exp(-3)
    assert result.biased.all() and 0.7 < result.bias / error < 1.3 and abs(error) < 1.96 * result.stderr


def test_the_leaps_shorten_until_their_bias_is_within_a_tolerance():
    model = Model({"X": 10**12}, {"g": 1}, [Reaction("X ->", rate="g")])
    usual, precise = simulate(model, [6], runs=50), simulate(model, [6], runs=50, rtol=1e-4)
    assert_within(usual.expectation, 1e12 * np.exp(-6), usual.expectation_stderr, limit=1.96)
    assert precise.converged.all() and abs(precise.expectation / (1e12 * np.exp(-6)) - 1) < 1e-4
    with (
        pytest.warns(rfd.RfdWarning, match="The leaps bias"),
        pytest.warns(rfd.RfdWarning, match="a shorter tau= would"),
    ):
        coarse = simulate(model, [6], runs=50, rtol=1e-4, tau=0.2)
    assert not coarse.converged.any() and coarse.runs < 1000


@pytest.mark.parametrize("shorter_ones_fail", [False, True])
@pytest.mark.filterwarnings("ignore:The leaps bias")
def test_shorter_leaps_that_gain_nothing_are_given_up_and_the_bar_holds_the_bias(monkeypatch, shorter_ones_fail):
    model, measured = Model({"X": 10**12}, {"g": 1}, [Reaction("X ->", rate="g")]), []
    shortened = simulate(model, [12], runs=50)

    def as_at_first(*arguments):
        if measured and shorter_ones_fail:
            raise rfd.SimulationError("The shorter leaps fail.")
        measured.append(twins.measure(*arguments))
        return measured[0]

    monkeypatch.setattr(length, "measure", as_at_first)
    kept = simulate(model, [12], runs=50)
    assert 1.4 * kept.steps < shortened.steps
    assert_within(kept.expectation, 1e12 * np.exp(-12), kept.expectation_stderr, limit=1.96)


@pytest.mark.slow
def test_the_step_for_a_threshold_is_chosen_where_the_count_really_lies():
    case = tail(5e6, deviations=0)  # where a wide step errs most, and one deviation away not at all
    results = [case.ask(1, method="leap", seed=seed) for seed in range(6)]
    values, errors = (np.array([result[name].item() for result in results]) for name in ("sensitivity", "stderr"))
    assert_within(values.mean(), case.exact(1).item(), np.sqrt(np.mean(errors**2) / len(results)))


def test_a_distribution_is_not_shifted_or_else_flagged():
    mean = 1e7 * filled(1)
    result = rfd.distribution(birth_and_death(1e7), [1], "X", method="leap", seed=1).squeeze()
    below = result.upper_edge < mean
    exact = scipy.stats.poisson.cdf(result.upper_edge[below][-1], mean)
    assert_within(result.probability[below].sum(), exact, np.sqrt(0.25 / 1000))
    assert not result.biased.any()
    with pytest.warns(rfd.RfdWarning, match="The leaps bias"):
        coarse = rfd.distribution(birth_and_death(1e7), [1], "X", method="leap", tau=0.25, seed=1)
    assert coarse.biased.all()


def test_every_other_question():
    model, options = birth_and_death(1e5), {"method": "leap", "seed": 1, "runs": 200}
    compared = rfd.compare(model, [1], {"more": {"k": 1.1e5}}, **options)
    assert_within(compared.difference, 1e4 * filled(1), compared.stderr)
    curved = rfd.hessian(model, [1], **options).sel(parameter="k", parameter2="g")
    assert_within(curved.hessian, 2 / np.e - 1, curved.stderr)
    swept = rfd.sweep(model, [1], {"k": [1e2, 1e4, 1e7]}, "g", **options).squeeze()
    assert_within(swept.sensitivity, swept.k * (2 / np.e - 1), swept.stderr)
    varied = rfd.sensitivity(model, [1], "k", variance=True, **options)
    assert_within(varied.variance_sensitivity, filled(1), varied.variance_stderr)
    for result in (compared, curved, swept, varied):
        assert {"bias", "bias_stderr", "biased", "leap_bias"} <= set(result.data_vars) and result.method == "leap"


@pytest.mark.slow
def test_a_fit_recovers_the_rates_and_says_if_the_leaps_are_too_long():
    times = np.array([0.5, 1, 3])
    data = pd.DataFrame({"time": times, "X": 3e5 / 0.7 * filled(0.7 * times), "X_SEM": 1000})
    ask = functools.partial(
        rfd.fit, birth_and_death(1e5), data, {"k": (1e4, 1e6), "g": (0.1, 5)}, method="leap", seed=1
    )
    result = ask()
    assert result.converged and ((result.lower < [3e5, 0.7]) & (result.upper > [3e5, 0.7])).all()
    with pytest.warns(rfd.RfdWarning, match="The bias of the leaps could move the estimates"):
        assert not ask(tau=0.5).converged


def test_control_variates_apply_where_no_bias_outweighs_them():
    result = sensitivity(birth_and_death(20), [3])
    assert result.variance_reduction == "on" and (result.variance_ratio > 10).all()
    assert_within(result.sensitivity.squeeze(), [filled(3), 20 * (4 * np.exp(-3) - 1)], result.stderr.squeeze())


def test_a_checkpoint_keeps_the_length_of_its_leaps(tmp_path):
    ask = functools.partial(simulate, birth_and_death(1e4), [2], checkpoint=tmp_path / "leaps")
    first, longer = ask(runs=100), ask(runs=4000)
    assert abs(longer.mean_leap / first.mean_leap - 1) < 0.1
    assert simulate(birth_and_death(1e4), [2], runs=4000).mean_leap < 0.7 * first.mean_leap
    with pytest.raises(rfd.StorageError, match="differs in: tau"):
        ask(tau=0.1)


def test_the_warning_of_a_long_exact_run_names_leaps(monkeypatch):
    monkeypatch.setattr(progress, "_SETTLING_SECONDS", 0)
    with pytest.raises(rfd.RfdWarning, match='hours.*method="auto".*leaps'):
        rfd.simulate(birth_and_death(1e9), [1e3], runs=10_000, seed=1)


def test_the_command_line(tmp_path):
    (tmp_path / "decay.ant").write_text("X => ; g*X; X = 1e7; g = 1")
    command = run_command("simulate", "decay.ant", "--times=3", "--method=leap", "--tau=0.5", "--out=-", cwd=tmp_path)
    header, row = (line.split(",") for line in command.stdout.splitlines())
    assert dict(zip(header, row, strict=True))["biased"] == "1" and "The leaps bias" in command.stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpu_rfd.RfdWarning")
@pytest.mark.longest
def test_bars_that_are_not_flagged_hold():
    """With the chance 0.92 for each, fewer than 80% of 72 or more hold about once in 2,000 times."""
    cases = [large_case(2, index)[1] for index in range(len(FAMILIES) - 2)]
    errors = np.concatenate([scores(case, range(6), method="leap")[0].ravel() for case in cases])
    assert (~np.isnan(errors)).sum() >= 72 and coverage(errors) >= 0.8


def test_a_count_may_outgrow_the_whole_numbers_of_a_double():
    growth = rfd.from_antimony("X => 2 X; X; X = 1e12")
    result = rfd.simulate(growth, [20], method="leap", runs=8, seed=1)
    assert_within(result.expectation, 1e12 * np.exp(20), result.expectation_stderr)
