"""A group's formulas as functions of arrays, for NumPy and JAX alike.

States are (row, variant, run). Times broadcast against (variant, run).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_rfd.arrays import Array
from gpu_rfd.expressions.tree import TIME, Expression, evaluate
from gpu_rfd.lowering.network import Network


class ArrayFormulas:
    def __init__(self, network: Network, coefficients: Array, xp: Any = np) -> None:
        self.network, self.xp = network, xp
        self.c = coefficients  # (coefficient, variant, run), or with one column for all runs
        self.general = np.array(list(network.laws), dtype=int)

    def values(self, formulas: Sequence[Expression], x: Array, t: Array = None, **slots: Array) -> list[Array]:
        """Each formula as (variant, run)."""
        arrays = {"x": x, "c": self.c, **slots}
        values = evaluate(formulas, lambda leaf: t if leaf is TIME else arrays[leaf.value[0]][leaf.value[1]], self.xp)
        return [self.xp.broadcast_to(self.xp.asarray(value, dtype=x[0].dtype), x[0].shape) for value in values]

    def mass_action(self, x: Array) -> Array:
        network = self.network
        product = self.c[network.rate]
        for rows, offsets in zip(network.factor.T, network.offset.T.astype(x.dtype), strict=True):
            product = product * (x[rows] - offsets[:, None, None] if offsets.any() else x[rows])
        return product

    def with_laws(self, mass_action: Array, laws: list[Array]) -> Array:
        if not laws:
            return mass_action
        if self.xp is not np:
            return mass_action.at[self.general].set(self.xp.stack(laws))
        mass_action[self.general] = laws
        return mass_action

    def propensities(self, x: Array, t: Array) -> Array:
        return self.with_laws(self.mass_action(x), self.values([law.exact for law in self.network.laws.values()], x, t))

    def bounds(self, lower: Array, upper: Array, start: Array, end: Array) -> tuple[Array, Array]:
        ends = [end for law in self.network.laws.values() for end in law.bounds]
        # Rows that are not counts have intervals of no width, so either end serves as their value.
        values = self.values(ends, lower, lower=lower, upper=upper, window=(start, end))
        return self.with_laws(self.mass_action(lower), values[::2]), self.with_laws(
            self.mass_action(upper), values[1::2]
        )
