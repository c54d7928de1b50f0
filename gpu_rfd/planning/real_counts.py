"""What the formulas of observables need where counts are real numbers, as they are after stiff leaps."""

from collections.abc import Sequence

from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.tree import Expression, apply, element, substitute, walk
from gpu_rfd.lowering.network import indices_read
from gpu_rfd.lowering.sums import Terms

_OF_WHOLES = (*LOGICAL, "floor", "ceil", "factorial", "binomial")


def for_real_counts(
    formulas: Sequence[Expression], sums: Sequence[Terms], counts: range, is_binned: bool
) -> list[Expression]:
    """A linear formula stays as it is. In any other no count is below 0, and in one with steps each is whole."""

    def mended(formula: Expression) -> Expression:
        is_whole, values = is_binned or has_steps(formula), {}
        for index in indices_read([formula], "readout") if is_whole or not is_linear(formula) else ():
            value = readout = element("readout", index)
            if all(row in counts for row, _ in sums[index]):
                value = apply("max", value, 0) if all(weight > 0 for _, weight in sums[index]) else value
                values[readout] = apply("floor", value + 0.5) if is_whole else value
        return substitute([formula], values)[0]

    return list(map(mended, formulas))


def has_steps(formula: Expression) -> bool:
    """Say whether it compares or rounds a readout. A test for 0 is no such step, as it guards a quotient."""
    steps = [node for node in walk([formula]) if node.op in _OF_WHOLES]
    guards = {node.args[0] for node in walk([formula]) if node.op == "if" and node.args[0].op == "equal"}
    return bool(indices_read([node for node in steps if node not in guards], "readout"))


def is_linear(formula: Expression) -> bool:
    """Say whether it is so in the readouts."""
    for node in walk([formula]):
        varying = [arg for arg in node.args if indices_read([arg], "readout")]
        is_scaled = (node.op == "multiply" and len(varying) == 1) or (node.op == "divide" and varying == [node.args[0]])
        if varying and not (is_scaled or node.op in ("add", "negative", "new")):
            return False
    return True
