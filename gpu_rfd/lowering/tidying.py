"""Rewrites a law so that a trial computes as little as it can: constants are gathered, and divisions become one.

That changes the last bits. So it stops at whatever could tell: comparisons, rounding, and differences that
must not fall below 0.
"""

import math
from collections.abc import Callable

from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.tree import ONE, ZERO, Expression, apply, fold, number, terms_of, with_args

_EXACT = (*LOGICAL, "floor", "ceil", "factorial", "position", "entry")  # whose operands must keep every bit
_INEXACT = ("exp", "sin", "cos", "tanh")  # whose last bits differ between back ends in any case
_MULTIPLIED_POWERS = (2, 3, 4)


def is_multiplied_power(node: Expression) -> bool:
    """Say whether it is a small whole power, which is computed by multiplying."""
    return node.op == "power" and node.args[1].op == "number" and node.args[1].value in _MULTIPLIED_POWERS


def with_square_roots(formula: Expression) -> Expression:
    def visit(node: Expression, args: list[Expression]) -> Expression:
        if node.op == "power" and args[1] is number(0.5):
            return apply("sqrt", args[0])
        return with_args(node, args)

    return fold([formula], visit)[0]


def with_plain_geometrics(formula: Expression) -> Expression:
    """A geometric value is an exponential one, rounded down. Variants then share its logarithm, and need no loop."""

    def visit(node: Expression, args: list[Expression]) -> Expression:
        if node.op != "geometric":
            return with_args(node, args)
        u, mean = args[:2]
        scale = apply("if", apply("less_equal", 0, mean), ONE / apply("log", ONE / mean + 1), math.nan)
        return apply("floor", apply("abs", apply("negative_log", u)) * scale)  # it may be -1e-15 for 0

    return fold([formula], visit)[0]


class Tidier:
    """It needs to know of a formula whether it stays constant in a run, and whether its form lets it be negative."""

    def __init__(
        self, is_constant: Callable[[Expression], bool], may_be_negative: Callable[[Expression], bool]
    ) -> None:
        self.is_constant, self.may_be_negative = is_constant, may_be_negative
        self._done: dict[tuple[Expression, bool], Expression] = {}

    def tidy(self, node: Expression, any_sign: bool = False) -> Expression:
        """Tidy a formula. With `any_sign`, it does not matter to which side of 0 a tiny value falls."""
        if (node, any_sign) not in self._done:
            self._done[node, any_sign] = self._rewritten(node, any_sign)
        return self._done[node, any_sign]

    def _rewritten(self, node: Expression, any_sign: bool) -> Expression:
        if node.op == "equal" and node.args[1] is ZERO:  # what is 0 stays 0, and the law often has it again
            return apply("equal", self.tidy(node.args[0]), ZERO)
        if not node.args or self.is_constant(node) or node.op in _EXACT:
            return node
        if node.op == "add" and not any_sign and any(map(self.may_be_negative, node.args)):
            return apply("add", *map(self._within_functions, node.args))
        if node.op in ("multiply", "divide", "negative") or is_multiplied_power(node):
            return self._quotient(node, any_sign)
        if node.op == "add":
            return self._sum(node, any_sign)
        passes_on = node.op in ("if", "min", "max")
        is_safe = node.op in (*_INEXACT, "abs") or (node.op == "max" and ZERO in node.args)
        return apply(node.op, *(self.tidy(arg, is_safe or (any_sign and passes_on)) for arg in node.args))

    def _within_functions(self, node: Expression) -> Expression:
        """Rewrite only the arguments of inexact functions, for a term that must keep its last bits."""
        if node.op in _INEXACT:
            return apply(node.op, self.tidy(node.args[0]))
        if node.op in ("multiply", "negative"):
            return with_args(node, [self._within_functions(arg) for arg in node.args])
        return node

    def _sum(self, node: Expression, any_sign: bool) -> Expression:
        """Write a sum as (other terms) + constant."""
        terms = [self.tidy(term, any_sign) for term in node.args]
        terms = [part for term in terms for part in (terms_of(term))]
        constant = apply("add", *filter(self.is_constant, terms))
        return apply("add", *(term for term in terms if not self.is_constant(term)), constant)

    def _quotient(self, node: Expression, any_sign: bool) -> Expression:
        """Write a quotient as ±(constant × factors) / (other factors)."""
        constant, sign = ONE, 1
        above: list[Expression] = []
        below: list[Expression] = []
        pending = [(node, True, False)]  # a part, whether it is above the line, and whether it has been tidied
        while pending:
            part, is_above, is_tidy = pending.pop()
            if self.is_constant(part):
                constant = constant * part if is_above else constant / part
            elif part.op == "negative":
                sign = -sign
                pending.append((part.args[0], is_above, is_tidy))
            # Dividing by a quotient stays as it is, as its divisor may be 0 where the law is not undefined.
            elif part.op == "divide" and (is_above or self.is_constant(part.args[1])):
                pending += [(part.args[1], not is_above, is_tidy), (part.args[0], is_above, is_tidy)]
            elif part.op == "multiply":
                pending += [(factor, is_above, is_tidy) for factor in reversed(part.args)]
            elif is_multiplied_power(part):
                pending += [(part.args[0], is_above, is_tidy)] * int(part.args[1].value)
            elif not is_tidy:
                pending.append((self.tidy(part, any_sign and is_above), is_above, True))
            elif is_above:
                above.append(part)
            else:
                below.append(part)
        # Factors come before the constant, so that terms which differ only in it share their product.
        quotient = apply("multiply", *above, constant) / apply("multiply", *below)
        return quotient if sign > 0 else -quotient
