"""Text to expression. Nothing is ever passed to `eval`."""

import numbers
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn, TypeAlias

from gpu_rfd import limits
from gpu_rfd.arguments import unwrapped
from gpu_rfd.errors import ModelError
from gpu_rfd.expressions import functions
from gpu_rfd.expressions.tree import Expression, apply, number, symbol

Formula: TypeAlias = Expression | str | float
Caller: TypeAlias = Callable[[str, list[Expression]], Expression]

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"  # without a sign
PLAIN_NAME = r"[^\W\d]\w*(?:\.\w+)*"
NAME = rf"{PLAIN_NAME}|`[^`]+`"
_TOKEN = re.compile(
    rf"(?P<number>{NUMBER})|(?P<name>{NAME})"
    r"|(?P<mark>\*\*|[<>=!]=|&&|\|\||\S)"
)
_MOST_SHOWN = 200  # characters of a formula, in an error
_SYNONYMS = {"**": "^", "and": "&&", "or": "||"}
_COMPARISONS = {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"}
# How tightly the operators bind, from the weakest.
_OR, _AND, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(7)
_STRENGTH = {
    "||": _OR,
    "&&": _AND,
    "+": _SUM,
    "-": _SUM,
    "*": _PRODUCT,
    "/": _PRODUCT,
    "%": _PRODUCT,
    "^": _POWER,
    **dict.fromkeys(_COMPARISONS, _COMPARE),
}


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        yield _Token(str(match.lastgroup), match[0], match.start() + 1)
    yield _Token("end", "", len(text) + 1)


class _Parser:
    """Reads by precedence climbing, with one token of lookahead in `next`."""

    def __init__(self, text: str, call: Caller) -> None:
        self.text, self.call = text, call
        self.tokens = _tokens(text)
        self.next = next(self.tokens)
        self.depth = 0

    def fail(self, expected: str) -> NoReturn:
        found = repr(self.next.text) if self.next.text else "the end"
        shown = self.text[:_MOST_SHOWN]
        if shown != self.text:
            shown += "…"
        raise ModelError(f"Cannot read {shown!r}: expected {expected} at column {self.next.column}, found {found}.")

    def take(self, expected: str | None = None) -> str:
        """Move past the next token, which must be the expected one if that is given."""
        if expected is not None and self.next.text != expected:
            self.fail(repr(expected))
        token, self.next = self.next, next(self.tokens)
        return token.text

    def operator(self) -> str:
        return _SYNONYMS.get(self.next.text, self.next.text)

    def expression(self, weakest: int = _OR) -> Expression:
        """Read on while the operators bind at least as tightly as `weakest`."""
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise ModelError(f"A formula is nested more than {limits.EXPRESSION_DEPTH} deep. Simplify it.")
        left = self.operand()
        while (strength := _STRENGTH.get(self.operator(), -1)) >= weakest:
            marks, operands = [], [left]
            while _STRENGTH.get(self.operator()) == strength:
                marks.append(self.operator())
                self.take()
                # An exponent may have a sign, and a^b^c is a^(b^c).
                operands.append(self.expression(_SIGN if strength == _POWER else strength + 1))
            left = _join(marks, operands)
        self.depth -= 1
        return left

    def operand(self) -> Expression:
        """Read a number, a name, a call, or a formula in brackets or after a sign."""
        kind, text, _ = self.next
        if kind != "number" and kind != "name" and text not in ("(", "-", "+", "!"):
            self.fail("a number, a name or '('")
        self.take()
        if kind == "number":
            return number(float(text))
        if text == "(":
            inner = self.expression()
            self.take(")")
            return inner
        if text == "+":
            return self.expression(_SIGN)
        if text == "-":
            return -self.expression(_SIGN)
        if text == "!":
            return apply("not", self.expression(_SIGN))
        if text == "not":  # which binds as weakly as in Python
            return apply("not", self.expression(_COMPARE))
        if self.next.text != "(":
            return symbol(text.strip("`"))
        return self.call(text, self.arguments())

    def arguments(self) -> list[Expression]:
        self.take("(")
        args = []
        if self.next.text != ")":
            args.append(self.expression())
        while self.next.text == ",":
            self.take()
            args.append(self.expression())
        self.take(")")
        return args


def _join(marks: list[str], operands: list[Expression]) -> Expression:
    """Combine operands whose operators all bind equally."""
    first, rest = operands[0], list(zip(marks, operands[1:], strict=True))
    strength = _STRENGTH[marks[0]]
    if strength == _SUM:
        return apply("add", first, *(term if mark == "+" else -term for mark, term in rest))
    if strength == _PRODUCT:
        factors = [first]
        for mark, factor in rest:
            if mark == "*":
                factors.append(factor)
            elif mark == "/":
                factors = [apply("multiply", *factors) / factor]
            else:
                factors = [functions.call("rem", [apply("multiply", *factors), factor])]
        return apply("multiply", *factors)
    if strength == _COMPARE:
        pairs = [functions.call(_COMPARISONS[mark], operands[i : i + 2]) for i, mark in enumerate(marks)]
        return functions.call("and", pairs)
    return functions.call({"^": "pow", "&&": "and", "||": "or"}[marks[0]], operands)


def parse(text: str, call: Caller = functions.call) -> Expression:
    """`call` builds the tree for a function, so a file can add its own."""
    parser = _Parser(text, call)
    expression = parser.expression()
    if parser.next.kind != "end":
        parser.fail("an operator")
    return expression


def as_expression(formula: object, what: str, call: Caller = functions.call) -> Expression:
    """Accept a number, a text or a tree. `what` names it in errors."""
    if isinstance(formula := unwrapped(formula), Expression):
        return formula
    try:
        if isinstance(formula, str):
            return parse(formula, call)
        if isinstance(formula, numbers.Real):
            return number(float(formula))
    except (ModelError, OverflowError) as error:
        raise ModelError(f"In {what}: {error}") from None
    raise ModelError(f"Expected a number or a formula for {what}, but got {formula!r}.")


def check_size(expression: Expression, what: str) -> None:
    """Refuse a formula that would be too slow to work with."""
    if expression.depth > limits.EXPRESSION_DEPTH:
        raise ModelError(f"The formula of {what} is nested more than {limits.EXPRESSION_DEPTH} deep. Simplify it.")
    if expression.size > limits.EXPRESSION_SIZE:
        raise ModelError(f"The formula of {what} expands to more than {limits.EXPRESSION_SIZE:,} terms. Simplify it.")
