"""An event that is meant for the start of an experiment waits for the end of the burn-in."""

import math
from collections.abc import Sequence

from gpu_rfd.expressions.tree import ONE, TIME, ZERO, Expression, apply, names_in, number, substitute, symbol
from gpu_rfd.model import Event, Model
from gpu_rfd.model.event import EndOfBurnIn

_HAS_BEGUN = "`has begun`"  # which no formula can name
CLOCK = apply("min", TIME, math.inf)  # Written so, the time is not held at 0 during a burn-in
_JUST_BEFORE_0 = number(-1e-30)
# The search for a trigger's time halves a span until it is one rounding wide, which at 0 itself takes 1,000 steps.
BURN_IN_ENDS = apply("less_equal", _JUST_BEFORE_0, TIME)


def waiting_for_time_0(model: Model, events: Sequence[Event]) -> list[Event]:
    """Keep the burn-in from using up the events that may fire at time 0, such as a dose at `time >= 0`.

    The events are resolved. A last one lets the others go, so that they see the values which hold from time 0 on.
    """
    waiting = [event if event.initial_value else _waiting(model, event) for event in events]
    if all(new.trigger is old.trigger for new, old in zip(waiting, events, strict=True)):
        return list(events)
    return [*waiting, EndOfBurnIn({_HAS_BEGUN: ONE}, {})]


def _waiting(model: Model, event: Event) -> Event:
    if isinstance(event, EndOfBurnIn) or (earlier := _in_a_burn_in(model, event.trigger)) is event.trigger:
        return event
    return event.with_trigger(apply("if", symbol(_HAS_BEGUN), event.trigger, earlier))


def _in_a_burn_in(model: Model, trigger: Expression) -> Expression:
    """A trigger that only the clock decides is false. One that reads the state may hold, as it would just before 0."""
    if {*model.reacting, *model.assigned}.isdisjoint(names_in(trigger)):
        return ZERO
    return substitute([trigger], {TIME: _JUST_BEFORE_0})[0]


def burn_in_values(events: Sequence[Event]) -> dict[str, float]:
    """Return what the event that lets the others go assigns, with its start, if there is such an event."""
    return {_HAS_BEGUN: 0} if any(_HAS_BEGUN in event.assignments for event in events) else {}
