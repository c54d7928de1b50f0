"""What the main ensemble's standard errors will be like, beyond what a pilot's plain runs can tell."""

from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats


class Aim(NamedTuple):
    """Describes the aim for one parameter. The arrays are (time, observable)."""

    gain: Floats  # by which control variates will divide the variance
    enough: Floats  # a standard error that meets the tolerance, or 0 if none is known
    cost: float = 1  # of the ensemble, as a multiple of one point's plain runs. Only the forecast needs it

    @classmethod
    def plain(cls, shape: tuple[int, int]) -> "Aim":
        return cls(np.ones(shape), np.zeros(shape))

    def for_entries(self, count: int) -> "Aim":
        """The further entries of a pilot, such as variances, are plain."""
        widths = [(0, 0), (0, count - self.gain.shape[1])]
        return Aim(np.pad(self.gain, widths, constant_values=1), np.pad(self.enough, widths))
