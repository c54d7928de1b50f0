"""The sums over runs for the bins of a distribution. Each bin's indicator is an observable like any other."""

from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.summaries.summed import Summed

FOLDS = 16  # independent parts of the ensemble, whose products have none of the bias that squares have


class BinSums(NamedTuple):
    """Run i is in fold i mod FOLDS."""

    runs: int
    folds: Floats  # (fold, time, bin, column): the nominal variant's counts, and then the sums of the contrasts
    squares: Floats  # (time, bin, contrast), as are the others
    at_nominal: Floats  # the sum over the runs whose nominal variant is in the bin
    differed: Floats  # the runs in which the contrast is not 0

    @classmethod
    def of(cls, summed: Summed) -> "BinSums":
        sums = summed.totals.bins[:, :, 0].swapaxes(2, 3)  # (fold, time, bin, column, 4), for the one observable
        return cls(summed.runs, sums[..., 0].copy(), *np.moveaxis(sums.sum(axis=0)[..., 1:, 1:], -1, 0))

    @property
    def share(self) -> Floats:
        """Return the mean of the nominal indicator, as (time, bin, 1)."""
        return np.asarray(self.folds[..., :1].sum(axis=0) / self.runs)

    @property
    def share_scatter(self) -> Floats:
        return self.runs * self.share * (1 - self.share)
