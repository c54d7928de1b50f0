"""From moments to what is reported: estimates and their error bars."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.planning.leap_bias import Bias
from gpu_rfd.planning.plan import Plan
from gpu_rfd.results.controlled import controlled_estimates
from gpu_rfd.results.leaps import allowance
from gpu_rfd.results.rare import FEW, UNSEEN, large_difference, runs_met, with_unseen
from gpu_rfd.results.result import Result
from gpu_rfd.summaries.statistics import CONTRAST_HALVES, CONTRAST_TAILS, NOMINAL_HALVES, SPREADS, TailsOf
from gpu_rfd.summaries.summary import Summary
from gpu_rfd.summaries.tails import Tails

RESOLVED_RUNS = 10  # that must differ before a standard error means much
_ROUNDING = {"double": 1e-11, "single": 1e-6}  # of a waiting time, which the kernels' logarithm limits


def picked(array: NDArray[Any], positions: ArrayLike, missing: float = np.nan) -> NDArray[Any]:
    """Entries of the last axis. The position -1 stands for one that was not computed."""
    return np.concatenate([array, np.full((*array.shape[:-1], 1), missing, array.dtype)], axis=-1)[
        ..., np.asarray(positions)
    ]


class Estimates(NamedTuple):
    """Each is (time, observable, contrast)."""

    value: Floats
    stderr: Floats
    differed: NDArray[np.int64]
    unresolved: NDArray[np.bool_]
    large: Floats  # the contrast in the few runs that carry its variance, or 0 if many do
    met: Floats  # how many such runs there were, or infinity
    plain_stderr: Floats  # as it would be without control variates
    least_stderr: Floats  # the part of both that holds the bias of leaps, and that no further runs remove

    @property
    def is_controlled(self) -> Flags:
        return np.asarray((self.stderr != self.plain_stderr) & np.isfinite(self.stderr))

    @property
    @np.errstate(all="ignore")
    def variance_ratio(self) -> Floats:
        return np.where(self.is_controlled, (self.plain_stderr / self.stderr) ** 2, 1)

    @property
    def rests_on_few(self) -> Flags:
        """Many runs differed, but a few of them by far more than the others."""
        return (self.met < FEW) & (self.differed >= RESOLVED_RUNS)

    def at(self, positions: ArrayLike) -> "Estimates":
        """Some of the contrasts. At the position -1 there is none, so the value is NaN."""
        missing = (np.nan, np.nan, 0, True, 0, np.inf, np.nan, 0)
        return Estimates._make(picked(array, positions, fill) for array, fill in zip(self, missing, strict=True))

    def allowing_for(self, bias: Bias | None) -> "Estimates":
        """Of leaps."""
        if bias is None:
            return self
        added = allowance(bias, self.plain_stderr)
        stderr, plain_stderr = np.hypot(self.stderr, added), np.hypot(self.plain_stderr, added)
        return self._replace(stderr=stderr, plain_stderr=plain_stderr, least_stderr=bias.margin)

    def add_to(self, result: Result, dims: tuple[str, ...], name: str) -> None:
        result.add(dims, **{name: self.value}, stderr=self.stderr, unresolved=self.unresolved, differed=self.differed)
        result.add(dims, variance_ratio=self.variance_ratio)


def resolution(plan: Plan) -> Floats:
    """The value of a contrast in a run whose variants only just differ."""
    return np.asarray(plan.observables.units[:, None] * np.abs(plan.contrasts.spread_weight).max(axis=0))


def padded(array: Floats, shape: tuple[int, ...]) -> Floats:
    """With zeros at the end of each axis. Some statistics cover a distribution's observable, and not its bins."""
    if array.shape == shape:
        return array
    return np.pad(array, [(0, wanted - present) for wanted, present in zip(shape, array.shape, strict=True)])


def kurtosis(summary: Summary, statistic: TailsOf, shape: tuple[int, ...]) -> Floats:
    """0 where it is not known, as when the runs come from a checkpoint of an earlier format."""
    if statistic not in summary:
        return np.zeros(shape)
    return padded(Tails(*summary[statistic]).kurtosis(), shape)


def estimates(summary: Summary, plan: Plan) -> Estimates:
    """The contrasts' means."""
    return sampled_estimates(summary, plan).allowing_for(plan.leap_bias and plan.leap_bias.of_contrasts)


def sampled_estimates(summary: Summary, plan: Plan) -> Estimates:
    """With bars for their noise alone. One is unresolved if too few runs differed for that to mean much."""
    stderr = np.sqrt(summary.contrasts.covariance[0, 0] / summary.runs)
    exact = ~plan.observables.is_random[..., None] & (summary.contrasts.scatter[0, 0] == 0)
    # If no run differed, the error is not 0 but unknown. Give what a single one would have made it.
    if (unknown := (summary.differed == 0) & ~exact).any():
        stderr = np.where(unknown, resolution(plan) / summary.runs, stderr)
    large = large_difference(summary.contrasts.covariance[0, 0], kurtosis(summary, CONTRAST_TAILS, stderr.shape))
    met = runs_met(stderr, summary.runs, large)
    unresolved = ((summary.differed < RESOLVED_RUNS) & ~exact) | (met < FEW)
    value = summary.contrasts.mean[0]
    plain = Estimates(value, stderr, summary.differed, unresolved, large, met, stderr, np.zeros(value.shape))
    if not (plan.uses_controls and CONTRAST_HALVES in summary and plan.contrasts.size):
        return plain
    assert plan.stays_plain is not None
    weight = np.abs(plan.contrasts.spread_weight).sum(axis=0)
    rounding = _rounding(summary, plan) * weight
    # Rare differences may so far all have met a formula at one count, where a line fits it exactly.
    is_formula = np.array([bool(formula.args) for formula in plan.observables.formulas])[:, None]
    unexplained = np.where(is_formula, np.minimum(np.sqrt(UNSEEN) * large / summary.runs, stderr), 0)
    least = np.maximum(rounding, unexplained)
    return _with_controls(plain, summary[CONTRAST_HALVES], summary.runs, least, plan.stays_plain)


def _rounding(summary: Summary, plan: Plan) -> Floats:
    """(time, observable, 1): how far rounding may keep the mean of one variant's corrections from 0."""
    size = np.sqrt(summary.nominal.mean[0] ** 2 + summary.nominal.covariance[0, 0])
    return np.asarray(_ROUNDING[plan.groups[0].precision] * size[..., None])


def _with_controls(
    plain: Estimates, halves: Floats, all_runs: int, least_stderr: Floats, stays_plain: Flags | bool = False
) -> Estimates:
    """What the controls leave may rest on a few runs. Its bar is then widened, as far as the plain one."""
    found, runs = controlled_estimates(halves, stays_plain), halves[0].sum(axis=0)
    widened = np.minimum(with_unseen(found.stderr, runs, found.large), plain.stderr)
    widened = np.where(runs_met(found.stderr, runs, found.large) < FEW, plain.stderr, widened)
    stderr = np.fmax(np.fmax(found.stderr, widened), least_stderr)
    # A checkpoint's first runs may lack controls, and be worth more than the later ones.
    is_used = found.is_used & ((runs >= all_runs) | (stderr < plain.stderr))
    value, stderr = np.where(is_used, found.value, plain.value), np.where(is_used, stderr, plain.stderr)
    return plain._replace(value=value, stderr=stderr)


def expectations(summary: Summary, plan: Plan) -> Estimates:
    """The nominal means as a single contrast. One that rests on a few rare runs, or on none, is unresolved."""
    mean, scatter = summary.nominal.mean[0], summary.nominal.scatter[0, 0]
    stderr = np.sqrt(summary.nominal.covariance[0, 0] / summary.runs)
    rare = (scatter < RESOLVED_RUNS * plan.observables.units**2) & (mean**2 <= RESOLVED_RUNS * stderr**2)
    zeros = np.zeros(mean.shape)
    arrays = (mean, stderr, zeros.astype(int), rare & plan.observables.is_random, zeros, zeros + np.inf, stderr, zeros)
    found = Estimates._make(array[..., None] for array in arrays)
    if plan.uses_controls and NOMINAL_HALVES in summary:
        found = _with_controls(found, summary[NOMINAL_HALVES][..., None], summary.runs, _rounding(summary, plan))
    return found.allowing_for(plan.leap_bias and plan.leap_bias.of_means)


def scaled(
    summary: Summary, plan: Plan, found: Estimates, positions: ArrayLike, values: Floats
) -> tuple[Floats, Floats]:
    """d ln E / d ln c, with the delta method's standard error, which counts the noise in E too."""
    mean = np.where(summary.nominal.mean[0] == 0, np.nan, summary.nominal.mean[0])[..., None]
    error = picked(summary.contrasts.stderr(1 / mean, -summary.contrasts.mean[0] / mean**2), positions)
    of_the_sample = picked(np.sqrt(summary.contrasts.covariance[0, 0] / summary.runs), positions)
    widening = np.sqrt(np.maximum(found.stderr**2 - of_the_sample**2, 0))  # for what no run has met
    error = np.where(error == 0, found.stderr / np.abs(mean), np.hypot(error, widening / mean))
    # With control variates, what is left of the two noises may be correlated, so the worst case is taken.
    nominal = expectations(summary, plan)
    mean = np.where(nominal.is_controlled, nominal.value, mean)
    at_worst = (found.stderr + np.abs(found.value / mean) * nominal.stderr) / np.abs(mean)
    error = np.where(found.is_controlled | nominal.is_controlled, at_worst, error)
    return values * found.value / mean, np.abs(values) * error


def variance_sensitivity(summary: Summary) -> tuple[Floats, Floats]:
    """The contrasts of the variants' sample variances, and their standard errors."""
    spreads, runs = summary[SPREADS], summary.runs
    return spreads.mean[-1] * (runs / (runs - 1) if runs > 1 else np.nan), np.sqrt(spreads.covariance[-1, -1] / runs)
