"""How an exact method follows rate rules: as polynomials in time, which an event renews.

Between two changes of whatever else they read, the rules are ordinary differential equations. The event takes a step of
Dormand and Prince's method, and stores its interpolating polynomials. Laws and triggers read those, and so are
functions of time like any others. No back end knows of this.

The event comes again when the step ends, when a count or a value that a rule reads has changed, and when a test
within a rule flips. So no step holds a jump.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gpu_rfd.expressions.intervals import Interval, enclose
from gpu_rfd.expressions.tree import (
    ONE,
    TIME,
    ZERO,
    Expression,
    apply,
    combine,
    evaluate,
    names_in,
    outermost,
    substitute,
    symbol,
    uses_time,
    walk,
)
from gpu_rfd.lowering.burn_in import CLOCK
from gpu_rfd.lowering.lookup import with_lookups
from gpu_rfd.lowering.near_zero import forgiving_roots, largest_name
from gpu_rfd.model import Event, Model

TOLERANCE = 1e-9  # of a step, relative to a variable's size
MOST_STEPS = 1_000_000  # of a run, without those that a count or a value asks for
_LEAST_SIZE, _LEAST_SHARE = 1e-14, 1e-6  # A variable counts as having had that size, and as having that share of it
_UNSEEN_CHANGE = 1e-3  # of a variable's size, that a rate's bounds may leave room for beyond what a step has seen of it
_FIRST_STEP, _SHORTEST_STEP = 2.0**-4, 2.0**-40  # the latter beside the time, or beside 1 if that is more
_MOST_SWITCHES = 16  # With more, the steps shorten at each by themselves
_DEGREE = 4

# These rows keep the books. No formula can name them.
_SINCE, _UNTIL, _PACE, _LENGTH, _PHASE, STEPS = (
    f"`{name} of the rate rules`" for name in ("start", "end", "pace", "step", "phase", "steps")
)
_UNDER_WAY, _DUE, _REJECTED = 0, 1, 2  # the phases


def term_names(variable: str) -> list[str]:
    """Name the rows with the coefficients of a variable's polynomial. Its own row has the constant one."""
    return [f"`term {power} of {variable}`" for power in range(1, _DEGREE + 1)]


def _at_start_of_step(variable: str) -> Expression:
    return symbol(f"`start of {variable}`")


def polynomials(variables: Iterable[str]) -> dict[Expression, Expression]:
    """Return for each continuous variable its value at the present time."""
    share = apply("max", apply("min", CLOCK, symbol(_UNTIL)) - symbol(_SINCE), 0) * symbol(_PACE)
    found = {}
    for name in variables:
        change = ZERO
        for term in reversed(term_names(name)):
            change = (change + symbol(term)) * share
        found[symbol(name)] = _at_start_of_step(name) + change
    return found


def in_rows(variables: Iterable[str], formulas: Sequence[Expression]) -> list[Expression]:
    """Return formulas that hold polynomials, with each variable's name standing for its row."""
    return substitute(formulas, {_at_start_of_step(name): symbol(name) for name in variables})


def present_values(rows: Mapping[str, float], clock: float) -> dict[str, float]:
    """Return the values of the variables that are polynomials, from those of the named rows."""
    variables = [name for name in rows if term_names(name)[0] in rows]
    formulas = in_rows(variables, list(polynomials(variables).values()))
    return dict(
        zip(variables, evaluate(formulas, lambda leaf: clock if leaf is TIME else rows[leaf.value]), strict=True)
    )


class Following(NamedTuple):
    values: dict[str, float]  # the further rows, with their starts
    events: list[Event]


def restarting(model: Model, event: Event) -> Event:
    """Return a resolved event that also has the polynomials renewed, if it assigns a continuous variable."""
    terms = [term for name in event.assignments if name in model.rate_rules for term in term_names(name)]
    changes = {**event.assignments, **dict.fromkeys(terms, ZERO), _PHASE: ZERO + _DUE}
    return event.with_assignments(changes) if terms else event


def following(model: Model, goes_on: Expression) -> Following:
    """Return what a network needs to follow the rules. They rest while `goes_on` is 0."""
    names = list(model.rate_rules)
    rates = [apply("if", goes_on, forgiving_roots(model, model.rate_of(name)), 0) for name in names]
    switches = _switches(rates, names)
    moving = {*model.reacting, *model.assigned, *names_in(goes_on)}.difference(names)
    inputs = [*switches, *(symbol(name) for name in names_in(*rates) if name in moving)]
    remembered = {each: symbol(f"`input {index} of the rate rules`") for index, each in enumerate(inputs)}
    have_changed = [apply("not", apply("equal", each, row)) for each, row in remembered.items()]

    # A step reads the switches as they are at its start.
    changes = _step(names, [*map(with_lookups, substitute(rates, {each: remembered[each] for each in switches}))])
    values = substitute(list(changes.values()), {remembered[each]: each for each in switches})
    steps = symbol(STEPS) + apply("not", combine("or", [ZERO, *have_changed[len(switches) :]]))
    changes = dict(zip(changes, values, strict=True)) | {row.value: each for each, row in remembered.items()}
    changes[STEPS] = apply("if", apply("less_equal", steps, MOST_STEPS), steps, math.nan)

    is_over = combine("or", [apply("less_equal", symbol(_UNTIL), CLOCK), *have_changed])
    is_due = apply("or", _is_in(_DUE), apply("and", _is_in(_UNDER_WAY), is_over))
    options: dict[str, Any] = {"initial_value": False, "values_from_trigger_time": False, "name": "the rate rules"}
    # After a rejection the first trigger must fall, to rise again at the same instant.
    events = [Event(is_due, changes, **options), Event(_is_in(_REJECTED), {_PHASE: _DUE}, **options)]
    starts = dict.fromkeys((name for name in changes if name not in names), 0.0)
    starts |= dict.fromkeys(map(largest_name, names), _LEAST_SIZE)
    return Following(starts | {_PHASE: _DUE, _LENGTH: _FIRST_STEP}, events)


def _is_in(phase: int) -> Expression:
    return apply("equal", symbol(_PHASE), phase)


def _switches(rates: Sequence[Expression], names: Sequence[str]) -> list[Expression]:
    """Return the outermost tests and roundings that time or a continuous variable can flip."""
    abrupt = {node for node in walk(rates) if node.op in ("less", "less_equal", "floor", "ceil")}
    switches = [node for node in outermost(rates, abrupt) if uses_time(node) or {*names} & {*names_in(node)}]
    return switches if len(switches) <= _MOST_SWITCHES else []


def _weighted(weights: Sequence[float], terms: Sequence[Expression]) -> Expression:
    return apply("add", *(term * weight for weight, term in zip(weights, terms, strict=False) if weight))


def _step(names: Sequence[str], rates: Sequence[Expression]) -> dict[str, Expression]:
    """Return the new values of the rows after one try at a step.

    Its length is a power of 2, and it is used up to the next multiple of that. So the variants of a run mostly stop
    the clock together.
    """
    from scipy.integrate import RK45

    length, now = symbol(_LENGTH), [*map(symbol, names)]
    slopes: list[list[Expression]] = [[] for _ in names]  # (variable, stage)
    for weights, share in zip([*RK45.A, RK45.B], [*RK45.C, 1], strict=True):
        state = [
            value + length * _weighted(weights, its) if its else value for value, its in zip(now, slopes, strict=True)
        ]
        stage = dict(zip(now, state, strict=True)) | {TIME: _held(CLOCK + length * share) if share else TIME}
        for its, slope in zip(slopes, substitute(rates, stage), strict=True):
            its.append(slope)

    sizes = [apply("max", apply("abs", start), apply("abs", end)) for start, end in zip(now, state, strict=True)]
    errors = [
        _error(rate, its, apply("max", size, symbol(largest_name(name)) * _LEAST_SHARE))
        for name, rate, its, size in zip(names, rates, slopes, sizes, strict=True)
    ]
    is_taken, factor = _verdict(combine("max", errors))

    def if_taken(value: Expression, otherwise: Expression = ZERO) -> Expression:
        return apply("if", is_taken, value, otherwise)

    changes = dict(zip(names, now, strict=True))
    for name, its, size in zip(names, slopes, sizes, strict=True):
        for term, weights in zip(term_names(name), RK45.P.T, strict=True):
            changes[term] = if_taken(length * _weighted(weights, its))
        changes[largest_name(name)] = apply(
            "max", symbol(largest_name(name)), if_taken(size, apply("abs", symbol(name)))
        )
    changes |= {_SINCE: CLOCK, _UNTIL: (apply("floor", CLOCK / length) + 1) * length, _PACE: ONE / length}
    return changes | {_LENGTH: length * factor, _PHASE: if_taken(ZERO + _UNDER_WAY, ZERO + _REJECTED)}


def _held(clock: Expression) -> Expression:
    return apply("max", clock, 0)


def _error(rate: Expression, slopes: Sequence[Expression], size: Expression) -> Expression:
    """Return a step's error over what is allowed. The bounds of a rate show a pulse that lies between the stages."""
    from scipy.integrate import RK45

    length = symbol(_LENGTH)
    error = apply("abs", _weighted(RK45.E, slopes)) * length / (size * TOLERANCE)
    if not uses_time(rate):
        return error
    [bounds] = enclose([rate], {TIME: Interval(TIME, _held(CLOCK + length))})
    counted = [slope for slope, weight in zip(slopes, RK45.E, strict=True) if weight]
    seen = combine("max", counted) - combine("min", counted)
    unseen = (bounds.upper - bounds.lower - seen * 2) * length / (size * _UNSEEN_CHANGE)
    return apply("if", apply("less", error, unseen), unseen, error)  # which ignores bounds that are undefined


def _verdict(error: Expression) -> tuple[Expression, Expression]:
    """Return whether a step is taken, and the factor on the next one. The error goes as the length's fifth power."""
    length, scale = symbol(_LENGTH), apply("max", apply("abs", CLOCK), 1)
    is_good, is_shortest = apply("less_equal", error, 1), apply("less_equal", length, scale * _SHORTEST_STEP)
    growth = apply("if", apply("less", error, 8.0**-5 / 2), 8, apply("if", apply("less", error, 2.0**-5 / 2), 2, 1))
    shrinking = apply("if", is_shortest, 1, apply("if", apply("less", error, 2.0**5), 1 / 2, 1 / 8))
    factor = apply("if", is_good, apply("if", apply("less", length, scale), growth, 1), shrinking)
    return apply("or", is_good, is_shortest), factor
