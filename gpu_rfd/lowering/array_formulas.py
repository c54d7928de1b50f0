"""A network's formulas as functions of arrays, for NumPy and JAX alike.

States are (row, variant, run). Times broadcast against (variant, run).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_rfd.arrays import Array
from gpu_rfd.expressions.tree import TIME, Expression, evaluate
from gpu_rfd.lowering.network import Network


class ArrayFormulas:
    """`coefficients` is (coefficient, variant, run), or has one column for all runs. `xp` is the array library."""

    def __init__(self, network: Network, coefficients: Array, xp: Any = np) -> None:
        self.network, self.coefficients, self.xp = network, coefficients, xp
        self._with_a_law = np.array(list(network.laws), dtype=int)

    def values(self, formulas: Sequence[Expression], x: Array, t: Array = None, **others: Array) -> list[Array]:
        """Evaluate each formula as (variant, run). `others` are the further arrays that they read, such as `window`."""
        arrays = {"x": x, "c": self.coefficients, **others}

        def leaf(node: Expression) -> Array:
            if node is TIME:
                return t
            array, index = node.value
            return arrays[array][index]

        values = evaluate(formulas, leaf, self.xp)
        return [self.xp.broadcast_to(self.xp.asarray(value, dtype=x[0].dtype), x[0].shape) for value in values]

    def mass_action(self, x: Array) -> Array:
        """Return the propensities (reaction, variant, run), with 0 for the reactions that have a law."""
        network = self.network
        product = self.coefficients[network.rate_constant]
        for rows, offsets in zip(network.factor_rows.T, network.factor_offsets.T.astype(x.dtype), strict=True):
            factor = x[rows]
            if offsets.any():
                factor = factor - offsets[:, None, None]
            product = product * factor
        return product

    def with_laws(self, mass_action: Array, of_laws: list[Array]) -> Array:
        """Fill in the reactions that `mass_action` leaves out. It may be overwritten."""
        if not of_laws:
            return mass_action
        if self.xp is not np:
            return mass_action.at[self._with_a_law].set(self.xp.stack(of_laws))
        mass_action[self._with_a_law] = of_laws
        return mass_action

    def propensities(self, x: Array, t: Array) -> Array:
        """Return the propensities as (reaction, variant, run)."""
        of_laws = self.values([law.propensity for law in self.network.laws.values()], x, t)
        return self.with_laws(self.mass_action(x), of_laws)

    def bounds(self, lower: Array, upper: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """Bound the propensities from below and above, between two states and two times.

        Each is (reaction, variant, run).
        """
        formulas = [bound for law in self.network.laws.values() for bound in law.bounds]
        # Rows that are not counts have intervals of no width, so either end serves as their value.
        values = self.values(formulas, lower, lower=lower, upper=upper, window=(start, end))
        lowest = self.with_laws(self.mass_action(lower), values[::2])
        highest = self.with_laws(self.mass_action(upper), values[1::2])
        return lowest, highest
