"""From a summary of the runs to estimates."""

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.planning.plan import Plan
from gpu_rfd.results.controlled import controlled_estimates
from gpu_rfd.results.estimates import RESOLVED_RUNS, Estimates, picked
from gpu_rfd.results.rare import FEW, UNSEEN, large_difference, runs_met, with_unseen
from gpu_rfd.summaries.statistics import CONTRAST_HALVES, CONTRAST_TAILS, NOMINAL_HALVES, SPREADS, TailsOf
from gpu_rfd.summaries.summary import Summary
from gpu_rfd.summaries.tails import Tails

_ROUNDING = {"double": 1e-11, "single": 1e-6}  # of a waiting time, which the kernels' logarithm limits


def resolution(plan: Plan) -> Floats:
    """Return the value of a contrast in a run whose variants only just differ."""
    return np.asarray(plan.observables.units[:, None] * np.abs(plan.contrasts.spread_weight).max(axis=0))


def padded(array: Floats, shape: tuple[int, ...]) -> Floats:
    """Put zeros at the end of each axis. Some statistics cover a distribution's observable, and not its bins."""
    if array.shape == shape:
        return array
    return np.pad(array, [(0, wanted - present) for wanted, present in zip(shape, array.shape, strict=True)])


def kurtosis(summary: Summary, statistic: TailsOf, shape: tuple[int, ...]) -> Floats:
    """Return it, or 0 where it is not known, as when the runs come from a checkpoint of an earlier format."""
    if statistic not in summary:
        return np.zeros(shape)
    return padded(Tails(*summary[statistic]).kurtosis(), shape)


def estimates(summary: Summary, plan: Plan) -> Estimates:
    """Estimate the contrasts' means."""
    stderr = np.sqrt(summary.contrasts.covariance[0, 0] / summary.runs)
    exact = ~plan.observables.is_random[..., None] & (summary.contrasts.scatter[0, 0] == 0)
    # If no run differed, the error is not 0 but unknown. Give what a single one would have made it.
    if (unknown := (summary.differed == 0) & ~exact).any():
        stderr = np.where(unknown, resolution(plan) / summary.runs, stderr)
    large = large_difference(summary.contrasts.covariance[0, 0], kurtosis(summary, CONTRAST_TAILS, stderr.shape))
    met = runs_met(stderr, summary.runs, large)
    unresolved = ((summary.differed < RESOLVED_RUNS) & ~exact) | (met < FEW)
    plain = Estimates(summary.contrasts.mean[0], stderr, stderr, summary.differed, unresolved, large, met)
    plain = plain.with_leaps(plan.leap_bias.of_contrasts)
    if not (plan.uses_controls and CONTRAST_HALVES in summary and plan.contrasts.size):
        return plain
    assert plan.stays_plain is not None
    weight = np.abs(plan.contrasts.spread_weight).sum(axis=0)
    rounding = _rounding(summary, plan) * weight
    # Rare differences may so far all have met a formula at one count, where a line fits it exactly.
    is_formula = np.array([bool(formula.args) for formula in plan.observables.formulas])[:, None]
    unexplained = np.where(is_formula, np.minimum(np.sqrt(UNSEEN) * large / summary.runs, stderr), 0)
    least = np.maximum(rounding, unexplained)
    in_one_run = np.maximum(np.sqrt(summary.contrasts.covariance[0, 0] + plain.value**2), resolution(plan))
    hidden = plan.abruptness * in_one_run
    return _with_controls(plain, summary[CONTRAST_HALVES], summary.runs, least, hidden, plan.stays_plain)


def _rounding(summary: Summary, plan: Plan) -> Floats:
    """Return how far rounding may keep the mean of a variant's corrections from 0."""
    size = np.sqrt(summary.nominal.mean[0] ** 2 + summary.nominal.covariance[0, 0])
    return np.asarray(_ROUNDING[plan.groups[0].precision] * size[..., None])


def _with_controls(
    plain: Estimates,
    halves: Floats,
    all_runs: int,
    least_stderr: Floats,
    hidden: Floats,
    stays_plain: Flags | bool = False,
) -> Estimates:
    """What the controls leave may rest on a few runs. Its bar is then widened, as far as the plain one.

    `hidden` is what they may leave in a run of a kind that has not been met.
    """
    found, runs = controlled_estimates(halves, stays_plain), halves[0].sum(axis=0)
    widened = np.minimum(with_unseen(found.stderr, runs, np.maximum(found.large, hidden)), plain.noise)
    widened = np.where(runs_met(found.stderr, runs, found.large) < FEW, plain.noise, widened)
    stderr = np.fmax(np.fmax(found.stderr, widened), least_stderr)
    # A checkpoint's first runs may lack controls, and be worth more than the later ones.
    is_used = found.is_used & ((runs >= all_runs) | (stderr < plain.noise))
    return plain.with_controls(found.value, stderr, is_used)


def expectations(summary: Summary, plan: Plan) -> Estimates:
    """Estimate the nominal means, as one contrast. A mean that rests on a few rare runs, or on none, is unresolved."""
    mean, scatter = summary.nominal.mean[0], summary.nominal.scatter[0, 0]
    stderr = np.sqrt(summary.nominal.covariance[0, 0] / summary.runs)
    rare = (scatter < RESOLVED_RUNS * plan.observables.units**2) & (mean**2 <= RESOLVED_RUNS * stderr**2)
    found = Estimates.plain(mean[..., None], stderr[..., None], (rare & plan.observables.is_random)[..., None])
    if plan.uses_controls and NOMINAL_HALVES in summary:
        in_one_run = np.maximum(np.sqrt(summary.nominal.covariance[0, 0]), plan.observables.units)[..., None]
        halves, hidden = summary[NOMINAL_HALVES][..., None], plan.abruptness * in_one_run
        found = _with_controls(found, halves, summary.runs, _rounding(summary, plan), hidden)
    return found.with_leaps(plan.leap_bias.of_means)


def scaled(
    summary: Summary, plan: Plan, found: Estimates, positions: ArrayLike, values: Floats
) -> tuple[Floats, Floats]:
    """Return d ln E / d ln c, with the delta method's standard error, which counts the noise in E too."""
    mean = np.where(summary.nominal.mean[0] == 0, np.nan, summary.nominal.mean[0])[..., None]
    error = picked(summary.contrasts.stderr(1 / mean, -summary.contrasts.mean[0] / mean**2), positions)
    of_the_sample = picked(np.sqrt(summary.contrasts.covariance[0, 0] / summary.runs), positions)
    widening = np.sqrt(np.maximum(found.stderr**2 - of_the_sample**2, 0))  # for what no run has met
    error = np.where((error == 0) | (found.stderr == 0), found.stderr / np.abs(mean), np.hypot(error, widening / mean))
    # With control variates, what is left of the two noises may be correlated, so the worst case is taken.
    nominal = expectations(summary, plan)
    mean = np.where(nominal.is_controlled, nominal.value, mean)
    at_worst = (found.stderr + np.abs(found.value / mean) * nominal.stderr) / np.abs(mean)
    error = np.where(found.is_controlled | nominal.is_controlled, at_worst, error)
    return values * found.value / mean, np.abs(values) * error


def variance_estimates(summary: Summary, plan: Plan) -> Estimates:
    """Estimate the contrasts of the variants' variances."""
    spreads, runs = summary[SPREADS], summary.runs
    value = spreads.mean[-1] * (runs / (runs - 1) if runs > 1 else np.nan)
    return Estimates.plain(value, np.sqrt(spreads.covariance[-1, -1] / runs)).with_leaps(plan.leap_bias.of_variances)
