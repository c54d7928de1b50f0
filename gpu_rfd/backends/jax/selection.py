"""Selecting and firing a candidate in JAX: unrolled for small networks, from tables for large ones.

Both start from the upper ends of the counts, and the bounds of the laws that are not mass action.
"""

import functools
import itertools

import jax.numpy as jnp
from jax import lax

from gpu_rfd.arrays import Array
from gpu_rfd.lowering.array_formulas import ArrayFormulas

Target = tuple[Array, Array]  # a draw times the total, and in single precision its lower bits; see `kernels/target.hpp`


def _up_to_bits(value: Array, reference: Array, bits: int) -> Array:
    """In single precision, round up to a multiple of the `bits`-th bit of the reference."""
    if value.dtype != jnp.float32:
        return value
    power = lax.bitcast_convert_type(lax.bitcast_convert_type(reference, jnp.uint32) >> 23 << 23, jnp.float32)
    grain = power * 2.0 ** (1 - bits)
    return jnp.where((grain > 0) & (grain < jnp.inf), jnp.ceil(value / grain) * grain, value)


def _summable(bound: Array, total: Array) -> Array:
    """So that running sums are exact, and leave room for every bound."""
    return _up_to_bits(bound, total, 22)


def _reaches(target: Target, cumulative: Array) -> Array:
    return target[0] - cumulative >= -target[1] if cumulative.dtype == jnp.float32 else cumulative <= target[0]


class Unrolled:
    """Only elementwise operations, which XLA fuses. It runs gathers, scans and reductions far slower."""

    def __init__(self, laws: ArrayFormulas, upper: Array, law_bounds: list[Array]) -> None:
        self.laws, network = laws, laws.network
        self.formulas = [network.propensity(j) for j in range(len(network.reactions))]
        general = dict(zip(network.laws, law_bounds, strict=True))
        highest = [general[j] if j in general else laws.values([f], upper)[0] for j, f in enumerate(self.formulas)]
        bounds = [functools.reduce(jnp.maximum, each) if len(each) <= 4 else each.max(axis=0) for each in highest]
        rough = sum(bounds)
        *self.cumulative, total = itertools.accumulate(_summable(bound, rough) for bound in bounds)
        self.total = _up_to_bits(total, total, 12)

    def select(self, target: Target, x: Array, t: Array) -> tuple[Array, Array, Array]:
        """The candidate, how far into its share the target lies, and its propensity in each variant."""
        propensity, *others = self.laws.values(self.formulas, x, t)
        candidate, before = jnp.zeros(self.total.shape, jnp.int32), jnp.zeros_like(self.total)
        for cumulative in self.cumulative:
            passed = _reaches(target, cumulative)
            candidate, before = candidate + passed, jnp.where(passed, cumulative, before)
        for j, other in enumerate(others, start=1):
            propensity = jnp.where(candidate == j, other, propensity)
        return candidate, target[0] - before + target[1], propensity

    def fire(self, x: Array, candidate: Array, fires: Array) -> Array:
        change = jnp.asarray(self.laws.network.stoichiometry_matrix, dtype=x.dtype)
        return jnp.where(fires, x + change.at[:, candidate].get(mode="promise_in_bounds")[:, None], x)


class Tabled:
    def __init__(self, laws: ArrayFormulas, upper: Array, law_bounds: list[Array]) -> None:
        self.laws = laws
        bounds = laws.with_laws(laws.mass_action(upper), law_bounds).max(axis=1)
        self.cumulative = jnp.cumsum(_summable(bounds, bounds.sum(axis=0)), axis=0)
        self.total = _up_to_bits(self.cumulative[-1], self.cumulative[-1], 12)

    def select(self, target: Target, x: Array, t: Array) -> tuple[Array, Array, Array]:
        passed = _reaches(target, self.cumulative[:-1])
        candidate, before = (
            passed.sum(axis=0, dtype=jnp.int32),
            jnp.where(passed, self.cumulative[:-1], 0).max(axis=0),
        )
        propensity = jnp.take_along_axis(self.laws.propensities(x, t), candidate[None, None], axis=0)[0]
        return candidate, target[0] - before + target[1], propensity

    def fire(self, x: Array, candidate: Array, fires: Array) -> Array:
        network = self.laws.network
        rows, change = (
            jnp.asarray(network.changed_rows)[candidate],
            jnp.asarray(network.stoichiometry, dtype=x.dtype)[candidate],
        )
        return x.at[rows, :, jnp.arange(len(candidate))[:, None]].add(change[:, :, None] * fires.T[:, None])
