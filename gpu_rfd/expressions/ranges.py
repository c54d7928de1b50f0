"""The values that a formula can take in any state, as far as its form and the signs of its constants tell."""

import functools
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


ANY, NOT_NEGATIVE, POSITIVE = Range(-math.inf, math.inf), Range(0, math.inf), Range(_TINY, math.inf)
_FIXED = {
    **dict.fromkeys(LOGICAL, Range(0, 1)),
    **dict.fromkeys(("sin", "cos"), Range(-1, 1)),
    **dict.fromkeys(("abs", "sqrt", "acos", "acosh"), NOT_NEGATIVE),
    **dict.fromkeys(("cosh", "factorial"), Range(1, math.inf)),
    "exp": POSITIVE,
}


def of_sign(value: float) -> Range:
    """Return the range of a constant, whose size another variant may change."""
    if value > 0:
        return POSITIVE
    if value < 0:
        return Range(-math.inf, -_TINY)
    return NOT_NEGATIVE


def _product(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0 for x in a for y in b]  # an end of 0 wins over an infinite one
    return Range(min(corners), max(corners))


def _reciprocal(divisor: Range) -> Range:
    """Return the range of the reciprocal of what is not negative."""
    least = 1 / (divisor.most or _TINY)
    if divisor.least == 0:
        return Range(least, math.inf)
    return Range(least, 1 / divisor.least)


def _hull(ranges: list[Range]) -> Range:
    return Range(min(each.least for each in ranges), max(each.most for each in ranges))


def _apply(node: Expression, args: list[Range]) -> Range:
    first, (leasts, mosts) = args[0], zip(*args, strict=True)
    match node.op:
        case "add":
            return Range(sum(leasts), sum(mosts))
        case "negative":
            return Range(-first.most, -first.least)
        case "multiply":
            product = functools.reduce(_product, args)
            is_square = all(node.args.count(factor) % 2 == 0 for factor in node.args)
            return product._replace(least=max(product.least, 0)) if is_square else product
        case "divide" if args[1].least >= 0:
            return _product(first, _reciprocal(args[1]))
        case "power" if first.least > 0:
            return POSITIVE
        case "power" if first.least == 0 or (node.args[1].op == "number" and node.args[1].value % 2 == 0):
            return NOT_NEGATIVE
        case "min":
            return Range(min(leasts), min(mosts))
        case "max":
            return Range(max(leasts), max(mosts))
        case "if":
            return _hull(args[1:])
        case "piecewise":
            return _hull([*args[:-1:2], args[-1]])
        case "tanh" if first.least >= 0:
            return Range(0, 1)
        case "floor" | "ceil" | "sinh" | "asinh" | "atan" if first.least >= 0:
            return NOT_NEGATIVE
        case "log" | "log2" | "log10" if first.least >= 1:
            return NOT_NEGATIVE
        case "uniform":
            return Range(args[1].least, args[2].most)
        case op if op in DISTRIBUTIONS and DISTRIBUTIONS[op].is_signed:  # the last two operands truncate it
            return Range(args[-2].least, args[-1].most)
        case op if op in DISTRIBUTIONS:
            return Range(max(args[-2].least, 0), args[-1].most)
    return _FIXED.get(node.op, ANY)


def value_ranges(known: Callable[[Expression], Range | None]) -> Callable[[Expression], Range]:
    """Return a memoised function from a formula to its range.

    `known` gives the range of names, and of any part whose range it knows better than the part's form does.
    """
    memo: dict[Expression, Range] = {}

    def visit(node: Expression, args: list[Range]) -> Range:
        if node.op == "number" and math.isnan(node.value):  # an error of its own, which says nothing of the sign
            return Range(0, 0)
        if node.op == "number":
            return Range(node.value, node.value)
        if node is TIME:
            return NOT_NEGATIVE
        if given := known(node):
            return given
        return _apply(node, args) if args else ANY

    return lambda formula: fold([formula], visit, memo)[0]
