"""Observables of the whole path, as further rows of the state.

A tracker's new value is a formula in the state and the time. A back end evaluates all of them at the start and
after every change of the state. Evaluating them more often changes nothing, so it may do so whenever it likes.
"""

import math
from collections.abc import Callable, Collection, Container, Sequence
from typing import Any, NamedTuple

from gpu_rfd.errors import RequestError
from gpu_rfd.expressions.operators import OF_PATHS
from gpu_rfd.expressions.printing import to_text
from gpu_rfd.expressions.tree import (
    TIME,
    ZERO,
    Expression,
    apply,
    fold,
    names_in,
    substitute,
    symbol,
    uses_time,
    walk,
    with_args,
)
from gpu_rfd.lowering.crossings import with_crossings


class Tracked(NamedTuple):
    """This is a tracker in the model's names."""

    name: str
    update: Expression  # its new value
    # If it is the intercept of an integral: the tracker that is its slope, and the time that this multiplies.
    slope: Expression = ZERO
    elapsed: Expression = ZERO
    # If it is `highest` or `lowest`: of what, and 1 or -1.
    extreme_of: Expression = ZERO
    side: int = 0


Trackers = tuple[Tracked, ...]
Counters = tuple[tuple[str, int], ...]  # the name of a count, and the position of the model's reaction that raises it


class Tracking(NamedTuple):
    """Holds all that some observables add to a network."""

    trackers: Trackers = ()
    counters: Counters = ()
    watched: tuple[Expression, ...] = ()  # tests that time alone can turn true, at which the clock must stop
    deciding: tuple[Expression, ...] = ()  # if any: once each has held, the rest of a run changes no observable
    follows_rules: bool = False  # whether rate rules become polynomials in time, as `following.py` describes


EVENT_MARK = "`event mark`"  # a tracker that events and completions raise from 0
_OF_TESTS = ("reached", "first_time")
_BRIEFLY = 0.1  # of a run; about how long variants differ that only just do


class _Gatherer:
    """Gathers the trackers that some formulas need. Those that need the same one share it."""

    def __init__(self, restarted: Container[str]) -> None:
        self.restarted = restarted
        self.rows: dict[object, Expression] = {}
        self.trackers: list[Tracked] = []

    def _row(self, key: object, update: Callable[[Expression], Expression], **fields: Any) -> Expression:
        """Return the name of a tracker. `update` gives its new value from the one that it had before."""
        if key not in self.rows:
            row = self.rows[key] = symbol(f"`tracker {len(self.rows)}`")  # which no formula can name
            self.trackers.append(Tracked(row.value, update(row), **fields))
        return self.rows[key]

    def extreme(self, op: str, f: Expression, **fields: Any) -> Expression:
        """What an event replaces at time 0 was never the state."""
        return self._row((op, f), lambda before: apply("if", TIME, apply(op, before, f), f), **fields)

    def integral(self, f: Expression, elapsed: Expression) -> Expression:
        """It is a line in time while f stays as it is. A jump in f changes the slope, and the intercept makes up."""
        slope = self._row(("slope", f), lambda before: f)

        def update(before: Expression) -> Expression:
            return apply("if", elapsed, before + (slope - f) * elapsed, 0)

        return self._row(("intercept", f, elapsed), update, slope=slope, elapsed=elapsed) + slope * elapsed

    def visit(self, node: Expression, args: list[Expression]) -> Expression:
        match node.op:
            case "integral":
                return self.integral(args[0], TIME)
            case "average":
                elapsed = TIME if args[1] is ZERO else apply("max", TIME - apply("max", args[1], 0), 0)
                return apply("if", elapsed, self.integral(args[0], elapsed) / elapsed, args[0])
            case "lowest":
                return self.extreme("min", args[0], extreme_of=args[0], side=-1)
            case "highest":
                return self.extreme("max", args[0], extreme_of=args[0], side=1)
            case "reached":
                return self.extreme("max", with_crossings(args[0]))
            case "first_time":
                return apply("min", self.extreme("min", apply("if", with_crossings(args[0]), TIME, math.inf)), TIME)
            case "symbol" if node.value in self.restarted:
                return node - self._row(("at time 0", node), lambda before: apply("if", TIME, before, node))
        return with_args(node, args)


def counter_name(position: int) -> str:
    """Name the count of the firings of the model's reaction at a position. No formula can name it."""
    return f"`firings {position}`"


def with_counters(formulas: Sequence[Expression]) -> tuple[list[Expression], Counters]:
    """Put the name of a further count in place of each reaction's firings."""
    positions = {node: int(node.args[1].value) for node in walk(formulas) if node.op == "fired"}
    names = {node: symbol(counter_name(position)) for node, position in positions.items()}
    counters = tuple((names[node].value, position) for node, position in positions.items())
    return substitute(formulas, names) if names else list(formulas), counters


def tracked(
    formulas: Sequence[Expression], is_constant: Callable[[Expression], bool], restarted: Container[str]
) -> tuple[list[Expression], Tracking]:
    """Return the formulas in terms of the state at the output time, and what that needs.

    `restarted` are the counters that a burn-in raises, although they count from time 0.
    """
    gatherer = _Gatherer(restarted)
    at_outputs = fold(formulas, gatherer.visit)
    tests = tests_in(formulas)
    others = walk(formulas, done={node for node in walk(formulas) if node.op in _OF_TESTS})
    is_decidable = all(is_constant(node) for node in others if node.op == "symbol")
    return at_outputs, Tracking(tuple(gatherer.trackers), (), tuple(filter(uses_time, tests)), tests * is_decidable)


def tests_in(formulas: Sequence[Expression]) -> tuple[Expression, ...]:
    """Return the tests of `reached` and `first_time`."""
    return tuple(dict.fromkeys(node.args[0] for node in walk(formulas) if node.op in _OF_TESTS))


def dose_name(count: str) -> str:
    return f"`dose of {count}`"


def dose_trackers(counts: Sequence[str]) -> Trackers:
    """Track for each count all that events and completions have added to it.

    Theirs is a change that comes with the mark.
    """
    trackers = [Tracked(EVENT_MARK, ZERO)] if counts else []
    for count in counts:
        last, dose = symbol(f"`last {count}`"), symbol(dose_name(count))
        trackers.append(Tracked(last.value, symbol(count)))
        trackers.append(Tracked(dose.value, dose + apply("if", symbol(EVENT_MARK), symbol(count) - last, 0)))
    return tuple(trackers)


def check_trackable(
    formula: Expression, is_constant: Callable[[Expression], bool], restarted: Collection[str], what: str
) -> None:
    """Refuse an observable of the path that cannot be followed exactly."""
    for node in walk([formula]):
        if node.op not in OF_PATHS or node.op == "new":
            continue
        if any(inner.op in OF_PATHS for inner in walk(node.args)):
            raise RequestError(f"In {what}, {node.op}(...) holds another observable of the path. Observe them apart.")
        if node.op == "average" and not is_constant(node.args[1]):
            raise RequestError(f"In {what}, the start {to_text(node.args[1])} of the average must be a constant time.")
        if any(name in restarted for name in names_in(node)):
            raise RequestError(
                f"In {what}, {node.op}(...) holds firings(...), which it cannot after a burn-in. Let the reaction make "
                "a species that counts it, and reset that in an event at `time > 0`."
            )
        if node.op not in _OF_TESTS and uses_time(node.args[0]):
            raise RequestError(
                f"In {what}, {node.op}(...) holds a formula in time, and only what is constant between jumps can be "
                "followed exactly. To start later, use average(f, since), or a parameter that an event sets. For a "
                'continuous variable, use method="leap".'
            )


def at_an_instant(formula: Expression, span: float) -> Expression:
    """Return a formula of one state that responds somewhat as the observable of the path does, for judging scales."""

    def visit(node: Expression, args: list[Expression]) -> Expression:
        if node.op not in OF_PATHS:
            return with_args(node, args)
        scales = {**dict.fromkeys(("integral", "first_time", "fired"), _BRIEFLY * span), "average": _BRIEFLY}
        return args[0] * scales.get(node.op, 1)

    return fold([formula], visit)[0]
