"""Moments that merge, so an ensemble is a set of index ranges and memory does not grow with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Floats
from gpu_rfd.planning.plan import Contrasts


class Moments(NamedTuple):
    """Of several features at once, each an array of the same shape."""

    runs: int
    mean: Floats  # (feature, ...)
    scatter: Floats  # (feature, feature, ...): sums of products of deviations from the means

    def merged(self, other: "Moments") -> "Moments":
        """The pairwise update of Chan, Golub and LeVeque."""
        runs, gap = self.runs + other.runs, other.mean - self.mean
        between = gap[:, None] * gap[None, :] * (self.runs * other.runs / runs)
        return Moments(runs, self.mean + gap * (other.runs / runs), self.scatter + other.scatter + between)

    @property
    def covariance(self) -> Floats:
        return self.scatter / (self.runs - 1) if self.runs > 1 else np.full_like(self.scatter, np.nan)

    def stderr(self, *weights: Floats | float) -> Floats:
        """Of the mean of a weighted sum of the features."""
        w = np.array([np.broadcast_to(weight, self.mean.shape[1:]) for weight in weights])
        variance = (w[:, None] * w[None, :] * self.covariance).sum(axis=(0, 1))
        return np.asarray(np.sqrt(np.maximum(variance, 0) / self.runs))


@dataclass(frozen=True)
class Summary:
    """The statistics of a range of runs. In a sweep, the point comes before the time in every shape."""

    nominal: Moments  # of (time, observable)
    contrasts: Moments  # of (time, observable, contrast); the features are the contrast and the nominal value
    differed: NDArray[np.int64]  # (time, observable, contrast): the runs in which it was not 0
    # The features are the contrast's variants, and then the same contrast of their squared deviations.
    spreads: Moments | None = None
    # Of a distribution: (fold, time, bin, nominal and then the contrasts), the sums over each residue of the run.
    folds: Floats | None = None

    @property
    def runs(self) -> int:
        return self.nominal.runs

    def as_of(self, runs: int) -> "Summary":
        """The same means and covariances, with the standard errors of fewer runs."""
        nominal, contrasts, spreads = (
            own and Moments(runs, own.mean, own.scatter * (runs - 1) / max(1, own.runs - 1))
            for own in (self.nominal, self.contrasts, self.spreads)
        )
        assert nominal and contrasts
        return Summary(nominal, contrasts, self.differed, spreads)


def rearranged(summaries: Sequence[Summary], change: Callable[[list[Any], int], Any]) -> Summary:
    """`change(arrays, axis)` is given the like arrays of summaries of equally many runs, and their first own axis."""

    def moments(parts: list[Any]) -> Any:
        means, scatters = [part.mean for part in parts if part], [part.scatter for part in parts if part]
        return parts[0] and Moments(parts[0].runs, change(means, 1), change(scatters, 2))

    nominal, contrasts, spreads = (
        moments([getattr(summary, name) for summary in summaries]) for name in ("nominal", "contrasts", "spreads")
    )
    return Summary(nominal, contrasts, change([summary.differed for summary in summaries], 0), spreads)


def _recentred(spreads: Moments, means: Floats, contrasts: Contrasts) -> Moments:
    """Measure the squared deviations from other means. That adds a linear function of the other features."""
    shift, weight = spreads.mean[:-1] - means, contrasts.spread_weight
    mean, scatter = spreads.mean.copy(), spreads.scatter.copy()
    mean[-1] += (weight * shift**2).sum(axis=0)
    scatter[-1] += ((2 * weight * shift)[:, None] * scatter[:-1]).sum(axis=0)
    scatter[:, -1] += ((2 * weight * shift)[None, :] * scatter[:, :-1]).sum(axis=1)
    return Moments(spreads.runs, mean, scatter)


@np.errstate(invalid="ignore", over="ignore")
def merge(first: Summary, second: Summary, contrasts: Contrasts) -> Summary:
    spreads = None
    if first.spreads and second.spreads:
        means = first.spreads.merged(second.spreads).mean[:-1]
        spreads = _recentred(first.spreads, means, contrasts).merged(_recentred(second.spreads, means, contrasts))
    return Summary(
        first.nominal.merged(second.nominal),
        first.contrasts.merged(second.contrasts),
        first.differed + second.differed,
        spreads,
        None if first.folds is None or second.folds is None else first.folds + second.folds,
    )
