"""The namespace in which formulas are traced: `jax.numpy`, and the draws of `kernels/shared/draws.hpp`."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri

from gpu_rfd import limits
from gpu_rfd.arrays import Array
from gpu_rfd.backends.jax.random import hashed as hashed
from gpu_rfd.expressions.distributions import is_valid


def __getattr__(name: str) -> Any:
    return getattr(jnp, name)


def _if_valid(value: Array, name: str, *operands: Array) -> Array:
    return jnp.where(is_valid(name, operands[:-2], *operands[-2:]), value, jnp.nan)


def uniform(u: Array, a: Array, b: Array, *ends: Array) -> Array:
    return _if_valid(a + (b - a) * u, "uniform", a, b, *ends)


def bernoulli(u: Array, p: Array, *ends: Array) -> Array:
    return _if_valid(jnp.where(u > 1 - p, 1.0, 0.0), "bernoulli", p, *ends)


def exponential(u: Array, rate: Array, lowest: Array, highest: Array) -> Array:
    start = jnp.maximum(lowest, 0)
    value = start - jnp.log1p(u * jnp.expm1(-rate * (highest - start))) / rate
    return _if_valid(jnp.minimum(value, highest), "exponential", rate, start, highest)


def normal(u: Array, mean: Array, sd: Array, lowest: Array, highest: Array) -> Array:
    sign = jnp.where(lowest > mean, -1.0, 1.0)  # the left tail is the exact one
    a, b = (ndtr(sign * (end - mean) / sd) for end in (lowest, highest))
    value = jnp.where(a != b, jnp.clip(mean + sign * sd * ndtri(a + u * (b - a)), lowest, highest), jnp.nan)
    value = jnp.where(
        (sd == 0) & (lowest <= mean) & (mean <= highest), mean, jnp.where(lowest == highest, lowest, value)
    )
    return _if_valid(value, "normal", mean, sd, lowest, highest)


def lognormal(u: Array, mean: Array, sd: Array, lowest: Array, highest: Array) -> Array:
    return jnp.clip(jnp.exp(normal(u, mean, sd, jnp.log(jnp.maximum(lowest, 0)), jnp.log(highest))), lowest, highest)


def _counted(u: Array, a: Array, b: Array, mode: Array, lowest: Array, highest: Array) -> Array:
    u, a, b, mode, lowest, highest = jnp.broadcast_arrays(
        u, a, b, mode, jnp.ceil(jnp.maximum(lowest, 0)), jnp.floor(highest)
    )
    mode = jnp.where(
        (lowest <= highest) & (a / (1 + b) ** 2 <= limits.DRAWN_VARIANCE), jnp.clip(mode, lowest, highest), jnp.nan
    )
    Walk = tuple[Array, Array, Array]  # noqa: N806

    def walked(start: Walk, direction: int, goes_on: Any) -> Walk:
        def step(walk: Walk) -> Walk:
            k, weight, total = walk
            weight *= (a - b * k) / (k + 1) if direction > 0 else k / (a - b * (k - 1))
            moves = goes_on(*walk)
            return k + direction * moves, jnp.where(moves, weight, walk[1]), total + jnp.where(moves, weight, 0)

        return lax.while_loop(lambda walk: goes_on(*walk).any(), step, start)

    one = jnp.ones_like(u)
    first, least, below = walked((mode, one, one), -1, lambda k, weight, _: (k > lowest) & (weight > 1e-18))
    last, _, whole = walked((mode, one, below), 1, lambda k, weight, _: (k < highest) & (weight > 1e-18))
    return walked((first, least, least), 1, lambda k, _, total: (k < last) & (total < u * whole))[0]


def poisson(u: Array, rate: Array, lowest: Array, highest: Array) -> Array:
    rate = _if_valid(rate, "poisson", rate, lowest, highest)
    return _counted(u, rate, 0.0, jnp.floor(rate), lowest, jnp.where(rate == 0, jnp.minimum(highest, 0), highest))


def binomial(u: Array, trials: Array, p: Array, lowest: Array, highest: Array) -> Array:
    n, odds = (
        _if_valid(jnp.round(trials), "binomial", trials, p, lowest, highest),
        jnp.where(p == 1, 0, p / (1 - p + (p == 1))),
    )
    lowest, highest = jnp.maximum(lowest, n * (p == 1)), jnp.minimum(highest, n * (p > 0))
    return _counted(u, n * odds, odds, jnp.floor((n + 1) * p), lowest, highest)
