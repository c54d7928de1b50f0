"""What a back end records of the state at each output time."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats, Positions
from gpu_rfd.lowering.network import Ragged
from gpu_rfd.lowering.sums import Terms


class Readouts(NamedTuple):
    """Holds weighted sums of rows.

    Any other observable is computed from these afterwards, so it needs no new kernel.
    """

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

    def after_rows(self, rows: int) -> tuple["Readouts", Positions]:
        """Return each of the first rows by itself, and then those of these that are something else.

        Also where these lie.
        """
        positions: dict[tuple[tuple[int, float], ...], int] = {((row, 1.0),): row for row in range(rows)}
        terms = list(zip(self.rows.entries.tolist(), self.weights.tolist(), strict=True))
        sums = [tuple(terms[start:stop]) for start, stop in itertools.pairwise(self.rows.starts)]
        places = [positions.setdefault(each, len(positions)) for each in sums]
        return Readouts.summing([list(each) for each in positions]), np.array(places, np.intp)

    def of(self, x: Floats) -> Floats:
        """Turn states (row, variant, run) into (readout, variant, run)."""
        if not self.size:
            return x[:0].astype(float)
        terms = self.weights[:, None, None] * x[self.rows.entries]
        return np.add.reduceat(terms, self.rows.starts[:-1])
