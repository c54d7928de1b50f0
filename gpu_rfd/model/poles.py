"""Laws that saturate in a difference, such as k*(T - X)/(J + T - X) of Goldbeter and Koshland.

Such a law has a pole at X = T + J, which an ODE never passes. Counts do, if J is only a few molecules. Beyond the pole
the law is positive again, so X would then grow without end.
"""

from collections.abc import Callable
from typing import NamedTuple

from gpu_rfd.expressions.ranges import Range
from gpu_rfd.expressions.tree import Expression, apply, factors_of, fold, terms_of, with_args

RangeOf = Callable[[Expression], Range]


class ShortOfPoles(NamedTuple):
    law: Expression
    starts_beyond: bool  # whether the model starts on the far side of a pole, which is then left as it is


def short_of_poles(law: Expression, range_of: RangeOf, at_start: Callable[[Expression], float]) -> ShortOfPoles:
    """Keep each divisor J + (T - X) at J/2 or more, if it starts there. The law then always brings X back."""
    starts: list[float] = []

    def visit(node: Expression, args: list[Expression]) -> Expression:
        if node.op == "divide" and (constant := _half_saturation(node, range_of)):
            starts.append(at_start(node.args[1]))
            if starts[-1] >= at_start(constant) / 2:
                return args[0] / apply("max", args[1], constant / 2)
        return with_args(node, args)

    [held] = fold([law], visit)
    return ShortOfPoles(held, any(start < 0 for start in starts))


def _half_saturation(ratio: Expression, range_of: RangeOf) -> Expression | None:
    """Return J, if a ratio has the form u/(J + u) with a positive J and a u that may be negative."""
    dividend, divisor = ratio.args
    terms = terms_of(divisor)
    for factor in (factor for factor in factors_of(dividend) if range_of(factor).least < 0):
        own = (factor,) if factor in terms else terms_of(factor)
        others = [term for term in terms if term not in own]
        if others and len(others) + len(own) == len(terms) and range_of(constant := apply("add", *others)).least > 0:
            return constant
    return None
