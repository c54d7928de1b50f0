"""The step rule on made-up ladders, whose bias and noise are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_rfd.results.estimates import RESOLVED_RUNS
from gpu_rfd.results.rare import PLENTY
from gpu_rfd.steps import rule
from gpu_rfd.steps.aims import Aim
from gpu_rfd.steps.ladder import Evidence, Readings
from gpu_rfd.steps.readings import lost_correlation
from gpu_rfd.steps.trust import trust_in

SIZES = np.array([0.03, 0.09, 0.27, 0.81])
RUNS, PILOT_RUNS, PLAIN = 1000, 143, Aim.plain((1, 1))


def ladder(value, noise=1.0, sizes=SIZES, **fields):
    """Of one entry. As in a coupled difference, a run's variance is `noise` over the step."""
    nothing = np.zeros(len(sizes))
    readings = {"value": value + nothing, "variance": noise / sizes, "kurtosis": 3 + nothing, "differed": 1 + nothing}
    readings |= {"resolution": nothing, "lost": nothing, "lost_stderr": nothing, "is_steady": nothing != 0}
    readings |= {"curve": nothing + np.nan, "curve_stderr": nothing + np.nan} | fields
    return Evidence(Readings(**{k: np.asarray(v)[:, None, None] for k, v in readings.items()}), PILOT_RUNS, sizes)


def step_for(evidence, runs=RUNS, aim=None):
    return rule.chosen_size(evidence, rule.judge(evidence, runs, aim))


def test_a_line_gets_a_step_near_the_highest_that_a_gap_vouches_for():
    assert SIZES[2] <= step_for(ladder(10.0)) <= 2 * SIZES[2]


@given(st.floats(1, 300), st.sampled_from([1, -1]), st.integers(300, 10**6))
def test_the_bias_of_a_cubic_stays_below_its_share_of_the_noise(cubic, sign, runs):
    step = step_for(ladder(1000 + sign * cubic * SIZES**2), runs)
    assert cubic * step**2 <= 1.001 * rule.BIAS_SHARE * np.sqrt(1 / step / runs)


def test_a_clear_bias_is_given_nearly_all_its_share():
    step = step_for(ladder(10_000 + 1000 * SIZES**2))
    assert 1000 * step**2 == pytest.approx(rule.BIAS_SHARE * np.sqrt(1 / step / RUNS), rel=0.05)


def test_the_step_falls_as_the_fifth_root_of_the_runs():
    evidence = ladder(10_000 + 1000 * SIZES**2)
    assert step_for(evidence, 1000) / step_for(evidence, 32_000) == pytest.approx(2)


def test_control_variates_shrink_the_step_as_more_runs_would():
    evidence = ladder(10_000 + 1000 * SIZES**2)
    assert step_for(evidence, aim=PLAIN._replace(gain=np.full((1, 1), 8))) == pytest.approx(step_for(evidence, 8000))


def test_control_variates_do_not_shrink_a_step_until_few_runs_differ():
    evidence = ladder(10_000 + 1000 * SIZES**2, differed=np.minimum(20 * SIZES, 1))
    step = step_for(evidence, aim=PLAIN._replace(gain=np.full((1, 1), 10**4)))
    assert 20 * step * RUNS == pytest.approx(2 * PLENTY) and step < step_for(evidence)


def test_control_variates_leave_another_entry_enough_runs_that_differ():
    curved, rare = ladder(10_000 + 1000 * SIZES**2), ladder(1.0, differed=2 * SIZES)
    both = curved._replace(readings=Readings._make(map(np.dstack, zip(curved.readings, rare.readings, strict=True))))
    step = step_for(both, runs=10_000, aim=Aim(gain=np.array([[10**6, 1]]), enough=np.zeros((1, 2))))
    assert 2 * step * 10_000 == pytest.approx(2 * RESOLVED_RUNS)


def test_a_step_need_have_no_less_bias_than_a_tolerance_asks_for():
    step = step_for(ladder(10_000 + 1000 * SIZES**2), aim=PLAIN._replace(enough=np.full((1, 1), 30.0)))
    assert 1000 * step**2 == pytest.approx(rule.BIAS_SHARE * 30, rel=0.05)


def test_a_bias_that_the_highest_gap_shows_is_not_overruled_by_a_quiet_lower_one():
    evidence = ladder(100 + 8 * np.array([0, 0, 0, SIZES[3] ** 2 - SIZES[2] ** 2]))
    assert trust_in(0.1, evidence, rule.judge(evidence, RUNS), PLAIN).likely_bias >= 0.99 * 8 * 0.1**2


def test_where_a_kink_may_hide_the_likely_bias_falls_only_as_the_step():
    evidence = ladder(10.0)._replace(may_kink=True)
    wide, narrow = (trust_in(size, evidence, rule.judge(evidence, RUNS), PLAIN).likely_bias for size in (0.1, 0.01))
    assert wide == pytest.approx(10 * narrow)


def test_two_high_rungs_that_agree_do_not_overrule_the_low_ones():
    assert step_for(ladder(np.array([10, 9.5, 0.1, 0.1]))) < SIZES[1]


def test_nor_do_two_that_flank_the_hump_beside_a_threshold():
    def mean(move):
        return move + 1.7 / (1 + np.exp((0.113 - move) / 0.035))

    def slope(step):
        return (mean(step) - mean(-step)) / (2 * step)

    variance, curve = np.array([44, 15, 0.15, 0.02]), (mean(SIZES) - 2 * mean(0) + mean(-SIZES)) / (2 * SIZES)
    step = step_for(ladder(slope(SIZES), variance=variance, curve=curve, curve_stderr=np.sqrt(variance / PILOT_RUNS)))
    assert slope(step) - slope(1e-6) < np.sqrt(variance[0] * SIZES[0] / step / RUNS)


def test_a_ladder_that_stands_above_the_linear_range_asks_for_lower_rungs():
    assert rule.judge(ladder(np.array([10, 5, 0.1, 0.1])), RUNS).needs_lower.all()
    assert not rule.judge(ladder(np.array([10, 9.9, 5, 0.1])), RUNS).needs_lower.any()


def test_lost_correlation_caps_a_step_that_no_gap_would():
    flat, errors = np.zeros(4), np.full(4, 0.02)
    assert step_for(ladder(flat, lost=[0.03, 0.25, 1, 1], lost_stderr=errors)) == pytest.approx(0.09 * np.sqrt(2))
    assert step_for(ladder(flat, lost=[0.3, 0.4, 0.45, 0.45], lost_stderr=errors)) == pytest.approx(0.1)
    assert rule.judge(ladder(flat, lost=[0.9, 1, 1, 1], lost_stderr=errors), RUNS).needs_lower.all()
    assert step_for(ladder(flat, lost=[0.9, 1, 1, 1], lost_stderr=100 * errors)) >= SIZES[2]


def test_variants_lose_no_correlation_by_adding_molecules_and_all_by_being_independent():
    added, independent = np.array([[4, 4], [4, 9.0]]), np.array([[4, 0], [0, 9.0]])
    assert [lost_correlation(covariance)[0] for covariance in (added, independent)] == [0, 1]


def test_a_response_that_is_flat_on_one_side_of_the_top_rung_gets_a_lower_step():
    only_at_top = np.array([np.nan, np.nan, np.nan, 1])
    bent = ladder(10.0, curve=8 * only_at_top, curve_stderr=0.1 * only_at_top)
    assert step_for(bent) < step_for(ladder(10.0)) / 2


def test_a_curve_that_does_not_shrink_with_the_step_is_a_kink():
    errors = np.full(4, 0.1)
    level, smooth, beside = (
        ladder(1.0, curve=curve, curve_stderr=errors)._replace(may_kink=True)
        for curve in (np.ones(4), 5 * SIZES, [0, 2, 2, 2])
    )
    assert rule.judge(level, RUNS).is_kinked.all() and not rule.judge(smooth, RUNS).is_kinked.any()
    assert not rule.judge(beside, RUNS).is_kinked.any() and step_for(beside) < SIZES[1]

    def together(*entries):
        fields = zip(*(entry.readings for entry in entries), strict=True)
        return level._replace(readings=Readings._make(np.concatenate(each, axis=1) for each in fields))

    mostly_level = together(level, level, beside, smooth)
    assert rule.judge(mostly_level, RUNS).is_kinked.ravel().tolist() == [True, True, True, False]
    assert step_for(mostly_level) < SIZES[1]
    assert rule.judge(together(level, beside), RUNS).is_kinked.ravel().tolist() == [True, False]


def test_a_rare_difference_on_a_rung_is_expected_on_those_below_it():
    """One run in a hundred differed by 50 at the third rung, and none below."""
    variance = np.array([1, 1, 0.01 * (50 / SIZES[2]) ** 2, 1])
    evidence = ladder(10.0, variance=variance, kurtosis=[3, 3, 100, 3])
    np.testing.assert_allclose(rule.large_differences(evidence).ravel(), [50, 50, 50, 0])
    assert rule.variances(evidence)[1] == pytest.approx(3 * variance[2])


def test_an_entry_without_noise_is_extrapolated():
    evidence = ladder(2 + SIZES**2, noise=0, is_steady=np.ones(4, bool))
    trust = trust_in(step_for(evidence), evidence, rule.judge(evidence, RUNS), PLAIN)
    assert trust.steady_value == pytest.approx(2, abs=1e-12)


def test_noise_alone_seldom_drives_the_step_down():
    rng, errors = np.random.default_rng(1), np.sqrt(1 / SIZES / PILOT_RUNS)
    steps = np.array([step_for(ladder(10 + errors * rng.standard_normal(4))) for _ in range(500)])
    most = rule.FALSE_ALARMS / 9  # at the lowest gap
    assert np.mean(steps < SIZES[0]) <= most + 4 * np.sqrt(most / 500)
