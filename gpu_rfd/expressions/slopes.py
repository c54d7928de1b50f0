"""Derivatives of formulas by a name, as further formulas."""

from gpu_rfd.expressions.tree import ONE, ZERO, Expression, apply, fold, symbol


class NoSlopeError(Exception):
    """The name enters a formula through a step, or through a function whose derivative is not listed."""


def _times(slope: Expression, *factors: Expression) -> Expression:
    return ZERO if slope is ZERO else apply("multiply", slope, *factors)


def _chain_rule(node: Expression, slopes: list[Expression]) -> Expression:
    args = node.args
    match node.op:
        case "add" | "negative":
            return apply(node.op, *slopes)
        case "multiply":
            return apply("add", *(_times(each, *args[:k], *args[k + 1 :]) for k, each in enumerate(slopes)))
        case "divide":
            return (slopes[0] - _times(slopes[1], node)) / args[1]
        case "power":  # where the base is 0, so is the power for any exponent nearby
            by_exponent = apply("if", args[0], node * apply("log", args[0]), 0)
            return _times(slopes[0], args[1], apply("power", args[0], args[1] - 1)) + _times(slopes[1], by_exponent)
        case "exp":
            return _times(slopes[0], node)
        case "log":
            return slopes[0] / args[0]
        case "sqrt":
            return slopes[0] / (node * 2)
        case "min" | "max":
            return apply("if", apply("equal", node, args[0]), *slopes)
        case "if" if slopes[0] is ZERO:
            return apply("if", args[0], *slopes[1:])
    raise NoSlopeError


def slope(formula: Expression, name: str) -> Expression:
    """Return the derivative, which is ZERO itself if the formula does not use the name."""

    def visit(node: Expression, slopes: list[Expression]) -> Expression:
        if node is symbol(name):
            return ONE
        return ZERO if all(each is ZERO for each in slopes) else _chain_rule(node, slopes)

    return fold([formula], visit)[0]


def relative_slope(formula: Expression, name: str) -> Expression:
    """Return the derivative of the logarithm, where the formula is not 0. Factors without the name drop out."""
    if slope(formula, name) is ZERO:
        return ZERO
    match formula.op, formula.args:
        case "multiply", factors:
            return apply("add", *(relative_slope(factor, name) for factor in factors))
        case "divide", (above, below):
            return relative_slope(above, name) - relative_slope(below, name)
        case ("if", (_, value, otherwise)) | ("max", (value, otherwise)) if otherwise is ZERO:
            return relative_slope(value, name)
    return slope(formula, name) / formula
