"""Means and covariances that merge."""

import itertools
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats


class Moments(NamedTuple):
    """Covers several *features* at once, which are numbers that each run has, as arrays of one shape."""

    runs: int
    mean: Floats  # (feature, ...)
    scatter: Floats  # (feature, feature, ...): sums of products of deviations from the means

    def merged(self, other: "Moments") -> "Moments":
        """Combine two sets of runs, by the pairwise update of Chan, Golub and LeVeque."""
        runs, gap = self.runs + other.runs, other.mean - self.mean
        between = gap[:, None] * gap[None, :] * (self.runs * other.runs / runs)
        return Moments(runs, self.mean + gap * (other.runs / runs), self.scatter + other.scatter + between)

    @property
    def covariance(self) -> Floats:
        """Return it as (feature, feature, ...). A single run has none, so it is NaN."""
        if self.runs < 2:
            return np.full_like(self.scatter, np.nan)
        return self.scatter / (self.runs - 1)

    def stderr(self, *weights: Floats | float) -> Floats:
        """Return the standard error of the mean of a weighted sum of the features."""
        pairs = itertools.product(enumerate(weights), repeat=2)
        scatter = sum(first * second * self.scatter[i, j] for (i, first), (j, second) in pairs)
        return np.asarray(np.sqrt(np.maximum(scatter, 0) / (self.runs - 1 or np.nan) / self.runs))
