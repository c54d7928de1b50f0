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
    return name if re.fullmatch(PLAIN_NAME, name) and name != "not" else f"`{name}`"


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _wrapped(printed: _Printed, strength: int) -> str:
    return printed[0] if printed[1] >= strength else f"({printed[0]})"


def _print(node: Expression, args: list[_Printed]) -> _Printed:
    match node.op:
        case "number":
            return number_text(node.value), _SIGN if node.value < 0 else _ATOM
        case "symbol":
            return name_text(node.value), _ATOM
        case "time":
            return "time", _ATOM
        case "chance":
            return "", _ATOM
        case op if op in DISTRIBUTIONS:
            is_truncated = node.args[-2:] != (number(-math.inf), number(math.inf))
            return f"{op}({', '.join(text for text, _ in (args[1:] if is_truncated else args[1:-2]))})", _ATOM
        case "average" if node.args[1] is ZERO:
            return f"average({args[0][0]})", _ATOM
        case "negative":
            return "-" + _wrapped(args[0], _POWER), _SIGN
        case "not":
            return "!" + _wrapped(args[0], _ATOM), _SIGN
        case "piecewise" if len(args) < 2 * limits.EXPRESSION_DEPTH:  # the text that fingerprints have for these
            tests = "".join(f"if({test[0]}, {value[0]}, " for value, test in zip(args[::2], args[1::2], strict=False))
            return tests + args[-1][0] + ")" * (len(args) // 2), _ATOM
        case "add":
            text = _wrapped(args[0], _SUM)
            for arg in args[1:]:
                term = _wrapped(arg, _PRODUCT)
                text += f" - {term[1:]}" if term.startswith("-") else f" + {term}"
            return text, _SUM
        case op if op in _INFIX:
            mark, strength = _INFIX[op]
            first = _wrapped(args[0], strength if strength == _PRODUCT else strength + 1)
            return mark.join([first, *(_wrapped(arg, strength + 1) for arg in args[1:])]), strength
    return f"{node.op}({', '.join(text for text, _ in args)})", _ATOM


def to_text(expression: Expression) -> str:
    return fold([expression], _print)[0][0]
