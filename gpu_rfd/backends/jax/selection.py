"""Selecting and firing a candidate in JAX: unrolled for small networks, from tables for large ones.

Both start from the upper ends of the counts, and the bounds of the laws that are not mass action.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gpu_rfd.arrays import Array
from gpu_rfd.lowering.array_formulas import ArrayFormulas

_SUMMABLE_BITS = 22  # of a float's 24, which leaves room for what rounding up adds to the sum
_TOTAL_BITS = 12  # so that its product with 12 random bits is exact


class Target(NamedTuple):
    """This is a uniform draw times the total bound, as in `kernels/shared/target.hpp`."""

    high: Array
    low: Array  # further bits, in single precision

    def passes(self, cumulative: Array) -> Array:
        if cumulative.dtype == jnp.float32:
            return self.high - cumulative >= -self.low
        return cumulative <= self.high

    def beyond(self, cumulative: Array) -> Array:
        return self.high - cumulative + self.low


def _up_to_bits(value: Array, reference: Array, bits: int) -> Array:
    """In single precision, round up to a multiple of the `bits`-th bit of the reference."""
    if value.dtype != jnp.float32:
        return value
    power = lax.bitcast_convert_type(lax.bitcast_convert_type(reference, jnp.uint32) >> 23 << 23, jnp.float32)
    grain = power * 2.0 ** (1 - bits)
    return jnp.where((grain > 0) & (grain < jnp.inf), jnp.ceil(value / grain) * grain, value)


def _summable(bound: Array, total: Array) -> Array:
    """Round the bounds up, so that running sums are exact and leave room for every bound."""
    return _up_to_bits(bound, total, _SUMMABLE_BITS)


def _highest(table: Array) -> Array:
    """Return the largest over the variants of an array (variant, run).

    A few maxima fuse with what comes before, and a reduction does not.
    """
    if len(table) <= 4:
        return functools.reduce(jnp.maximum, table)
    return table.max(axis=0)


class Unrolled:
    """Uses only elementwise operations, which XLA fuses. It runs gathers, scans and reductions far slower."""

    def __init__(self, formulas: ArrayFormulas, upper: Array, law_bounds: list[Array]) -> None:
        self.formulas, network = formulas, formulas.network
        self.propensities = [network.propensity(j) for j in range(len(network.reactions))]
        of_laws, bounds = dict(zip(network.laws, law_bounds, strict=True)), []
        for j, propensity in enumerate(self.propensities):
            bounds.append(_highest(of_laws[j] if j in of_laws else formulas.values([propensity], upper)[0]))
        rough_total = sum(bounds)
        *self.cumulative, total = itertools.accumulate(_summable(bound, rough_total) for bound in bounds)
        self.total = _up_to_bits(total, total, _TOTAL_BITS)

    def select(self, target: Target, x: Array, t: Array) -> tuple[Array, Array, Array]:
        """Return the candidate (run,), how far into its share the target lies, and its propensity (variant, run)."""
        propensity, *others = self.formulas.values(self.propensities, x, t)
        candidate, before = jnp.zeros(self.total.shape, jnp.int32), jnp.zeros_like(self.total)
        for cumulative in self.cumulative:
            passed = target.passes(cumulative)
            candidate, before = candidate + passed, jnp.where(passed, cumulative, before)
        for j, other in enumerate(others, start=1):
            propensity = jnp.where(candidate == j, other, propensity)
        return candidate, target.beyond(before), propensity

    def fire(self, x: Array, candidate: Array, fires: Array) -> Array:
        """Return the states after the candidate has fired, in the variants where `fires` (variant, run) holds."""
        stoichiometry = jnp.asarray(self.formulas.network.stoichiometry_matrix, dtype=x.dtype)
        change = stoichiometry.at[:, candidate].get(mode="promise_in_bounds")
        return jnp.where(fires, x + change[:, None], x)


class Tabled:
    """Does the same with arrays over the reactions, so that the program does not grow with the network."""

    def __init__(self, formulas: ArrayFormulas, upper: Array, law_bounds: list[Array]) -> None:
        self.formulas = formulas
        bounds = formulas.with_laws(formulas.mass_action(upper), law_bounds).max(axis=1)
        self.cumulative = jnp.cumsum(_summable(bounds, bounds.sum(axis=0)), axis=0)
        self.total = _up_to_bits(self.cumulative[-1], self.cumulative[-1], _TOTAL_BITS)

    def select(self, target: Target, x: Array, t: Array) -> tuple[Array, Array, Array]:
        passed = target.passes(self.cumulative[:-1])
        candidate = passed.sum(axis=0, dtype=jnp.int32)
        before = jnp.where(passed, self.cumulative[:-1], 0).max(axis=0)
        propensity = jnp.take_along_axis(self.formulas.propensities(x, t), candidate[None, None], axis=0)[0]
        return candidate, target.beyond(before), propensity

    def fire(self, x: Array, candidate: Array, fires: Array) -> Array:
        network, runs = self.formulas.network, jnp.arange(len(candidate))
        rows = jnp.asarray(network.changed_rows)[candidate]
        change = jnp.asarray(network.stoichiometry, dtype=x.dtype)[candidate]
        return x.at[rows, :, runs[:, None]].add(change[:, :, None] * fires.T[:, None])
