"""Interval arithmetic, as a rewrite: from an expression to two expressions that bound it.

The bounds are ordinary trees, so every back end gets them from the renderer that it already has.
Where no bound is known, the result is infinite or NaN.
"""

import collections
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.expressions.operators import INCREASING, LOGICAL
from gpu_rfd.expressions.tree import ZERO, Expression, apply, combine, factors_of, fold, table


class Interval(NamedTuple):
    lower: Expression
    upper: Expression

    @property
    def is_point(self) -> bool:
        return self.lower is self.upper

    @property
    def ends(self) -> list[Expression]:
        return [self.lower] if self.is_point else [self.lower, self.upper]


def _hull(values: Sequence[Expression]) -> Interval:
    return Interval(combine("min", values), combine("max", values))


def _corners(op: str, a: Interval, b: Interval) -> Interval:
    return _hull([apply(op, x, y) for x in a.ends for y in b.ends])


def _unbounded_if(condition: Expression, bounds: Interval) -> Interval:
    return Interval(apply("if", condition, -math.inf, bounds.lower), apply("if", condition, math.inf, bounds.upper))


def _excludes_zero(a: Interval) -> Expression:
    return apply("or", apply("less", 0, a.lower), apply("less", a.upper, 0))


def _nearest_zero(a: Interval) -> Expression:
    return apply("min", apply("max", a.lower, ZERO), a.upper)


def _divide(a: Interval, b: Interval) -> Interval:
    corners = _corners("divide", a, b)
    return corners if b.is_point else _unbounded_if(apply("not", _excludes_zero(b)), corners)


def _power(base: Interval, exponent: Interval) -> Interval:
    corners = _corners("power", base, exponent)
    reaches_below_zero = apply("less", base.lower, 0)
    if not exponent.is_point:
        return _unbounded_if(reaches_below_zero, corners)
    # An even power turns at zero, and a negative power has a pole there.
    pole = apply("and", apply("less", exponent.lower, 0), apply("not", _excludes_zero(base)))
    bounds = _hull([*corners, apply("power", _nearest_zero(base), exponent.lower)])
    return _unbounded_if(apply("and", pole, reaches_below_zero), bounds)


def _contains_phase(a: Interval, phase: float, period: float) -> Expression:
    return apply("less_equal", apply("ceil", (a.lower - phase) * (1 / period)), (a.upper - phase) * (1 / period))


def _wave(op: str, a: Interval) -> Interval:
    peak = math.pi / 2 if op == "sin" else 0.0
    ends = _hull([apply(op, end) for end in a.ends])
    return Interval(
        apply("if", _contains_phase(a, peak + math.pi, math.tau), -1, ends.lower),
        apply("if", _contains_phase(a, peak, math.tau), 1, ends.upper),
    )


def _compare(op: str, a: Interval, b: Interval) -> Interval:
    """From "certainly true" to "not certainly false", so that a NaN leaves both open."""
    if op == "equal":
        always = apply("and", apply("equal", a.lower, b.upper), apply("equal", a.upper, b.lower))
        never = apply("or", apply("less", a.upper, b.lower), apply("less", b.upper, a.lower))
    else:
        always = apply(op, a.upper, b.lower)
        never = apply("less_equal" if op == "less" else "less", b.upper, a.lower)
    return Interval(always, apply("not", never))


def _choose(condition: Interval, a: Interval, b: Interval) -> Interval:
    def end(op: str, if_true: Expression, if_false: Expression) -> Expression:
        undecided = apply("if", condition.upper, apply(op, if_true, if_false), if_false)
        return apply("if", condition.lower, if_true, if_false if condition.is_point else undecided)

    return Interval(end("min", a.lower, b.lower), end("max", a.upper, b.upper))


def _entries(values: Expression, index: Interval) -> Interval:
    """Any stretch of a table is covered by two whose length is a power of 2, and those have their extremes listed."""
    numbers = np.frombuffer(values.value)
    size, levels = len(numbers), np.floor(np.log2(np.arange(1, len(numbers) + 1)))
    start = apply("entry", table(levels * size), index.upper - index.lower)
    second = index.upper - apply("entry", table(2**levels - 1), index.upper - index.lower)

    def extreme(op: str, pick: np.ufunc) -> Expression:
        rows = [numbers]
        for level in range(int(levels[-1])):
            rows.append(pick(rows[-1], np.roll(rows[-1], -(2**level))))
        listed = table(np.concatenate(rows))
        return apply(op, apply("entry", listed, start + index.lower), apply("entry", listed, start + second))

    return Interval(extreme("min", np.minimum), extreme("max", np.maximum))


def _bound(op: str, args: list[Interval]) -> Interval:
    lowers, uppers = [arg.lower for arg in args], [arg.upper for arg in args]
    if lowers == uppers or op in (*INCREASING, "add", "min", "max", "and", "or", "position"):
        return Interval(apply(op, *lowers), apply(op, *uppers))
    first = args[0]
    match op:
        case "negative" | "not" | "acos":
            return Interval(apply(op, first.upper), apply(op, first.lower))
        case "multiply":
            return functools.reduce(functools.partial(_corners, op), args)
        case "divide":
            return _divide(*args)
        case "power":
            return _power(*args)
        case "abs" | "cosh":
            return Interval(apply(op, _nearest_zero(first)), _hull([apply(op, end) for end in first]).upper)
        case "sin" | "cos":
            return _wave(op, first)
        case "tan":
            pole = _contains_phase(first, math.pi / 2, math.pi)
            return _unbounded_if(pole, Interval(apply(op, first.lower), apply(op, first.upper)))
        case "factorial":
            return Interval(apply(op, apply("floor", first.lower)), apply(op, apply("ceil", first.upper)))
        case "entry":
            return _entries(first.lower, args[1])
        case "if":
            return _choose(*args)
    return _compare(op, *args)


class _Encloser:
    """Where operands are known not to be negative, most operators are monotone, and two values bound them."""

    def __init__(self, ranges: Mapping[Expression, Interval], is_not_negative: Callable[[Expression], bool]) -> None:
        self.ranges, self.is_not_negative = ranges, is_not_negative
        self.bounds: dict[Expression, Interval] = {}
        self.unsigned: set[Expression] = set()  # the nodes whose lower bound is not negative

    def visit(self, node: Expression, args: list[Interval]) -> Interval:
        signs = [arg in self.unsigned for arg in node.args]
        self.bounds[node] = self._bound(node, args, signs) if args else self.ranges.get(node, Interval(node, node))
        if self._is_unsigned(node, signs):
            self.unsigned.add(node)
        return self.bounds[node]

    def _is_unsigned(self, node: Expression, signs: list[bool]) -> bool:
        match node.op:
            case "number":
                return bool(node.value >= 0)
            case "table":
                return bool((np.frombuffer(node.value) >= 0).all())
            case "add" | "multiply" | "divide" | "min" | "floor" | "ceil" | "tanh" | "sqrt":
                return all(signs)
            case "max":
                return any(signs)
            case "if":
                return all(signs[1:])
            case "power" | "entry":
                return signs[0]
        return node.op in (*LOGICAL, "exp", "abs") or (not signs and self.is_not_negative(node))

    def _bound(self, node: Expression, args: list[Interval], signs: list[bool]) -> Interval:
        if all(arg.is_point for arg in args):
            return _bound(node.op, args)
        if node.op == "multiply":
            plain = [arg for arg, sign in zip(args, signs, strict=True) if sign]
            scale = Interval(apply("multiply", *(a.lower for a in plain)), apply("multiply", *(a.upper for a in plain)))
            others = [arg for arg, sign in zip(args, signs, strict=True) if not sign]
            return _scaled(_bound("multiply", others), "multiply", scale) if others else scale
        if node.op == "divide" and all(signs):
            return Interval(self._quotient(node, 0), self._quotient(node, 1))
        if node.op == "divide" and signs[1]:
            return _scaled(args[0], "divide", args[1])
        if node.op == "power" and all(signs) and args[1].is_point:
            return Interval(*(apply("power", end, args[1].lower) for end in args[0]))
        return _bound(node.op, args)

    def _quotient(self, node: Expression, end: int) -> Expression:
        """X/(K + X) rises with X. So where a divisor's terms have a factor of the dividend, they take its end too."""
        unshared, below = list(factors_of(node.args[0])), []
        for divisor in factors_of(node.args[1]):
            terms, shared = [], collections.Counter[Expression]()
            for term in divisor.args if divisor.op == "add" else [divisor]:
                left, factors = list(unshared), []
                for factor in factors_of(term):
                    factors.append(self.bounds[factor][end if factor in left else 1 - end])
                    if factor in left:
                        left.remove(factor)
                terms.append(apply("multiply", *factors))
                shared |= collections.Counter(unshared) - collections.Counter(left)
            below.append(apply("add", *terms))
            unshared = list((collections.Counter(unshared) - shared).elements())
        return self.bounds[node.args[0]][end] / apply("multiply", *below)


def _scaled(a: Interval, op: str, scale: Interval) -> Interval:
    """By what is not negative."""
    return Interval(
        *(combine(pick, [apply(op, end, by) for by in scale.ends]) for pick, end in zip(("min", "max"), a, strict=True))
    )


def enclose(
    roots: Sequence[Expression],
    ranges: Mapping[Expression, Interval],
    is_not_negative: Callable[[Expression], bool] = lambda leaf: False,
) -> list[Interval]:
    """Bound each expression while the given leaves vary over their ranges."""
    return fold(roots, _Encloser(ranges, is_not_negative).visit)
