"""What a back end records of the state at each output time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.lowering.network import Ragged
from gpu_rfd.lowering.sums import Terms


class Readouts(NamedTuple):
    """Weighted sums of rows. Any other observable is computed from these afterwards, so it needs no new kernel."""

    rows: Ragged  # of each readout
    weights: Floats  # one for each of `rows.entries`

    @classmethod
    def summing(cls, sums: Sequence[Terms]) -> "Readouts":
        rows = Ragged.of([[row for row, _ in terms] for terms in sums])
        weights = np.array([weight for terms in sums for _, weight in terms], dtype=float)
        return cls(rows, weights)

    @property
    def size(self) -> int:
        return len(self.rows.starts) - 1

    def of(self, x: Floats) -> Floats:
        """From states (row, variant, run) to (readout, variant, run)."""
        if not self.size:
            return x[:0].astype(float)
        terms = self.weights[:, None, None] * x[self.rows.entries]
        return np.add.reduceat(terms, self.rows.starts[:-1])
