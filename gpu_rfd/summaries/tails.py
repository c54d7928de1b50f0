"""Central moments up to the fourth, which tell whether a few runs carry most of a variance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats


class Tails(NamedTuple):
    """The last three are sums over the runs of powers of the deviations from the mean."""

    runs: Floats
    mean: Floats
    second: Floats
    third: Floats
    fourth: Floats

    @classmethod
    def from_powers(cls, runs: Floats, origin: Floats, powers: Sequence[Floats]) -> "Tails":
        """Move the sums of the first four powers of the distances from an origin to the mean."""
        first, second, third, fourth = powers
        shift = first / np.maximum(runs, 1)
        moved = shift * first
        return cls(
            np.broadcast_to(runs, shift.shape),
            origin + shift,
            np.maximum(second - moved, 0),
            third - shift * (3 * second - 2 * moved),
            fourth - shift * (4 * third - shift * (6 * second - 3 * moved)),
        )

    @np.errstate(all="ignore")
    def kurtosis(self) -> Floats:
        """Return 3 for a normal distribution, 1/p if only a share p of the runs deviate, and 0 if none does."""
        return np.nan_to_num(self.runs * (self.fourth / self.second) / self.second, posinf=0)

    def merged(self, other: "Tails") -> "Tails":
        """Combine two sets of runs. Each one's powers are expanded about the common mean."""
        runs = self.runs + other.runs
        mean = self.mean + (other.mean - self.mean) * (other.runs / np.maximum(runs, 1))
        sums = [ours + theirs for ours, theirs in zip(self._about(mean), other._about(mean), strict=True)]
        return Tails(runs, mean, *sums)

    def _about(self, centre: Floats) -> tuple[Floats, Floats, Floats]:
        shift = self.mean - centre
        square = shift * shift
        second = self.second + self.runs * square
        third = self.third + shift * (3 * self.second + self.runs * square)
        fourth = self.fourth + 4 * shift * self.third + square * (6 * self.second + self.runs * square)
        return second, third, fourth


class Paired(NamedTuple):
    """Holds the tails of a plain value and of a controlled one, which is the plain one plus the whole correction."""

    plain: Tails
    controlled: Tails
    cross: Floats  # the sum of the products of their deviations

    @classmethod
    def of(cls, fields: Floats) -> "Paired":
        """Unpack an array whose first axis has all the fields in their order."""
        count = len(Tails._fields)
        return cls(Tails(*fields[:count]), Tails(*fields[count:-1]), fields[-1])

    @property
    def fields(self) -> Floats:
        return np.array([*self.plain, *self.controlled, self.cross])

    def merged(self, other: "Paired") -> "Paired":
        plain, controlled = self.plain.merged(other.plain), self.controlled.merged(other.controlled)
        gaps = (other.plain.mean - self.plain.mean) * (other.controlled.mean - self.controlled.mean)
        between = gaps * self.plain.runs * other.plain.runs / np.maximum(plain.runs, 1)
        return Paired(plain, controlled, self.cross + other.cross + between)
