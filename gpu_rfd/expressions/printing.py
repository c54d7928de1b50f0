"""Expression to text that the parser reads back."""

import math
import re

from gpu_rfd import limits
from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.expressions.parser import PLAIN_NAME
from gpu_rfd.expressions.tree import ZERO, Expression, fold, number

_LOGIC, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(7)
_INFIX = {
    "and": (" && ", _LOGIC),
    "or": (" || ", _LOGIC),
    "less": (" < ", _COMPARE),
    "less_equal": (" <= ", _COMPARE),
    "equal": (" == ", _COMPARE),
    "multiply": ("*", _PRODUCT),
    "divide": ("/", _PRODUCT),
    "power": ("^", _POWER),
}
_Printed = tuple[str, int]  # the text, and how tightly it binds


def name_text(name: str) -> str:
    """Write a name in backticks, unless the parser would read it as a name without them."""
    if re.fullmatch(PLAIN_NAME, name) and name != "not":
        return name
    return f"`{name}`"


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _wrapped(printed: _Printed, strength: int) -> str:
    """Write a formula in brackets, unless it binds at least as tightly as its place needs."""
    text, binds = printed
    if binds >= strength:
        return text
    return f"({text})"


def _called(name: str, args: list[_Printed]) -> _Printed:
    return f"{name}({', '.join(text for text, _ in args)})", _ATOM


def _sum(terms: list[_Printed]) -> _Printed:
    text = _wrapped(terms[0], _SUM)
    for term in (_wrapped(later, _PRODUCT) for later in terms[1:]):
        if term.startswith("-"):
            text += f" - {term[1:]}"
        else:
            text += f" + {term}"
    return text, _SUM


def _print(node: Expression, args: list[_Printed]) -> _Printed:
    match node.op:
        case "number" if node.value < 0:
            return number_text(node.value), _SIGN
        case "number":
            return number_text(node.value), _ATOM
        case "symbol":
            return name_text(node.value), _ATOM
        case "time":
            return "time", _ATOM
        case "firings":
            return f"firings({name_text(node.value)})", _ATOM
        case "new" if node.args[0].op == "firings":
            return f"new_{args[0][0]}", _ATOM
        case "chance":
            return "", _ATOM
        case op if op in DISTRIBUTIONS and node.args[-2:] == (number(-math.inf), number(math.inf)):
            return _called(op, args[1:-2])
        case op if op in DISTRIBUTIONS:
            return _called(op, args[1:])
        case "average" if node.args[1] is ZERO:
            return _called("average", args[:1])
        case "negative":
            return "-" + _wrapped(args[0], _POWER), _SIGN
        case "not":
            return "!" + _wrapped(args[0], _ATOM), _SIGN
        case "piecewise" if len(args) < 2 * limits.EXPRESSION_DEPTH:  # the text that fingerprints have for these
            tests = "".join(f"if({test[0]}, {value[0]}, " for value, test in zip(args[::2], args[1::2], strict=False))
            return tests + args[-1][0] + ")" * (len(args) // 2), _ATOM
        case "add":
            return _sum(args)
        case op if op in _INFIX:
            mark, strength = _INFIX[op]
            first = _wrapped(args[0], strength if strength == _PRODUCT else strength + 1)  # a/b*c needs no brackets
            return mark.join([first, *(_wrapped(arg, strength + 1) for arg in args[1:])]), strength
    return _called(node.op, args)


def to_text(expression: Expression) -> str:
    """A model's fingerprint is made from this text, and checkpoints hold that. So it must never change."""
    [(text, _)] = fold([expression], _print)
    return text
