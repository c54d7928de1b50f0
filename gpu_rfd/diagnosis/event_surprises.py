"""Warnings about events that follow the standard, but not what their authors usually mean."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import listing, warn
from gpu_rfd.expressions.printing import number_text, to_text
from gpu_rfd.expressions.tree import Expression, names_in, uses_time, walk
from gpu_rfd.lowering.observed import resolve_observable
from gpu_rfd.lowering.time_bounds import TimeBounds
from gpu_rfd.model import Event, Model
from gpu_rfd.model.draws import draws_in
from gpu_rfd.model.scope import at_start

_EDGES = np.concatenate([[0, 0], np.geomspace(1e-300, 1e300, 1201)])  # of stretches that cover all time, from 0 itself
_MOST_UNDECIDED = 2  # stretches in which a trigger falls, which it may do on an edge
_MOST_SHOWN = 3  # times


def warn_of_events(model: Model) -> None:
    if idle := [event.name for event in model.events if _only_holds_from_the_start(model, event)]:
        warn(
            f"The event {listing(idle)} never fires. Its trigger holds at time 0 and counts as true before that, so it "
            "never turns true. To fire it at the start, give it initial_value=False: in Antimony `t0=false`, and in "
            'SBML initialValue="false".'
        )
    for event in model.events:
        for draw in itertools.islice(_draws_meant_as_one(model, event), 1):
            warn(
                f"The event {event.name!r} draws {to_text(draw)} and a second value independently, so the total of "
                f"what it moves is not conserved. To use one draw twice, name it: Event(..., using={{'n': "
                f"{to_text(draw)!r}}}). In a file, assign the draw to a parameter, and move the molecules in a second "
                "event of lower priority that takes its values when it runs (fromTrigger=false)."
            )


def _only_holds_from_the_start(model: Model, event: Event) -> bool:
    trigger = model.scope.resolve(event.trigger, "an event")
    changing = {*model.counted, *model.assigned, *model.scope.random}
    if not event.initial_value or not changing.isdisjoint(names_in(trigger)):
        return False
    [(lower, upper)] = TimeBounds([trigger], model.scope.initial_values([{}]).__getitem__).between(_EDGES)
    truth = np.broadcast_to((lower + upper) / 2, len(_EDGES) - 1)  # a half where it is undecided
    return bool(truth[0] == 1 and (np.diff(truth) <= 0).all() and (truth == 1 / 2).sum() <= _MOST_UNDECIDED)


def _draws_meant_as_one(model: Model, event: Event) -> Iterator[Expression]:
    """Find a draw that a species loses while another gains its like, or a binomial that splits a count twice."""
    values = [value for name, value in event.assignments.items() if name in model.species]
    subtracted = set(walk(node for node in walk(values) if node.op == "negative"))
    of_each = [[draw.node for draw in draws_in(value, "")] for value in values]
    for ours, theirs in itertools.combinations(of_each, 2):
        for first, second in itertools.product(ours, theirs):
            if first in theirs or second in ours or first.op != second.op:
                continue
            is_moved = first.args[1:] == second.args[1:] and (first in subtracted) != (second in subtracted)
            splits_a_count = first.op == "binomial" and not model.species.keys().isdisjoint(names_in(first.args[1]))
            if is_moved or (splits_a_count and first.args[1] is second.args[1]):
                yield first


def warn_of_reset_counters(model: Model, labels: Sequence[str], times: Floats, mean: Floats, sd: Floats) -> None:
    """Warn of a species that reactions only add to, and that every run shows just reset.

    Arrays end in (time, label).
    """
    for event, name, value in _resets(model):
        for column, label in enumerate(labels):
            if names_in(formula := resolve_observable(model, label)) != [name] or formula.args:
                continue
            is_reset = (mean[..., column] == value) & ~(sd[..., column] > 0) & (times > 0)
            if (when := times[is_reset.reshape(-1, len(times)).all(axis=0)]).size:
                shown = ", ".join([*map(number_text, when[:_MOST_SHOWN]), *["…"] * (len(when) > _MOST_SHOWN)])
                warn(
                    f"{label!r} is {value:g} in every run at time {shown}. The event {event.name!r} resets it, and an "
                    "output at the instant of an event shows the state after it. To count what happens in each "
                    "period, observe new_firings(reaction), or read the counter a little earlier."
                )


def _resets(model: Model) -> Iterator[tuple[Event, str, float]]:
    """Return the events in time that set a counter to a constant."""
    timed = [event for event in model.events if uses_time(model.scope.resolve(event.trigger, "an event"))]
    equations = [equation for reaction in model.reactions for equation in reaction.equations] if timed else []
    counters = model.reacting - {name for each in equations for name, n in each.changes.items() if n < 0}
    for event in timed:
        for name in counters.intersection(event.assignments):
            value = model.scope.resolve(event.assignments[name], "an event")
            if model.is_constant(value):
                yield event, name, float(np.ravel(at_start([value], model.scope.initial_values([{}]))[0])[0])
