"""The noise of a measurement: how likely a value is, given the arguments of its distribution.

`xp` is NumPy, or any library like it. The arguments broadcast, and where they are invalid a density may be NaN.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

_SHIFT = 8  # from which five terms of Stirling's series are good to 1e-12
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_LOG_ROOT_TAU = math.log(math.tau) / 2
_FREEDOM = 4  # of the heavy tails


class Noise(NamedTuple):
    """Holds two functions of (xp, *arguments). The density takes the measured value before the arguments."""

    log_density: Callable[..., Any]
    moments: Callable[..., tuple[Any, Any]]  # the mean and the variance


def log_gamma(xp: Any, x: Any) -> Any:
    """Return the logarithm of the gamma function, for x above 0."""
    product, series, far = x, 0.0, x + _SHIFT
    for step in range(1, _SHIFT):
        product = product * (x + step)
    for coefficient in _STIRLING:
        series = series / (far * far) + coefficient
    return (far - 0.5) * xp.log(far) - far + _LOG_ROOT_TAU + series / far - xp.log(product)


def _log_power(xp: Any, base: Any, exponent: Any) -> Any:
    """Return the logarithm of a power, in which 0 to the power of 0 is 1."""
    return xp.where(exponent == 0, 0.0, exponent * xp.log(base))


def _exact(xp: Any, value: Any, count: Any) -> Any:
    return xp.where(xp.absolute(value - count) < 1e-6, 0.0, -math.inf)


def _poisson(xp: Any, value: Any, mean: Any) -> Any:
    return _log_power(xp, mean, value) - mean - log_gamma(xp, value + 1)


def _binomial(xp: Any, value: Any, trials: Any, chance: Any) -> Any:
    missed = xp.rint(trials) - value
    ways = log_gamma(xp, value + missed + 1) - log_gamma(xp, missed + 1) - log_gamma(xp, value + 1)
    return xp.where(missed < 0, -math.inf, ways + _log_power(xp, chance, value) + _log_power(xp, 1 - chance, missed))


def _negative_binomial(xp: Any, value: Any, mean: Any, size: Any) -> Any:
    ways = log_gamma(xp, value + size) - log_gamma(xp, size) - log_gamma(xp, value + 1)
    return ways + _log_power(xp, mean / (mean + size), value) - size * xp.log1p(mean / size)


def _normal(xp: Any, value: Any, mean: Any, sd: Any) -> Any:
    distance = (value - mean) / sd
    return -distance * distance / 2 - xp.log(sd) - _LOG_ROOT_TAU


def _lognormal(xp: Any, value: Any, mean: Any, sd: Any) -> Any:
    return _normal(xp, xp.log(value), mean, sd) - xp.log(value)


def _lognormal_moments(xp: Any, mean: Any, sd: Any) -> tuple[Any, Any]:
    average = xp.exp(mean + sd * sd / 2)
    return average, average * average * xp.expm1(sd * sd)


NOISES = {
    "exact": Noise(_exact, lambda xp, count: (count, 0 * count)),
    "poisson": Noise(_poisson, lambda xp, mean: (mean, mean)),
    "binomial": Noise(_binomial, lambda xp, n, p: (n * p, n * p * (1 - p))),
    "negative_binomial": Noise(_negative_binomial, lambda xp, mean, size: (mean, mean + mean * mean / size)),
    "normal": Noise(_normal, lambda xp, mean, sd: (mean, sd * sd)),
    "lognormal": Noise(_lognormal, _lognormal_moments),
}


def heavy_tailed(xp: Any, value: Any, mean: Any, variance: Any) -> Any:
    """Return Student's log density without its constant. No value is impossible with it, however far off."""
    return -(_FREEDOM + 1) / 2 * xp.log1p((value - mean) ** 2 / (_FREEDOM * variance)) - xp.log(variance) / 2
