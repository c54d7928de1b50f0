"""Moments that merge, so an ensemble is a set of index ranges and memory does not grow with it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.planning.network import Floats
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
    """All that is kept of a range of runs."""

    nominal: Moments  # of (time, observable)
    contrasts: Moments  # of (time, observable, contrast); the features are the contrast and the nominal value
    differed: NDArray[np.int64]  # (time, observable, contrast): the runs in which it was not 0
    tallies: NDArray[np.int64]
    # The features are the contrast's variants, and then the same contrast of their squared deviations.
    spreads: Moments | None = None
    paths: tuple[Floats, ...] = ()  # pieces of (run, time, observable, variant)

    @property
    def runs(self) -> int:
        return self.nominal.runs


def _recentred(spreads: Moments, means: Floats, contrasts: Contrasts) -> Moments:
    """Measure the squared deviations from other means. That adds a linear function of the other features."""
    shift, weight = spreads.mean[:-1] - means, contrasts.weight[:, None, None]
    mean, scatter = spreads.mean.copy(), spreads.scatter.copy()
    mean[-1] += (weight * shift**2).sum(axis=0)
    scatter[-1] += ((2 * weight * shift)[:, None] * scatter[:-1]).sum(axis=0)
    scatter[:, -1] += ((2 * weight * shift)[None, :] * scatter[:, :-1]).sum(axis=1)
    return Moments(spreads.runs, mean, scatter)


@np.errstate(invalid="ignore", over="ignore")
def merge(first: Summary | None, second: Summary, contrasts: Contrasts) -> Summary:
    if first is None:
        return second
    spreads = None
    if first.spreads and second.spreads:
        means = first.spreads.merged(second.spreads).mean[:-1]
        spreads = _recentred(first.spreads, means, contrasts).merged(_recentred(second.spreads, means, contrasts))
    return Summary(
        first.nominal.merged(second.nominal),
        first.contrasts.merged(second.contrasts),
        first.differed + second.differed,
        first.tallies + second.tallies,
        spreads,
        first.paths + second.paths,
    )
