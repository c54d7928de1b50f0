"""What a plan's estimates must allow for, if its runs leap."""

from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Flags, Floats


class Bias(NamedTuple):
    """Describes the bias of some estimates. Each array is (time, observable, contrast), after any point."""

    value: Floats
    stderr: Floats
    margin: Floats  # what a standard error must hold, however many runs there are
    doubt: Floats  # what the noise of the twins may hide, where they show no bias
    most_doubt: Floats  # times the estimate's noise. For more, the rule that chose the leaps has to vouch
    tolerated: Floats  # the size up to which it is not worth a flag
    is_unknown: Flags  # the observable is a step in counts that are biased, or depends on a saturated count

    @classmethod
    def unknown(cls, shape: tuple[int, ...]) -> "Bias":
        nothing, zeros = np.full(shape, np.nan), np.zeros(shape)
        return cls(nothing, nothing, zeros, np.full(shape, np.inf), zeros, zeros, np.ones(shape, bool))


class LeapBias(NamedTuple):
    """With an exact method, all are None."""

    of_means: Bias | None = None  # as a single contrast
    of_contrasts: Bias | None = None
    of_variances: Bias | None = None  # the contrasts of the variants' variances
