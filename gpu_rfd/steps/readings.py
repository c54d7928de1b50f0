"""From a pilot's summary to the readings on its ladders."""

from collections.abc import Sequence

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.planning.design import Contrast, Design
from gpu_rfd.planning.plan import Plan
from gpu_rfd.results.estimating import kurtosis, padded, resolution, variance_estimates
from gpu_rfd.results.fisher import fold_sizes
from gpu_rfd.steps.ladder import Ladder, Readings
from gpu_rfd.summaries.statistics import CONTRAST_TAILS, FIRST_TERMS, FOLD_SUMS, SPREADS
from gpu_rfd.summaries.summary import Summary

_ROUNDING = 1e-9  # of an estimate; a smaller spread between runs is no noise


class Survey:
    """Holds the design that measures some ladders, and where each one's contrasts are in it."""

    def __init__(self, ladders: Sequence[Ladder], variance: bool) -> None:
        self.ladders = ladders
        self.estimates: list[dict[int, int]] = [{} for _ in ladders]  # from a rung to its contrast's position
        self.curves: list[dict[int, int]] = [{} for _ in ladders]
        contrasts: list[Contrast] = []
        of_ladders = [(dict(enumerate(ladder.estimates())), ladder.curves()) for ladder in ladders]
        # Rung by rung, so that a group has steps of one size. Wide ones would slow the narrow ones beside them.
        for rung in range(max(len(ladder.rungs) for ladder in ladders)):
            for index, kinds in enumerate(of_ladders):
                for positions, of_kind in zip((self.estimates, self.curves), kinds, strict=True):
                    if rung in of_kind:
                        positions[index][rung] = len(contrasts)
                        contrasts.append(of_kind[rung])
        self.design = Design(contrasts, variance)

    @np.errstate(all="ignore")
    def readings(self, summary: Summary, plan: Plan) -> list[Readings]:
        """Return the readings of each ladder.

        Variances and cumulative probabilities, if they matter, follow as further observables.
        """
        parts = [_of_means(summary, plan)]
        if SPREADS in summary:
            parts.append(_of_variances(summary, parts[0], plan))
        if FOLD_SUMS in summary:
            parts.append(_of_cumulative_probabilities(summary, parts[0]))
        table = Readings._make(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
        table = Readings._make(np.moveaxis(array, 2, 0) for array in table)
        found = []
        for ladder, estimates, curves in zip(self.ladders, self.estimates, self.curves, strict=True):
            readings = Readings._make(array[list(estimates.values())] for array in table)
            for rung, position in curves.items():
                variance = np.maximum(table.variance[position], table.resolution[position] ** 2 / summary.runs)
                readings.curve[rung] = table.value[position]
                readings.curve_stderr[rung] = np.sqrt(variance / summary.runs)
            if not ladder.may_lose_phase:
                readings = readings._replace(lost=np.zeros_like(readings.lost))
            found.append(readings)
        return found


def _of_means(summary: Summary, plan: Plan) -> Readings:
    """Return readings with every contrast as a rung, on the last axis, and without curves."""
    value, variance = summary.contrasts.mean[0], summary.contrasts.covariance[0, 0]
    tails, unknown = kurtosis(summary, CONTRAST_TAILS, value.shape), np.full(value.shape, np.nan)
    lost, stderr = (padded(array, value.shape) for array in lost_correlation(summary[FIRST_TERMS].covariance))
    return Readings(
        value=value,
        variance=variance,
        kurtosis=tails,
        differed=summary.differed / summary.runs,
        resolution=np.broadcast_to(resolution(plan), value.shape),
        lost=lost,
        # Rare differences leave fewer runs to go by. A normal distribution has the kurtosis 3.
        lost_stderr=stderr * np.sqrt(np.maximum(tails / 3, 1) / summary.runs),
        curve=unknown,
        curve_stderr=unknown,
        is_steady=(summary.nominal.scatter[0, 0] == 0)[..., None] & (variance <= (_ROUNDING * value) ** 2),
    )


def _of_variances(summary: Summary, of_means: Readings, plan: Plan) -> Readings:
    slopes = variance_estimates(summary, plan)
    slope, stderr = slopes.value, slopes.noise
    nothing, least = np.zeros(slope.shape), of_means.resolution * plan.observables.units[:, None]
    return of_means._replace(
        value=slope, variance=stderr**2 * summary.runs, kurtosis=nothing, resolution=least, lost=nothing
    )


def _of_cumulative_probabilities(summary: Summary, of_means: Readings) -> Readings:
    """A bias that hides in the noise of each bin adds up in these, as it does in the Fisher information."""
    bins, runs = Readings._make(array[:, 1:] for array in of_means), summary.runs
    sums = np.cumsum(summary[FOLD_SUMS][..., 1:], axis=2)  # (fold, time, bin, contrast)
    value, sizes = sums.sum(axis=0) / runs, fold_sizes(len(sums), runs)[:, None, None, None]
    value = np.where(np.abs(value) * runs < _ROUNDING * bins.resolution, 0, value)
    differed = np.minimum(np.abs(value) / bins.resolution, 1)  # at least, and exactly so if variants keep their order
    between_folds = np.nansum((sums - sizes * value) ** 2 / sizes, axis=0) / (np.count_nonzero(sizes) - 1)
    variance = np.maximum(between_folds, differed * (1 - differed) * bins.resolution**2)
    return bins._replace(value=value, variance=variance, differed=differed, is_steady=np.zeros_like(bins.is_steady))


def lost_correlation(covariance: Floats) -> tuple[Floats, Floats]:
    """From two variants' covariance (2, 2, ...), return the share of the smaller variance that they do not share.

    It is 0 if one variant only adds molecules to the other, and 1 if the two are independent. It is one less the slope
    of a regression, whose standard error from a single run is the second result.
    """
    first, second, shared = covariance[0, 0], covariance[1, 1], covariance[0, 1]
    smaller, larger = np.minimum(first, second), np.maximum(first, second)
    slope = np.where(smaller > 0, shared / smaller, 1)
    return 1 - slope, np.nan_to_num(np.sqrt(np.maximum(larger / smaller - slope**2, 0)), posinf=0)
