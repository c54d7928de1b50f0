"""What a pilot says of the estimates that the chosen steps will give."""

from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.steps.aims import Aim
from gpu_rfd.steps.ladder import Evidence
from gpu_rfd.steps.rule import Verdict, gaps_of, large_differences, without_noise

_ROUNDING = 1e-9  # of an estimate; a smaller gap is no truncation error


class Trust(NamedTuple):
    """Arrays are (time, observable, ...). A checkpoint stores them under these names."""

    bias: Floats  # the truncation error; NaN where nothing is known
    bias_stderr: Floats
    is_rough: Flags  # no step is small enough, as at a jump or a kink
    steady_value: Floats  # of entries without noise, extrapolated to a step of 0; elsewhere NaN
    steady_error: Floats
    # These two are the estimate in one run, times the product of the derivative's steps.
    large: Floats  # in a run with a rare, large difference; 0 if none was seen
    widest: Floats  # its root mean square at the rung where that is largest
    likely_bias: Floats  # its size, with what the pilot's noise may hide, or 0 if nothing is known
    enough: Floats  # the standard error that the step was chosen for in a search for precision, or else 0
    scale: Floats  # the highest rung but one, which stands for the size of a parameter near 0; or else 0

    @classmethod
    def unknown(cls, shape: tuple[int, ...]) -> "Trust":
        return cls._make(np.full(shape, fill) for fill in (np.nan, np.nan, False, np.nan, np.nan, *[0.0] * 5))

    @classmethod
    def exact(cls, shape: tuple[int, ...]) -> "Trust":
        """Return the trust in a step of one whole unit, which has no truncation error by definition."""
        return cls.unknown(shape)._replace(bias=np.zeros(shape), bias_stderr=np.zeros(shape))


@np.errstate(all="ignore")
def trust_in(size: float, evidence: Evidence, verdict: Verdict, aim: Aim) -> Trust:
    """Each entry's bias is scaled from its highest trusted gap, which has the least noise."""
    readings, gaps, power = evidence.readings, gaps_of(evidence), evidence.accuracy

    def share_of_gap(size: float, rung_size: Floats) -> Floats:
        return np.asarray(max(0, size**power - evidence.unit**power) / rung_size**power / (evidence.ratio**power - 1))

    share = share_of_gap(size, evidence.sizes[verdict.rung])
    gap, gap_stderr = (np.take_along_axis(array, verdict.rung[None], axis=0)[0] for array in gaps[:2])
    is_rough = (verdict.needs_lower | verdict.is_kinked) & (evidence.unit == 0)

    # The bias at the lowest rung is taken off. What is left is of the next order, so about its square over the value.
    lowest_gap = np.where(np.abs(gaps.value[0]) > _ROUNDING * np.abs(readings.value[0]), gaps.value[0], 0)
    correction = lowest_gap * share_of_gap(evidence.sizes[0], evidence.sizes[0])
    error = np.abs(correction) * np.fmin(np.abs(lowest_gap / readings.value[0]), 1)
    is_settled = readings.is_steady.all(axis=0) & ~verdict.needs_lower

    rung_below = max(0, int(np.searchsorted(evidence.sizes, 1.001 * size)) - 1)
    # The lower gaps may show too little by chance, where the highest one leaves no doubt.
    shown_bias = without_noise(gap * share, 2 * gap_stderr * share)
    likely_bias = np.fmax(verdict.unit_bias * max(0, size**power - evidence.unit**power), shown_bias)
    if evidence.may_kink:  # a kink within the step, too slight for the pilot to see, has a bias of the first order
        likely_bias *= np.maximum(evidence.sizes[verdict.rung] / size, 1) ** (power - 1)
    root_mean_square = np.sqrt(readings.variance + readings.value**2) * evidence.divisors
    return Trust(
        bias=gap * share,
        bias_stderr=gap_stderr * share,
        is_rough=is_rough,
        steady_value=np.where(is_settled, readings.value[0] - correction, np.nan),
        steady_error=np.where(is_settled, error, np.nan),
        large=large_differences(evidence)[rung_below],
        widest=np.nan_to_num(root_mean_square.max(axis=0)),
        likely_bias=np.nan_to_num(likely_bias, posinf=0),
        enough=aim.for_entries(gap.shape[1]).enough,
        scale=np.full(gap.shape, evidence.sizes[-2]),
    )
