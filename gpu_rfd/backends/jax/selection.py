"""Selecting and firing a candidate in JAX: unrolled for small networks, from tables for large ones.

Both start from the upper ends of the counts, and the bounds of the laws that are not mass action.
"""

import functools
import itertools

import jax.numpy as jnp

from gpu_rfd.model.operators import Array
from gpu_rfd.planning.array_laws import ArrayLaws


class Unrolled:
    """Only elementwise operations, which XLA fuses. It runs gathers, scans and reductions far slower."""

    def __init__(self, laws: ArrayLaws, upper: Array, law_bounds: list[Array]) -> None:
        self.laws, network = laws, laws.network
        self.formulas = [network.propensity(j) for j in range(len(network.reactions))]
        general = dict(zip(network.laws, law_bounds, strict=True))
        highest = [general[j] if j in general else laws.values([f], upper)[0] for j, f in enumerate(self.formulas)]
        bounds = [functools.reduce(jnp.maximum, each) if len(each) <= 4 else each.max(axis=0) for each in highest]
        *self.cumulative, self.total = itertools.accumulate(bounds)

    def select(self, target: Array, x: Array, t: Array) -> tuple[Array, Array, Array]:
        """The candidate, how far into its share the target lies, and its propensity in each variant."""
        propensity, *others = self.laws.values(self.formulas, x, t)
        candidate, before = jnp.zeros(target.shape, jnp.int32), jnp.zeros_like(target)
        for cumulative in self.cumulative:
            candidate, before = (
                candidate + (cumulative <= target),
                jnp.where(cumulative <= target, cumulative, before),
            )
        for j, other in enumerate(others, start=1):
            propensity = jnp.where(candidate == j, other, propensity)
        return candidate, target - before, propensity

    def fire(self, x: Array, candidate: Array, fires: Array) -> Array:
        change = jnp.asarray(self.laws.network.dense_changes, dtype=x.dtype)
        return jnp.where(fires, x + change.at[:, candidate].get(mode="promise_in_bounds")[:, None], x)


class Tabled:
    def __init__(self, laws: ArrayLaws, upper: Array, law_bounds: list[Array]) -> None:
        self.laws = laws
        self.cumulative = jnp.cumsum(laws.with_laws(laws.mass_action(upper), law_bounds).max(axis=1), axis=0)
        self.total = self.cumulative[-1]

    def select(self, target: Array, x: Array, t: Array) -> tuple[Array, Array, Array]:
        passed = self.cumulative[:-1] <= target
        candidate, before = (
            passed.sum(axis=0, dtype=jnp.int32),
            jnp.where(passed, self.cumulative[:-1], 0).max(axis=0),
        )
        propensity = jnp.take_along_axis(self.laws.propensities(x, t), candidate[None, None], axis=0)[0]
        return candidate, target - before, propensity

    def fire(self, x: Array, candidate: Array, fires: Array) -> Array:
        network = self.laws.network
        rows, change = (
            jnp.asarray(network.changed)[candidate],
            jnp.asarray(network.change, dtype=x.dtype)[candidate],
        )
        return x.at[rows, :, jnp.arange(len(candidate))[:, None]].add(change[:, :, None] * fires.T[:, None])
