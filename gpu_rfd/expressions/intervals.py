"""Interval arithmetic, as a rewrite: from an expression to two expressions that bound it.

The bounds are ordinary trees, so every back end gets them from the renderer that it already has.
Where no bound is known, the result is infinite or NaN.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.expressions.operators import INCREASING, LOGICAL
from gpu_rfd.expressions.tree import ZERO, Expression, apply, combine, factors_of, fold, substitute, table, terms_of

_MOST_CORNERED = 4  # leaves, whose box has 16 corners


class Interval(NamedTuple):
    """Holds a formula for each end of an interval.

    Where nothing varies they are the same one, and the interval is exact.
    """

    lower: Expression
    upper: Expression

    @property
    def is_exact(self) -> bool:
        return self.lower is self.upper

    @property
    def ends(self) -> list[Expression]:
        return [self.lower] if self.is_exact else [self.lower, self.upper]


def _hull(values: Sequence[Expression]) -> Interval:
    """Return the interval from the least of some values to the greatest."""
    return Interval(combine("min", values), combine("max", values))


def _corners(op: str, a: Interval, b: Interval) -> Interval:
    """Bound an operator that is monotone in each operand."""
    return _hull([apply(op, x, y) for x in a.ends for y in b.ends])


def _unbounded_if(condition: Expression, bounds: Interval) -> Interval:
    return Interval(apply("if", condition, -math.inf, bounds.lower), apply("if", condition, math.inf, bounds.upper))


def _excludes_zero(a: Interval) -> Expression:
    return apply("or", apply("less", 0, a.lower), apply("less", a.upper, 0))


def _nearest_zero(a: Interval) -> Expression:
    return apply("min", apply("max", a.lower, ZERO), a.upper)


def _divide(a: Interval, b: Interval) -> Interval:
    corners = _corners("divide", a, b)
    if b.is_exact:
        return corners
    return _unbounded_if(apply("not", _excludes_zero(b)), corners)


def _power(base: Interval, exponent: Interval) -> Interval:
    corners = _corners("power", base, exponent)
    may_be_negative = apply("less", base.lower, 0)
    if not exponent.is_exact:
        return _unbounded_if(may_be_negative, corners)
    # An even power turns at zero, and a negative power has a pole there.
    pole = apply("and", apply("less", exponent.lower, 0), apply("not", _excludes_zero(base)))
    bounds = _hull([*corners, apply("power", _nearest_zero(base), exponent.lower)])
    return _unbounded_if(apply("and", pole, may_be_negative), bounds)


def _contains_phase(a: Interval, phase: float, period: float) -> Expression:
    """Say whether phase + k * period lies in the interval for some whole k."""
    return apply("less_equal", apply("ceil", (a.lower - phase) * (1 / period)), (a.upper - phase) * (1 / period))


def _wave(op: str, a: Interval) -> Interval:
    """Bound sin or cos by its values at the ends, unless a trough or a peak lies between them."""
    peak = math.pi / 2 if op == "sin" else 0.0
    ends = _hull([apply(op, end) for end in a.ends])
    return Interval(
        apply("if", _contains_phase(a, peak + math.pi, math.tau), -1, ends.lower),
        apply("if", _contains_phase(a, peak, math.tau), 1, ends.upper),
    )


def _compare(op: str, a: Interval, b: Interval) -> Interval:
    """Bound a comparison from "certainly true" to "not certainly false", so that a NaN leaves both open."""
    if op == "equal":
        always = apply("and", apply("equal", a.lower, b.upper), apply("equal", a.upper, b.lower))
        never = apply("or", apply("less", a.upper, b.lower), apply("less", b.upper, a.lower))
    else:
        always = apply(op, a.upper, b.lower)
        never = apply("less_equal" if op == "less" else "less", b.upper, a.lower)
    return Interval(always, apply("not", never))


def _choose(condition: Interval, a: Interval, b: Interval) -> Interval:
    """Bound an `if`. Where the condition is undecided, either branch may be taken."""

    def end(op: str, if_true: Expression, if_false: Expression) -> Expression:
        if condition.is_exact:
            return apply("if", condition.lower, if_true, if_false)
        undecided = apply("if", condition.upper, apply(op, if_true, if_false), if_false)
        return apply("if", condition.lower, if_true, undecided)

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
    """Return an operator's interval from those of its operands, whatever their signs."""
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


def _stays_not_negative(node: Expression, signs: list[bool], is_not_negative: Callable[[Expression], bool]) -> bool:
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
    return node.op in (*LOGICAL, "exp", "abs") or (not signs and is_not_negative(node))


def never_negative(roots: Sequence[Expression], is_not_negative: Callable[[Expression], bool]) -> set[Expression]:
    """Return the parts of some formulas that cannot be negative, if some leaves cannot. They may be NaN."""
    signs: dict[Expression, bool] = {}
    fold(roots, lambda node, of_args: _stays_not_negative(node, of_args, is_not_negative), signs)
    return {node for node, sign in signs.items() if sign}


class _Encloser:
    """Where operands are known not to be negative, most operators are monotone, and two values bound them."""

    def __init__(self, ranges: Mapping[Expression, Interval], is_not_negative: Callable[[Expression], bool]) -> None:
        self.ranges, self.is_not_negative = ranges, is_not_negative
        self.bounds: dict[Expression, Interval] = {}
        self.not_negative: set[Expression] = set()  # the nodes whose lower bound is not negative

    def visit(self, node: Expression, args: list[Interval]) -> Interval:
        signs = [arg in self.not_negative for arg in node.args]
        if args and node not in self.ranges:
            self.bounds[node] = self._bound(node, args, signs)
        else:
            self.bounds[node] = self.ranges.get(node, Interval(node, node))
        if _stays_not_negative(node, signs, self.is_not_negative):
            self.not_negative.add(node)
        return self.bounds[node]

    def _bound(self, node: Expression, args: list[Interval], signs: list[bool]) -> Interval:
        """`signs` says of each operand whether it is known not to be negative."""
        if all(arg.is_exact for arg in args):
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
        if node.op == "power" and all(signs) and args[1].is_exact:
            return Interval(*(apply("power", end, args[1].lower) for end in args[0]))
        return _bound(node.op, args)

    def _quotient(self, node: Expression, end: int) -> Expression:
        """Return the lower (0) or upper (1) end of a quotient whose parts are not negative.

        A divisor would take the other end. But X/(K + X) rises with X, so where a divisor's terms have a factor of
        the dividend, they take its end too. Each factor of the dividend can serve one divisor so.
        """
        dividend, divisors = node.args[0], factors_of(node.args[1])
        unused, below = collections.Counter(factors_of(dividend)), []
        for divisor in divisors:
            terms, used = [], collections.Counter[Expression]()
            for term in terms_of(divisor):
                left, factors = unused.copy(), []
                for factor in factors_of(term):
                    if left[factor]:
                        left[factor] -= 1
                        factors.append(self.bounds[factor][end])
                    else:
                        factors.append(self.bounds[factor][1 - end])
                terms.append(apply("multiply", *factors))
                used |= unused - left
            below.append(apply("add", *terms))
            unused -= used
        return self.bounds[dividend][end] / apply("multiply", *below)


def _scaled(a: Interval, op: str, scale: Interval) -> Interval:
    """Bound an interval that is multiplied or divided by what is not negative."""
    lower = combine("min", [apply(op, a.lower, by) for by in scale.ends])
    upper = combine("max", [apply(op, a.upper, by) for by in scale.ends])
    return Interval(lower, upper)


def enclose(
    roots: Sequence[Expression],
    ranges: Mapping[Expression, Interval],
    is_not_negative: Callable[[Expression], bool] = lambda leaf: False,
) -> list[Interval]:
    """Bound each expression while the given parts vary over their ranges. A long `piecewise` must be a lookup first."""
    return fold(roots, _Encloser(ranges, is_not_negative).visit)


def corner_ranges(formulas: Iterable[Expression], ranges: Mapping[Expression, Interval]) -> dict[Expression, Interval]:
    """Estimate the ranges of those formulas that read a varying leaf twice, for which intervals are far too wide.

    They are taken from the corners of the box, so they hold if a formula is monotone in each leaf within it.
    """

    def count(node: Expression, of_args: list[collections.Counter[Expression]]) -> collections.Counter[Expression]:
        return sum(of_args, collections.Counter([node] if node in ranges else []))

    found = {}
    for formula in formulas:
        [uses] = fold([formula], count)
        if len(uses) <= _MOST_CORNERED and max(uses.values(), default=0) > 1:
            corners = itertools.product(*(ranges[leaf] for leaf in uses))
            found[formula] = _hull([substitute([formula], dict(zip(uses, at, strict=True)))[0] for at in corners])
    return found
