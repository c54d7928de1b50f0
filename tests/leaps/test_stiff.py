"""Leaps on models in which something relaxes far faster than the time that is simulated."""

import dataclasses
import re

import numpy as np
import pytest
import scipy.stats

import gpu_rfd as rfd
from cpu_reference import RunError
from gpu_rfd.backends.reference import reference_runs
from gpu_rfd.diagnosis.failures import explain_failure
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.ensemble.progress import Watch
from gpu_rfd.leaps import length
from gpu_rfd.options import Options
from gpu_rfd.planning.design import Step, gradient
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.methods import Leaping, LeapingWithTwins
from gpu_rfd.planning.planner import make_plan
from tests.stiff_cases import STIFF
from tests.support import assert_within, group_of

pytestmark = pytest.mark.slow

ENZYME = STIFF["Five enzymes"].model
EXCHANGE = "A => B; 1e5*A; B => A; 1e5*B; B = 0; "
EVERYTHING = rfd.Model(
    species={"A": 40, "B": 0, "D": 0, "P": 0},
    parameters={"k": 20, "v": 0},
    reactions=[
        rfd.Reaction("-> A", propensity="k*(1 + sin(time))"),
        rfd.Reaction("A -> B", rate=300),
        rfd.Reaction("B -> A", propensity="2000*B/(1 + B/20)"),
        rfd.Reaction("2 A -> D", rate=0.005),
        rfd.Reaction("-> poisson(3) P", rate="8*abs(v)"),
    ],
    rate_rules={"v": "1000*(A/40 - v)"},
    events=[rfd.Event("A > 200", {"A": 0}), rfd.Event("v > 0.5", {"k": 30}, delay=0.05)],
)


def stiffly(model, times, observables, runs=4000, **options):
    result = rfd.simulate(model, times, observables=observables, method="leap", runs=runs, seed=1, **options)
    assert result.leaps == "stiff"
    return result


def assert_near(result, exact, value="expectation", stderr="expectation_stderr"):
    """Within the bar, or 2%."""
    assert_within(result[value].values.ravel(), exact, np.maximum(result[stderr].values.ravel(), 0.005 * np.abs(exact)))


def assert_near_by_its_noise(result, exact):
    """Within the sampling error, or 2%, whatever the bar allows for bias."""
    assert_within(result.expectation.item(), exact, max(result.sd.item() / np.sqrt(result.runs), 0.005 * exact))


@pytest.mark.parametrize("name", STIFF)
@pytest.mark.longest_in("exchange")
def test_means_spreads_and_derivatives_are_the_exact_ones(name):
    case = STIFF[name]
    result, (means, sds) = case.ask(runs=20_000, seed=1), np.transpose(list(case.moments.values()))
    assert result.leaps == "stiff" and result.steps < 1000 and not result.biased.any()
    assert_near(result, means)
    # The sd of a rare molecule is as uncertain as the root of its mean.
    assert_within(result.sd, sds, np.maximum(0.01, 0.5 / np.sqrt(20_000 * means)) * sds)
    first = result.isel(observable=0)
    assert_near(first, list(case.responses.values()) / first.value.values, "sensitivity", "stderr")


@pytest.mark.parametrize("kind", [Leaping, LeapingWithTwins])
@pytest.mark.longest_in("emulated|Twins")
def test_every_back_end_takes_the_references_paths(fast_backend, kind):
    def paths(backend):
        options = Options(backend=backend, paths=True, observables=["A", "B", "D", "P", "v", "integral(A)"])
        experiment = Experiment.of(EVERYTHING, np.array([0.3]), options, seed=1)
        experiment = dataclasses.replace(experiment, method=kind(is_stiff=True))
        plan = make_plan(experiment, gradient([Step("k", 20, 2, "forward")]))
        return Engine(options, Watch(options)).evaluate(plan, 3).all_paths

    if fast_backend == "jax":
        with pytest.raises(rfd.BackendError, match="has no leaps"):
            paths("jax")
    else:
        np.testing.assert_allclose(paths(fast_backend), paths("reference"), rtol=1e-5, atol=1e-5)


def test_totals_are_conserved_and_a_scarce_count_is_whole():
    observables = ["E + C", "S + C + P", "C"]
    paths = stiffly(STIFF["A complex that is rarely there"].model, [5, 15_000], observables, paths=True).paths
    np.testing.assert_allclose(paths[..., :2], np.broadcast_to([5, 500], paths[..., :2].shape), rtol=1e-7)
    assert np.isin(paths[..., 2], range(6)).mean() > 0.99


def test_a_distribution_and_a_comparison_see_whole_counts():
    exact = rfd.distribution(ENZYME, [1], "C", method="master")
    found = rfd.distribution(ENZYME, [1], "C", method="leap", runs=4000, seed=1)
    assert found.leaps == "stiff" and found.value.values.tolist() == list(range(6))
    assert_within(found.probability, exact.probability, found.probability_stderr)
    assert_near(stiffly(ENZYME, [1], "C == 2"), exact.probability.sel(value=2).item())


@pytest.mark.parametrize(
    ("text", "t_end", "extinct"),
    [
        ("B =>; 2*B; A = 100", 5, (1 - np.exp(-5)) ** 100),
        ("A => 2 A; 3*A; B =>; 2*B; A = 2", 5, ((np.exp(2.5) - 1) / (1.5 * np.exp(2.5) - 1)) ** 2),
        ("A => 2 A; 20*A; B =>; 20*B; A = 5", 2, (20 / 21) ** 5),
    ],
    ids=["decay", "outbreak", "critical"],
)
@pytest.mark.longest_in("decay|critical")
def test_a_small_pool_of_fast_species_dies_out_as_often_as_it_should(text, t_end, extinct):
    assert_near(stiffly(rfd.from_antimony(EXCHANGE + text), [t_end], "A + B == 0"), extinct)


@pytest.mark.longest
@pytest.mark.parametrize("repressors", [1, 5])
@pytest.mark.filterwarnings("ignore:The leaps bias")
def test_a_few_molecules_bind_as_they_should(repressors):
    """Their averaged counts are correlated. The gene is free for half of the time."""
    binding = f"R + O => C; 1e5*R*O/{repressors}; C => R + O; 1e5*C; R = {repressors}; O = 1; C = 0; "
    result = stiffly(rfd.from_antimony(binding + "=> P; 20*O; P =>; P; P = 0"), [5], "P", runs=1000)
    assert_near_by_its_noise(result, 10 * (1 - np.exp(-5)))


@pytest.mark.longest
@pytest.mark.filterwarnings("ignore:The leaps bias")
def test_a_law_that_bends_within_a_fast_counts_noise_is_right_or_flagged():
    model = rfd.from_antimony("=> M; 2e5; M =>; 1e5*M; => P; 100*M^2/(9 + M^2); P =>; P; M = 0; P = 0")
    counts = np.arange(30)
    poisson = np.exp(-2) * np.cumprod(np.append(1, 2 / counts[1:]))
    exact = poisson @ (100 * counts**2 / (9 + counts**2)) * (1 - np.exp(-5))
    result = stiffly(model, [5], "P")
    assert result.biased.item() or abs(result.expectation.item() - exact) < 3 * result.expectation_stderr.item()


@pytest.mark.filterwarnings("ignore:The leaps bias")
def test_the_bar_holds_what_a_steep_law_makes_of_the_noise_of_a_fast_hundred():
    """By the moments of Poisson's distribution, the law's mean is 1.3 times its value at the mean count."""
    model = rfd.from_antimony("=> M; 1e7; M =>; 1e5*M; => P; 1e4*(M/100)^8; P =>; P; M = 100; P = 0")
    exact = 1e4 * scipy.stats.poisson(100).moment(8) / 100**8 * (1 - np.exp(-5))
    assert_near(stiffly(model, [5], "P", runs=100), exact)


def test_the_bias_of_a_mean_is_known_about_as_well_as_the_mean_where_twins_part_ways():
    """The noise of a fast count is new at each output. A gap of two such has √2 of it, and the bias is 4/3 gaps."""
    result = stiffly(ENZYME, [100], "C", runs=400)
    assert result.bias_stderr.item() < 1.2 * 4 / 3 * np.sqrt(2) * result.sd.item() / np.sqrt(400)


def test_twins_that_fail_cost_only_the_estimate_of_the_bias(monkeypatch):
    def fail(*_):
        raise rfd.SimulationError("Stiff leaps have lost their way.")

    monkeypatch.setattr(length, "measure", fail)
    options = {"observables": "P", "method": "leap", "runs": 100, "seed": 1}
    with pytest.warns(rfd.RfdWarning, match="leaps bias .* or may do so"):
        single = rfd.sensitivity(ENZYME, [100], "kcat", variance=True, **options)
        swept = rfd.sweep(ENZYME, [100], {"kon": [5, 10]}, parameters="kcat", **options)
    assert_near(single, 180.4494, "sensitivity", "stderr")
    assert all(result.biased.all() and result.leap_bias.isnull().all() for result in (single, swept))


@pytest.mark.longest
@pytest.mark.filterwarnings("ignore:The leaps bias")
def test_no_leap_passes_a_narrow_pulse():
    model = rfd.from_antimony(EXCHANGE + "=> A; 1e4*exp(-((time - 3)/0.01)^2); A = 0")
    assert_near_by_its_noise(stiffly(model, [10], "A + B"), 100 * np.sqrt(np.pi))


@pytest.mark.longest
@pytest.mark.parametrize(("rule", "exact"), [("1e9*(X - y)", 105), ("if(y > 0.5, -1, 1)", 0.5)])
def test_a_stiff_rate_rule_is_followed(rule, exact):
    model = rfd.Model({"X": 5}, {"y": 0}, [rfd.Reaction("-> X", rate=1)], rate_rules={"y": rule})
    assert_near(stiffly(model, [100], "y", runs=100), exact)


@pytest.mark.longest
def test_an_event_on_a_fast_counts_noise_is_not_missed():
    """The count is 2 on average, and reaches 5 within a thousandth."""
    model = rfd.from_antimony(
        "=> M; 2e5*(1 - seen); M =>; 1e5*M; M = 0; seen = 0; at M >= 5: seen = 1; " + EXCHANGE + "A = 1000"
    )
    assert stiffly(model, [1], "seen", runs=100).expectation == 1


def test_a_model_that_is_not_stiff_keeps_plain_leaps():
    decay = rfd.from_antimony("X =>; g*X; X = 1e7; g = 1")
    assert rfd.simulate(decay, [3], method="leap", runs=8, seed=1).leaps == "plain"


def test_a_checkpoint_goes_on_with_them(tmp_path):
    stiffly(ENZYME, [100], "P", runs=100, checkpoint=tmp_path / "saved")
    resumed = stiffly(ENZYME, [100], "P", runs=300, checkpoint=tmp_path / "saved")
    assert resumed.expectation.item() == pytest.approx(stiffly(ENZYME, [100], "P", runs=300).expectation.item())


def test_a_sweep_takes_them_if_any_point_needs_them():
    result = rfd.sweep(ENZYME, [100], {"kon": [0, 10]}, observables="P", method="leap", seed=1)
    assert result.leaps == "stiff"
    assert_near(result, np.array([0, 215.9065]))


@pytest.mark.longest
def test_a_fit_and_a_steady_state_take_them():
    data = {"time": [100], "P": [215.9065], "P_sd": [1]}
    assert rfd.fit(ENZYME, data, {"kcat": (0.2, 5)}, method="auto", seed=1).estimate.item() == pytest.approx(
        1, rel=0.02
    )
    open_pool = rfd.from_antimony(EXCHANGE + "=> A; 500; B =>; B; A = 0")
    assert_near(stiffly(open_pool, [0], "B", runs=500, burn_in="steady"), 500)


def test_a_trigger_that_reads_a_count_twice_does_not_hold_them_up():
    """The free part of X is nearly X - 600, and intervals over any noise would bound it very loosely."""
    free = "X - 2*X*Y/(X + Y + 1 + sqrt((X + Y + 1)^2 - 4*X*Y))"
    flows = "=> X; 100; => Y; 600; Y =>; Y; X = 0; Y = 600; seen = 0; A = 1000; "
    result = stiffly(rfd.from_antimony(EXCHANGE + flows + f"at {free} > 300: seen = 1"), [6, 12], "seen", runs=100)
    assert result.expectation.values.ravel().tolist() == [0, 1] and result.steps < 3000


@pytest.mark.longest
def test_a_hazard_that_rises_steeply_wastes_few_candidates():
    """G lasts for a time with Rayleigh's distribution. A bound for the whole leap would be 10,000 times its hazard."""
    model = rfd.from_antimony(EXCHANGE + "=> X; 1e12; G =>; X*G; X = 0; G = 1; A = 1000")
    result = stiffly(model, [10], "integral(G)")
    assert_near(result, np.sqrt(np.pi / 2e12))
    assert result.steps < 1000


@pytest.mark.longest
def test_a_noisy_count_of_some_dozens_leaps_in_parts():
    """Births and deaths nearly balance, in 20,000 firings. The steady state is negative binomial."""
    model = rfd.from_antimony(EXCHANGE + "=> X; 50; X => 2 X; 20*X; X =>; 21*X; X = 50; A = 1000")
    result = stiffly(model, [10], "X", runs=1000)
    assert_near(result, 50)
    assert_within(result.sd, np.sqrt(50 * 21), 1)
    assert result.steps < 500


@pytest.mark.parametrize(("half", "load"), [(2, 0.5), (0.5, 0.8), (10, 0.3)])
@pytest.mark.longest_in("0.8|0.3")
@pytest.mark.filterwarnings("ignore::gpu_rfd.RfdWarning")
def test_a_fast_count_under_michaelis_and_mentens_law_has_the_mean_of_its_queue(half, load):
    """Its steady state is negative binomial. The ODE's level is only half/(half + 1) of that mean."""
    model = rfd.from_antimony(EXCHANGE + f"=> X; {load}*1e5; X =>; 1e5*X/({half} + X); => P; X; X = 0; P = 0")
    mean = stiffly(model, [50], "P", runs=1000).expectation.item() / 50
    assert mean == pytest.approx((half + 1) * load / (1 - load), rel=0.02)


def test_a_fast_count_relaxes_in_its_own_time_after_an_exact_firing():
    """Each time that the gene turns off, its 30 molecules last for 1e-5, and make 0.03 of P."""
    gene = "On => Off; On; Off => On; Off; On = 1; Off = 0; "
    model = rfd.from_antimony(gene + "=> M; 30e5*On; M =>; 1e5*M; => P; 100*M*Off; M = 30; P = 0")
    assert_near(stiffly(model, [5], "P"), 0.03 * (5 / 2 + 1 / 4))


def test_a_fast_count_has_relaxed_where_an_output_cuts_a_leap_short():
    """A dose comes just before the output, and M forgets it within 1e-5. No variant but the nominal resolves M."""
    model = rfd.from_antimony("=> M; 1e8; M =>; 1e5*M; M = 1000; d = 50; at time >= 9.99: M = M + d")
    result = rfd.sensitivity(model, [10], "d", step=0.2, method="leap", runs=100, seed=1)
    assert result.leaps == "stiff" and abs(result.sensitivity.item()) < 0.01


@pytest.mark.longest
def test_counts_that_one_molecule_does_not_change_still_have_slopes():
    model = rfd.from_antimony(EXCHANGE + "=> A; 1e20; B =>; 2*B; A = 0")
    result = stiffly(model, [1], "A + B", runs=8)
    assert result.steps < 1000
    assert_near(result, 1e20 * (1 - np.exp(-1)))


def test_a_count_below_0_reverses_only_the_reactions_that_consume_it():
    """Or else a catalyst's debt would make what it degrades grow without end."""
    model = rfd.from_antimony("S + E => E; 2*S*E; E =>; 3*E; S = 10; E = 1")
    group = group_of(model, changes={"method": Leaping(is_stiff=True)})
    runs = reference_runs(group, range(1))
    runs.x[group.network.row_of["E"]] = -0.5
    assert runs.real.at(runs.x, runs.t, runs.blur).ravel().tolist() == [0, -1.5]


def test_a_failure_is_not_blamed_on_the_model_if_they_have_lost_their_way():
    group = group_of(ENZYME, changes={"method": Leaping(is_stiff=True)})
    state = group.initial.copy()
    state[group.network.row_of["C"]] = -1e9
    error = explain_failure(RunError("propensity", 1, state, 0), group, range(1))
    assert re.match("Stiff leaps have lost their way: the count of 'C' is -1e.09.*system_size", str(error))


@pytest.mark.parametrize("law", ["1100*X/(X + 2)", "1100*X/(X + 0.1)", "950 + X"])
@pytest.mark.longest_in("0.1|950")
@pytest.mark.filterwarnings("ignore:The leaps bias", "ignore:The rate law")
def test_what_depends_on_a_scarce_count_under_a_saturated_law_is_flagged(law):
    model = rfd.from_antimony(EXCHANGE + f"=> X; 1000; X =>; {law}; => P; X; X = 50; P = 0; A = 1000")
    with pytest.warns(rfd.RfdWarning, match="may misjudge 'X'"):
        result = stiffly(model, [10], ["X", "P", "A + B"], runs=100)
    assert result.biased.values.ravel().tolist() == [True, True, False]
