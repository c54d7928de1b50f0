"""A continuous variable is integrated with some error, so what should just touch 0 may end a little below it.

A propensity or the base of a root then counts as 0, if it is negative by a small share of the size of its terms.
"""

import math
from collections.abc import Container

from gpu_rfd.expressions.tree import ONE, Expression, apply, combine, fold, names_in, symbol, with_args
from gpu_rfd.lowering.trackers import Tracked
from gpu_rfd.model import Model

_FORGIVEN = 0.01  # which is above the error of the coarsest leaps


def largest_name(variable: str) -> str:
    """Name the row with the largest size that a continuous variable has had. No formula can name it."""
    return f"`largest {variable}`"


def largest_tracker(variable: str) -> Tracked:
    """Return what keeps that row up to date between leaps."""
    name = largest_name(variable)
    return Tracked(name, apply("max", symbol(name), apply("abs", symbol(variable))))


def forgiving_law(model: Model, law: Expression) -> Expression:
    """Return a resolved propensity with that allowance for itself, and for its roots."""
    if law.op == "if":  # as its guards are
        return with_args(law, [law.args[0], *(forgiving_law(model, branch) for branch in law.args[1:])])
    return _forgiven(model, law, forgiving_roots(model, law))


def forgiving_roots(model: Model, formula: Expression) -> Expression:
    """Return a resolved formula with that allowance for the bases of its roots and fractional powers."""

    def visit(node: Expression, args: list[Expression]) -> Expression:
        if node.op not in ("sqrt", "power"):
            return with_args(node, args)
        is_root = ONE if node.op == "sqrt" else apply("less", apply("floor", args[1]), args[1])
        return with_args(node, [apply("if", is_root, _forgiven(model, node.args[0], args[0]), args[0]), *args[1:]])

    return fold([formula], visit)[0]


def _forgiven(model: Model, written: Expression, value: Expression) -> Expression:
    """As a maximum, it keeps its bounds over an interval that reaches a little below 0."""
    if model.rate_rules.keys().isdisjoint(names_in(written)) or not model.may_be_negative(written):
        return value
    is_slight = apply("less_equal", 0, value + _size_of_terms(written, model.rate_rules) * _FORGIVEN)
    return apply("max", value, apply("if", is_slight, 0, -math.inf))


def _size_of_terms(formula: Expression, variables: Container[str]) -> Expression:
    """Return the size that a formula would have if nothing cancelled, and each variable were at its largest."""

    def visit(node: Expression, sizes: list[Expression]) -> Expression:
        if node.op == "symbol" and node.value in variables:
            return symbol(largest_name(node.value))
        if not any(name in variables for name in names_in(node)):
            return apply("abs", node) if node.op != "table" else node
        match node.op:
            case "add" | "multiply" | "sqrt":
                return apply(node.op, *sizes)
            case "negative" | "abs":
                return sizes[0]
            case "divide":
                return sizes[0] / apply("abs", node.args[1])
            case "power":
                return apply("power", sizes[0], node.args[1])
            case "if" | "min" | "max":
                return combine("max", sizes[-2:])
        return ONE  # as any other function takes a pure number, and gives one

    return fold([formula], visit)[0]
