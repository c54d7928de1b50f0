"""The Poisson quantile, by which variants with different means turn one uniform number into similar counts."""

import numpy as np

from cpu_reference.limits import LARGE_MEAN
from cpu_reference.network import Flags, Floats

# Acklam's rational approximations, from the highest power down.
_CENTRE = (
    (
        -39.69683028665376,
        220.9460984245205,
        -275.9285104469687,
        138.357751867269,
        -30.66479806614716,
        2.506628277459239,
    ),
    (-54.47609879822406, 161.5858368580409, -155.6989798598866, 66.80131188771972, -13.28068155288572, 1),
)
_TAIL = (
    (
        -0.007784894002430293,
        -0.3223964580411365,
        -2.400758277161838,
        -2.549732539343734,
        4.374664141464968,
        2.938163982698783,
    ),
    (0.007784695709041462, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1),
)
_TAIL_SHARE = 0.02425
_MOST_TERMS = 64  # rounding may keep a sum below a uniform that is next to 1


def normal_quantile(u: Floats) -> Floats:
    """Return the normal quantile for u in (0, 1), to about nine digits."""
    centred, tail = u - 0.5, np.minimum(u, 1 - u)
    in_centre = centred * np.divide(*(np.polyval(terms, centred * centred) for terms in _CENTRE))
    in_left_tail = np.divide(*(np.polyval(terms, np.sqrt(-2 * np.log(tail))) for terms in _TAIL))
    return np.where(tail >= _TAIL_SHARE, in_centre, np.where(centred < 0, in_left_tail, -in_left_tail))


@np.errstate(all="ignore")
def poisson_quantile(u: Floats, mean: Floats, is_smooth: Flags | bool = False) -> Floats:
    """A small mean has its probabilities summed. A large one has the expansion of Giles (ACM TOMS 42, 2016).

    That is off by one for about one u in 2,000 at the least mean, and for ever fewer as the mean grows. With
    `is_smooth` it is not rounded, and keeps its mean.
    """
    z, root = normal_quantile(u), np.sqrt(mean)
    square = z * z
    skew, of_root = 1 / 3 + square * (1 / 6), z * (-1 / 36 - square * (1 / 72))
    of_mean = -8 / 405 + square * (7 / 810 + square * (1 / 270))
    expansion = mean + (root * z + (skew + (of_root * root + of_mean) * (1 / mean)))
    large = np.maximum(np.where(is_smooth, expansion - 0.5, np.floor(expansion)), 0)
    return np.where(mean < LARGE_MEAN, _summed(u, np.where(mean < LARGE_MEAN, mean, 0)), large)


def _summed(u: Floats, mean: Floats) -> Floats:
    total = probability = np.exp(-mean)
    count = np.zeros(np.broadcast(u, mean).shape)
    for k in range(1, _MOST_TERMS):
        if not (total < u).any():
            break
        count += total < u
        probability = probability * (mean * (1 / k))
        total = total + probability
    return count
