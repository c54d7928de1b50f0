"""Moments that merge, so an ensemble is a set of index ranges and memory does not grow with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.model.operators import Array
from gpu_rfd.planning.network import Floats
from gpu_rfd.planning.plan import Contrasts, Plan

ToHost = Callable[[Array], Any]


class Moments(NamedTuple):
    """Of several features at once, each an array of the same shape."""

    runs: int
    mean: Floats  # (feature, ...)
    scatter: Floats  # (feature, feature, ...): sums of products of deviations from the means

    @classmethod
    def of(cls, features: Sequence[Array], to_host: ToHost) -> "Moments":
        """The features are (run, ...), and need only broadcast against each other."""
        # Measuring from the first run keeps a constant feature's mean exact and its scatter at 0.
        deviations = [feature - feature[0] for feature in features]
        offsets = [deviation.mean(axis=0) for deviation in deviations]
        mean = np.array(np.broadcast_arrays(*(to_host(f[0] + o) for f, o in zip(features, offsets, strict=True))))
        scatter = np.empty((len(features), *mean.shape))
        for i, offset in enumerate(offsets):
            deviations[i] -= offset
            for j in range(i + 1):
                scatter[i, j] = scatter[j, i] = to_host((deviations[i] * deviations[j]).sum(axis=0))
        return cls(len(features[0]), mean, scatter)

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


@np.errstate(invalid="ignore", over="ignore")
def summarise(values: Array, tallies: Array, plan: Plan, xp: Any, to_host: ToHost) -> Summary:
    """Reduce values (run, time, observable, variant) where they lie. Only moments go to the host."""
    contrasts, spreads = plan.contrasts, plan.keeps_spreads
    terms = [xp.take(values, xp.asarray(variant), axis=3) for variant in contrasts.variant]
    weights = xp.asarray(contrasts.weight)
    # Weights add up to 0, and subtracting first makes the contrast of equal values exactly 0.
    contrast = sum((terms[k] - terms[0]) * weights[k] for k in range(1, len(terms)))
    squares = sum((term - term.mean(axis=0)) ** 2 * weights[k] for k, term in enumerate(terms)) if spreads else None
    return Summary(
        nominal=Moments.of([values[..., 0]], to_host),
        contrasts=Moments.of([contrast, values[..., :1]], to_host),
        differed=to_host(xp.not_equal(contrast, 0).sum(axis=0)),
        tallies=to_host(tallies.sum(axis=0)),
        spreads=Moments.of([*terms, squares], to_host) if spreads else None,
        paths=(np.array(to_host(values)),) if plan.keeps_paths else (),
    )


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
