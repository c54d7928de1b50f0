"""Interval arithmetic, as a rewrite: from an expression to two expressions that bound it.

The bounds are ordinary trees, so every back end gets them from the renderer that it already has.
Where no bound is known, the result is infinite or NaN.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.model.expression import ZERO, Expression, apply, combine, fold, table
from gpu_rfd.model.operators import INCREASING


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
    return apply("less_equal", apply("ceil", (a.lower - phase) / period), (a.upper - phase) / period)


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


def enclose(roots: Sequence[Expression], ranges: Mapping[Expression, Interval]) -> list[Interval]:
    """Bound each expression while the given leaves vary over their ranges."""
    return fold(roots, lambda node, args: _bound(node.op, args) if args else ranges.get(node, Interval(node, node)))
