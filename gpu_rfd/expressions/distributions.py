"""The distributions of SBML's `distrib`, the geometric and the negative binomial, as quantile functions in NumPy.

A draw is a node whose operands are a uniform number, the distribution's own arguments, and the two ends of its
truncation. Variants that invert the same uniform stay coupled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats

_MANY = 100  # draws


class Argument(NamedTuple):
    """Describes an argument of a distribution, with the words that an error uses for it."""

    name: str
    requirement: str
    allows: Callable[[Any], Any]  # in any array library


def _any(name: str) -> Argument:
    return Argument(name, "finite", lambda x: abs(x) < np.inf)


def _not_negative(name: str) -> Argument:
    return Argument(name, "finite, and 0 or more", lambda x: (x >= 0) & (x < np.inf))


def _positive(name: str) -> Argument:
    return Argument(name, "finite and positive", lambda x: (x > 0) & (x < np.inf))


_PROBABILITY = Argument("probability", "from 0 to 1", lambda p: (p >= 0) & (p <= 1))
# A count that went through a concentration may be off by a rounding.
_TRIALS = Argument("number of trials", "a whole number, 0 or more", lambda n: abs(n - (n + 0.5) // 1) <= 1e-12 * n)
_SD, _LOCATION, _SCALE = _not_negative("standard deviation"), _any("location"), _not_negative("scale")


class Distribution(NamedTuple):
    """Holds what the rest of the product needs to know of one. SciPy computes it."""

    arguments: tuple[Argument, ...]
    scipy_name: str
    # From the arguments to SciPy's shapes, location and scale.
    standardised: Callable[..., tuple[tuple[Any, ...], Any, Any]]
    is_whole: bool = False
    is_signed: bool = False
    has_truncation: bool = True
    works_in_events: bool = False  # and in bursts and delays, where the kernels must invert it


DISTRIBUTIONS = {
    "uniform": Distribution(
        (_any("minimum"), _any("maximum")),
        "uniform",
        lambda a, b: ((), a, b - a),
        is_signed=True,
        has_truncation=False,
        works_in_events=True,
    ),
    "normal": Distribution(
        (_any("mean"), _SD), "norm", lambda mean, sd: ((), mean, sd), is_signed=True, works_in_events=True
    ),
    "lognormal": Distribution(
        (_any("mean"), _SD),
        "lognorm",
        lambda mean, sd: ((np.maximum(sd, 1e-300),), 0, np.exp(mean)),
        works_in_events=True,
    ),
    "exponential": Distribution((_positive("rate"),), "expon", lambda rate: ((), 0, 1 / rate), works_in_events=True),
    "bernoulli": Distribution(
        (_PROBABILITY,), "binom", lambda p: ((1, p), 0, 1), is_whole=True, has_truncation=False, works_in_events=True
    ),
    "binomial": Distribution(
        (_TRIALS, _PROBABILITY), "binom", lambda n, p: ((np.round(n), p), 0, 1), is_whole=True, works_in_events=True
    ),
    "poisson": Distribution(
        (_not_negative("rate"),), "poisson", lambda rate: ((rate,), 0, 1), is_whole=True, works_in_events=True
    ),
    "geometric": Distribution(
        (_not_negative("mean"),),
        "nbinom",
        lambda mean: ((1, 1 / (1 + mean)), 0, 1),
        is_whole=True,
        has_truncation=False,
        works_in_events=True,
    ),
    "negative_binomial": Distribution(  # whose variance is mean + mean²/size
        (_not_negative("mean"), _positive("size")),
        "nbinom",
        lambda mean, size: ((size, size / (size + mean)), 0, 1),
        is_whole=True,
        has_truncation=False,
    ),
    "cauchy": Distribution((_LOCATION, _SCALE), "cauchy", lambda at, scale: ((), at, scale), is_signed=True),
    "laplace": Distribution((_LOCATION, _SCALE), "laplace", lambda at, scale: ((), at, scale), is_signed=True),
    "chisquare": Distribution((_positive("degrees of freedom"),), "chi2", lambda degrees: ((degrees,), 0, 1)),
    "gamma": Distribution(
        (_positive("shape"), _SCALE), "gamma", lambda shape, scale: ((shape,), 0, scale), works_in_events=True
    ),
    "rayleigh": Distribution((_SCALE,), "rayleigh", lambda scale: ((), 0, scale)),
}


def is_valid(name: str, arguments: tuple[Any, ...], lowest: Any, highest: Any) -> Any:
    """Say whether a distribution's arguments and the ends of its truncation are in range, in any array library."""
    valid = lowest <= highest
    for argument, value in zip(DISTRIBUTIONS[name].arguments, arguments, strict=True):
        valid = valid & argument.allows(value)
    if name == "uniform":
        valid = valid & (arguments[0] <= arguments[1])
    return valid


def _inverted(family: Any, u: Floats, shapes: tuple[Any, ...], is_whole: bool) -> Any:
    """SciPy searches for each whole quantile by itself. Many of one distribution are far sooner found in a table."""
    if is_whole and u.size > _MANY and all(np.size(shape) == 1 for shape in shapes):
        shapes = tuple(np.ravel(shape)[0] for shape in shapes)
        least, most = family.ppf([u.min(), u.max()], *shapes)
        if most - least < u.size:
            return least + np.searchsorted(family.cdf(np.arange(least, most), *shapes), u)
    return family.ppf(u, *shapes)


@np.errstate(all="ignore")
def quantile(name: str, *operands: Any) -> Floats:
    """Return the quantile for the operands (uniform, *arguments, lowest, highest), which broadcast.

    Both ends are included.

    It is NaN where an argument is invalid, or where the truncation leaves nothing.
    """
    from scipy import stats

    u, *arguments, lowest, highest = (np.asarray(operand, dtype=float) for operand in operands)
    distribution = DISTRIBUTIONS[name]
    family = getattr(stats, distribution.scipy_name)
    shapes, location, scale = distribution.standardised(*arguments)
    valid = is_valid(name, tuple(arguments), lowest, highest)
    if np.isneginf(lowest).all() and np.isposinf(highest).all():
        return np.where(valid, location + scale * _inverted(family, u, shapes, distribution.is_whole), np.nan)

    excluded = lowest  # the greatest value whose probability is cut off
    if distribution.is_whole:
        lowest, highest = np.ceil(lowest), np.floor(highest)
        excluded = lowest - 1
    ends = [(end - location) / scale for end in (excluded, highest)]
    below_start, below_end = (family.cdf(end, *shapes) for end in ends)
    above_start, above_end = (family.sf(end, *shapes) for end in ends)
    # Far to the right, the distribution function is 1 to the last bit, but its complement is still exact.
    from_left = family.ppf(below_start + u * (below_end - below_start), *shapes)
    from_right = family.isf(above_start + u * (above_end - above_start), *shapes)
    value = np.clip(location + scale * np.where(below_start > 0.5, from_right, from_left), lowest, highest)
    value = np.where((below_end > below_start) | (above_start > above_end), value, np.nan)

    if not distribution.is_whole:
        value = np.where(lowest == highest, lowest, value)
    is_certain = (scale == 0) & (lowest <= location) & (location <= highest)
    return np.where(valid, np.where(is_certain, location, value), np.nan)
