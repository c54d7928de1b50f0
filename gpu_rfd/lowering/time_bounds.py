"""Bounds formulas over stretches of time, while all that they read besides stays as it is."""

from collections.abc import Callable, Sequence

from gpu_rfd.arrays import Floats
from gpu_rfd.expressions.intervals import enclose
from gpu_rfd.expressions.tree import TIME, Expression, evaluate
from gpu_rfd.lowering.lookup import with_lookups
from gpu_rfd.lowering.network import WINDOW


class TimeBounds:
    def __init__(self, formulas: Sequence[Expression], constants: Callable[[str], Floats]) -> None:
        self._constants = constants
        self._ends = [end for bounds in enclose([*map(with_lookups, formulas)], {TIME: WINDOW}) for end in bounds]

    def between(self, edges: Floats) -> list[tuple[Floats, Floats]]:
        """Return each formula's lower and upper bound in the cells between some times, broadcastable to (cell,)."""
        window = (edges[:-1], edges[1:])
        ends = evaluate(
            self._ends, lambda leaf: window[leaf.value[1]] if leaf.op == "element" else self._constants(leaf.value)
        )
        return list(zip(ends[::2], ends[1::2], strict=True))
