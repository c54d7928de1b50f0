"""The step rule: pure functions from a pilot's evidence to a step. "Automatic steps" in `docs/methods.md` derives each.

An *entry* is one time and observable. Arrays are (rung, time, observable), or (time, observable) once the rungs are
summed up. A *gap* is the difference between the estimates of a rung and of the one above, and belongs to the lower one.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Flags, Floats, Positions
from gpu_rfd.results.estimates import RESOLVED_RUNS
from gpu_rfd.results.rare import FEW, HEAVY, PLENTY, UNSEEN, large_difference
from gpu_rfd.steps.aims import Aim
from gpu_rfd.steps.ladder import Evidence

BIAS_SHARE = 0.35  # of the standard error. It lowers the coverage of a 95% interval by 1.4 points
DOUBT = 0.6  # standard errors of a gap that are taken for bias even where none shows
FALSE_ALARMS = 0.05  # the chance that a test finds, in any entry at the top gap, what is not there
MOST_LOST = 0.5  # of the variants' correlation. An oscillator's phases are then a sixth of a period apart
FAR_OFF = 0.3  # the share of an estimate from which a gap tells nothing of the bias
LINEAR_RANGE = 0.1  # and the share up to which the lowest rung counts as standing in the linear range
ONE_SIDED = 3  # the factor by which the gap of a one-sided difference may understate its bias
MOST_BENT = 0.9  # a curve's share of the slope, which is 1 once the response is flat on one side
SETTLED = 0.05  # the relative gap from which an entry without noise is extrapolated
NEARBY = 2  # rungs above a step whose large differences it may meet too
KEPT_RESOLVED = 0.9  # the share of the well-resolved entries that stay so when control variates shrink a step
_DEEPEST = 4  # rungs below the top gap, from which false alarms are rare enough


class Verdict(NamedTuple):
    """Holds the rule's verdict on each entry."""

    allowed: Floats  # the largest step. It is infinite where the entry has no say
    rung: Positions  # the highest whose gap is trusted
    unit_bias: Floats  # the likely bias, as it would be at a step of 1
    needs_lower: Flags  # the lowest rung is not yet in the linear range
    is_kinked: Flags


@np.errstate(all="ignore")
def judge(evidence: Evidence, runs: int, aim: Aim | None = None) -> Verdict:
    """Judge the steps for a main ensemble of so many runs. The ladder must have two rungs or more."""
    readings, gaps, bends = evidence.readings, gaps_of(evidence), kinked_rungs(evidence)
    is_trusted = trusted_gaps(gaps.is_evident, is_misleading=(gaps.share > FAR_OFF) | bends)
    biases, stderrs, coupled = likely_biases(evidence, gaps), main_stderrs(evidence, runs), coupled_steps(evidence)
    unit_bias = np.where(is_trusted, biases / evidence.heights[:-1] ** evidence.accuracy, np.inf).min(axis=0)

    is_steady, is_undefined = readings.is_steady.all(axis=0), ~np.isfinite(readings.value).all(axis=0)
    stands_too_high = (gaps.share[0] > LINEAR_RANGE) | bends[0] | (coupled == 0)
    needs_lower = np.where(is_steady, is_unsettled(evidence), stands_too_high)
    is_kinked = ~is_steady & stays_kinked(evidence, bends)
    has_no_say = is_steady | is_undefined | needs_lower | is_kinked | (readings.differed == 0).all(axis=0)

    def largest_step(stderrs: Floats) -> Floats:
        supported = np.where(is_trusted, supported_steps(evidence, biases, stderrs), 0).max(axis=0)
        return np.where(has_no_say, np.inf, np.minimum(supported, coupled))

    allowed = largest_step(stderrs)
    if aim is not None:
        gain, enough, _ = aim.for_entries(allowed.shape[1])
        least = least_for_controls(evidence, runs, plain_step=min(allowed.min(), evidence.sizes[-1]))
        allowed = np.clip(least, largest_step(stderrs / np.sqrt(gain)), allowed)
        allowed = np.where(enough > 0, np.fmax(allowed, largest_step(np.broadcast_to(enough, stderrs.shape))), allowed)
    # A kink that most entries put at the value may be there for all that bend. The others keep their say in the step.
    is_bent = np.asarray(~is_steady & bends.any(axis=0))
    is_kinked = is_bent if 2 * is_kinked.sum() > is_bent.sum() else is_kinked
    highest_trusted = len(is_trusted) - 1 - is_trusted[::-1].argmax(axis=0)
    return Verdict(allowed, highest_trusted, unit_bias, needs_lower, is_kinked)


def entries_with_noise(evidence: Evidence) -> int:
    """Count the entries with noise, in each of which a test could raise a false alarm."""
    readings = evidence.readings
    return max(1, int(((readings.differed > 0).any(axis=0) & ~readings.is_steady.all(axis=0)).sum()))


def thresholds(evidence: Evidence) -> Floats:
    """Return the standard errors from which a gap counts as evident, as (gap, 1, 1).

    A false alarm keeps the step below its rung. So each rung further down, where that costs more, gets fewer.
    """
    depths = np.minimum(np.arange(len(evidence.sizes) - 1)[::-1], _DEEPEST)
    chances = FALSE_ALARMS / entries_with_noise(evidence) / 3.0**depths
    scores = [standard_errors(-NormalDist().inv_cdf(chance / 2), evidence.pilot_runs) for chance in chances]
    return np.array(scores)[:, None, None]


def largest_by_chance(evidence: Evidence) -> float:
    """Return about how many standard errors the noisiest entry lies beyond a typical one.

    It would set the step for all.
    """
    return math.sqrt(2 * math.log(entries_with_noise(evidence)))


def standard_errors(score: float, runs: int) -> float:
    """Return the score that is as unlikely in so few runs as `score` is if normal, by Wallace's form of Student's t."""
    return math.sqrt((runs - 1) * math.expm1(score**2 / (runs - 1)))


def variances(evidence: Evidence) -> Floats:
    """Return the variance of one run's estimate at each rung, with what the pilot is likely to have missed.

    Rare differences are met in proportion to the step, so a rung tells how many the one below should have had.
    """
    readings = evidence.readings
    variance = np.maximum(readings.variance, readings.resolution**2 / evidence.pilot_runs)
    rare_above = np.where(readings.kurtosis[1:] > HEAVY, readings.variance[1:], 0)
    variance[:-1] = np.maximum(variance[:-1], evidence.ratio ** (2 * evidence.order - 1) * rare_above)
    return np.where(readings.is_steady.all(axis=0), 0, variance)


def large_differences(evidence: Evidence) -> Floats:
    """Return the rare, large differences that a step at each rung may meet, in the observable's units."""
    readings = evidence.readings
    seen = large_difference(readings.variance, readings.kurtosis) * evidence.divisors
    return np.array([seen[k : k + 1 + NEARBY].max(axis=0) for k in range(len(seen))])


def main_stderrs(evidence: Evidence, runs: int) -> Floats:
    """Return the standard errors that the main ensemble would report with a step at each rung."""
    large = large_differences(evidence) / evidence.divisors
    return np.asarray(np.sqrt(variances(evidence) / runs + UNSEEN * (large / runs) ** 2))


class Gaps(NamedTuple):
    value: Floats
    stderr: Floats
    is_evident: Flags
    share: Floats  # of the lower rung's estimate, if the gap is evident, and otherwise 0


def gaps_of(evidence: Evidence) -> Gaps:
    """Rungs may be coupled, which only lowers the noise of a gap. So it is taken as if they were not."""
    variance, estimates = variances(evidence), evidence.readings.value
    value, stderr = np.diff(estimates, axis=0), np.sqrt((variance[:-1] + variance[1:]) / evidence.pilot_runs)
    is_evident = np.abs(value) > thresholds(evidence) * stderr
    return Gaps(value, stderr, is_evident, np.where(is_evident, np.abs(value / estimates[:-1]), 0))


def trusted_gaps(is_evident: Flags, is_misleading: Flags) -> Flags:
    """Flag the gaps from the bottom up to the first that shows a bias.

    One that misleads is left out, unless it is the lowest.
    """
    is_stopped_below = np.cumsum(is_evident | is_misleading, axis=0) > (is_evident | is_misleading)
    trusted = ~is_stopped_below & ~is_misleading
    trusted[0] = True
    return np.asarray(trusted)


def supported_steps(evidence: Evidence, bias: Floats, stderr: Floats) -> Floats:
    """Return for each gap the step at which the bias that it leaves room for is BIAS_SHARE of the standard error."""
    sizes = evidence.heights[:-1]
    noise_power = np.clip(np.log(stderr[:-1] / stderr[1:]) / math.log(evidence.ratio), 0, evidence.order)
    supported = sizes * (BIAS_SHARE * stderr[:-1] / bias) ** (1 / (evidence.accuracy + noise_power))
    # Below a rung at which no run differed, there would be nothing to measure.
    return np.where(evidence.readings.differed[:-1] == 0, np.maximum(supported, sizes), supported)


def least_for_controls(evidence: Evidence, runs: int, plain_step: float) -> Floats:
    """Return how far control variates may shrink a step. Fewer runs then differ, in proportion to it.

    An entry needs many such runs for its controls to be trusted, and the other entries need some to stay resolved.
    """
    # The steps at which every run would differ, and at which every run would have a large difference.
    all_differ = (evidence.heights / evidence.readings.differed).min(axis=0)
    share_large = variances(evidence) * (evidence.divisors / large_differences(evidence)) ** 2
    all_large = np.where(share_large > 0, evidence.heights / share_large, 0).max(axis=0)

    least = min(2 * PLENTY / runs, 3 / HEAVY) * np.maximum(all_differ, all_large)
    to_resolve = 2 * np.maximum(RESOLVED_RUNS * all_differ, FEW * all_large) / runs
    if (is_well_resolved := to_resolve <= plain_step / 2).any():
        least = np.maximum(least, np.quantile(to_resolve[is_well_resolved], KEPT_RESOLVED, method="higher"))
    return np.asarray(least)


def likely_biases(evidence: Evidence, gaps: Gaps) -> Floats:
    """Estimate the bias at each rung below the top.

    A response that saturates has less gap for its bias, so its signs count too.
    """
    growth = evidence.ratio**evidence.accuracy
    shown = without_noise(gaps.value, largest_by_chance(evidence) / math.sqrt(2) * gaps.stderr)
    bias = np.hypot(shown, DOUBT * gaps.stderr) / (growth - 1)
    if evidence.is_two_sided:
        bias *= (1 + 2 * np.minimum(gaps.share, FAR_OFF)) ** 2
    else:
        bias *= ONE_SIDED
    falls = gaps.is_evident & (gaps.value * evidence.readings.value[:-1] < 0)
    from_curves = biases_from_curves(evidence)
    above = np.concatenate([np.where(falls, bias, 0)[1:], from_curves[-1:]])
    # If the first gap that shows is already a collapse, the rungs below it may agree only because they flank a hump.
    is_first = np.cumsum(gaps.is_evident, axis=0) == gaps.is_evident
    may_hump = (is_first & falls & (gaps.share > FAR_OFF)).any(axis=0)
    bias = np.fmax(bias, np.where(may_hump, from_curves[:-1], 0))
    return np.asarray(np.fmax(bias, above / growth))


def biases_from_curves(evidence: Evidence) -> Floats:
    """Estimate the bias at each rung from its curve, for where gaps cannot tell.

    A response that bends much is far from a parabola as well.
    """
    readings = evidence.readings
    curve = without_noise(readings.curve, math.hypot(1, largest_by_chance(evidence)) * readings.curve_stderr)
    slope = np.maximum(np.abs(readings.value), curve / MOST_BENT)
    return np.asarray(slope * np.arctanh(curve / slope) ** 2)


def without_noise(value: Floats, noise: Floats) -> Floats:
    """Return the size of a value, less what noise adds to its square on average."""
    return np.asarray(np.sqrt(np.maximum(value**2 - noise**2, 0)))


def coupled_steps(evidence: Evidence) -> Floats:
    """Return the largest step at which the variants keep their correlation.

    It is 0 if they have lost it at the lowest rung.

    Beyond it, a shift of an oscillator's phase can hide between the rungs, and no gap need show it.
    """
    readings = evidence.readings
    lost = readings.lost - largest_by_chance(evidence) * readings.lost_stderr
    lost = np.where(lost > 2 * readings.lost_stderr, lost, 0)
    all_lost = (evidence.heights / lost).min(axis=0)  # if the loss grew only as the step

    is_lost = lost > MOST_LOST
    last_kept = is_lost.argmax(axis=0) - 1
    lost_there = np.take_along_axis(readings.lost, last_kept[None], axis=0)[0]
    room = np.minimum(np.sqrt(MOST_LOST / np.maximum(lost_there, 0)), evidence.ratio)  # if it grew as the step's square
    half_lost = np.select([~is_lost.any(axis=0), last_kept < 0], [np.inf, 0], evidence.sizes[last_kept] * room)
    return np.asarray(np.minimum(half_lost, all_lost))


def kinked_rungs(evidence: Evidence) -> Flags:
    """Flag the rungs below the top whose curve fails to shrink with the step, as that of a smooth response would."""
    curve, stderr = evidence.readings.curve, evidence.readings.curve_stderr
    bend, noise = curve[:-1] - curve[1:] / evidence.ratio, np.hypot(stderr[:-1], stderr[1:] / evidence.ratio)
    is_evident = np.abs(bend) > (1 + thresholds(evidence)[-1]) * noise
    is_evident[:-1] &= is_evident[1:]  # a kink bends every rung above it too
    # A curve that vanishes or changes sign comes from a kink that only the rung above reaches.
    is_level = (bend / curve[:-1] > 1 / evidence.ratio) & (curve[:-1] * curve[1:] > 0)
    return np.asarray(evidence.may_kink & is_evident & is_level)


def stays_kinked(evidence: Evidence, bends: Flags) -> Flags:
    """Say whether the kink lies at the parameter's value, and not just somewhere within the wider steps.

    It does, unless the curves below the lowest kinked rung are likelier to have shrunk than to have stayed level. Each
    further kinked rung narrows down where the kink can be, and so raises the odds that they must beat.
    """
    curve, stderr = evidence.readings.curve, evidence.readings.curve_stderr
    lowest = bends.argmax(axis=0)[None]
    level, shrinking = np.take_along_axis(curve, lowest, axis=0), evidence.heights / evidence.sizes[lowest]
    # A low rung may have met no difference by chance, but its noise is at least that of a higher one.
    level_stderr = np.take_along_axis(stderr, lowest, axis=0)
    stderr = np.hypot(np.fmax(stderr, level_stderr / np.sqrt(shrinking)), level_stderr)
    for_shrinking = ((curve - level) ** 2 - (curve - level * shrinking) ** 2) / stderr**2
    log_odds = (bends.sum(axis=0) - 1) * math.log(evidence.ratio)
    has_shrunk = np.nansum(for_shrinking, axis=0, where=shrinking < 1) / 2 > log_odds
    return np.asarray(bends.any(axis=0) & ~has_shrunk)


def is_unsettled(evidence: Evidence) -> Flags:
    """Say for an entry without noise whether its lowest gap or curve is still large beside the ladder's estimates."""
    value, curve = evidence.readings.value, evidence.readings.curve
    kink = np.abs(curve[0] - curve[1] / evidence.ratio) if evidence.may_kink else 0
    departure = np.fmax(np.abs(value[1] - value[0]), kink)
    scale = np.maximum(np.abs(value[0]), np.fmax(np.abs(value[-1] - value[-2]), np.abs(curve[-1])))
    return np.asarray(departure > SETTLED * scale)


def chosen_size(evidence: Evidence, verdict: Verdict) -> float:
    """Return the largest step that all entries allow."""
    if evidence.readings.is_steady.all():  # without noise, a wide step gains nothing
        return evidence.unit or float(evidence.sizes[0])
    # The top rung has no gap to vouch for it. A second derivative's step needs a rung above it, for the mixed ones.
    highest = evidence.sizes[-2] * (2 if evidence.order == 1 else 1)
    return max(evidence.unit, float(verdict.allowed.min(initial=highest)))
