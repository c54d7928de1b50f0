"""The values that a formula can take in any state, as far as its form and the signs of its constants tell."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.tree import TIME, Expression, fold

_TINY = 1e-30  # stands for any positive constant


class Range(NamedTuple):
    least: float
    most: float


ANY, NOT_NEGATIVE = Range(-math.inf, math.inf), Range(0, math.inf)
_FIXED = {
    **dict.fromkeys(LOGICAL, Range(0, 1)),
    **dict.fromkeys(("sin", "cos"), Range(-1, 1)),
    **dict.fromkeys(("abs", "sqrt", "acos", "acosh"), NOT_NEGATIVE),
    **dict.fromkeys(("cosh", "factorial"), Range(1, math.inf)),
    "exp": Range(_TINY, math.inf),
}


def of_sign(value: float) -> Range:
    """A constant, whose size another variant may change."""
    return Range(_TINY, math.inf) if value > 0 else Range(-math.inf, -_TINY) if value < 0 else NOT_NEGATIVE


def _product(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0 for x in a for y in b]
    return Range(min(corners), max(corners))


def _apply(node: Expression, args: list[Range]) -> Range:
    first, (leasts, mosts) = args[0], zip(*args, strict=True)
    match node.op:
        case "add":
            return Range(sum(leasts), sum(mosts))
        case "negative":
            return Range(-first.most, -first.least)
        case "multiply":
            for factor in args[1:]:
                first = _product(first, factor)
            return first
        case "divide" if args[1].least >= 0:
            return _product(first, Range(1 / (args[1].most or _TINY), 1 / args[1].least if args[1].least else math.inf))
        case "power" if first.least >= 0 or (node.args[1].op == "number" and node.args[1].value % 2 == 0):
            return Range(_TINY * (first.least > 0), math.inf)
        case "min" | "max":
            return Range(*map(min if node.op == "min" else max, (leasts, mosts)))
        case "if" | "piecewise":
            values = args[1:] if node.op == "if" else [*args[:-1:2], args[-1]]
            return Range(min(value.least for value in values), max(value.most for value in values))
        case "floor" | "ceil" | "sinh" | "asinh" | "atan" | "tanh" if first.least >= 0:
            return Range(0, 1) if node.op == "tanh" else NOT_NEGATIVE
        case "log" | "log2" | "log10" if first.least >= 1:
            return NOT_NEGATIVE
        case "uniform":
            return Range(args[1].least, args[2].most)
        case op if op in DISTRIBUTIONS:
            return Range(max(args[-2].least, -math.inf if DISTRIBUTIONS[op].is_signed else 0), args[-1].most)
    return _FIXED.get(node.op, ANY)


def value_ranges(known: Callable[[Expression], Range | None]) -> Callable[[Expression], Range]:
    """`known` gives the range of names, and of any part whose range it knows better than the part's form does."""
    memo: dict[Expression, Range] = {}

    def visit(node: Expression, args: list[Range]) -> Range:
        if node.op == "number":  # what is undefined is an error of its own, and says nothing of the sign
            return Range(0, 0) if math.isnan(node.value) else Range(node.value, node.value)
        return NOT_NEGATIVE if node is TIME else known(node) or (_apply(node, args) if args else ANY)

    return lambda formula: fold([formula], visit, memo)[0]
