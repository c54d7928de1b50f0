"""Events that come again and again at a threshold, as when a neuron fires or a cell divides.

If they keep time, a mean has a kink wherever a parameter moves one of them past an output time. Steps that span several
kinks all show the same trend, which is not the derivative. So the events are counted, and a step stays short of the
nearest kink.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.expressions.printing import name_text
from gpu_rfd.expressions.tree import names_in, symbol
from gpu_rfd.lowering.influence import may_influence
from gpu_rfd.model import Event, Model
from gpu_rfd.planning.design import Step
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.steps.ladder import Ladder, Readings
from gpu_rfd.steps.pilot import Pilot

_RUNS = 16  # or half as many on the ladders, where runs are so dear that a rung is left out
_KEEPS_TIME = 0.7  # the variance of the count of cycles, above which the kinks have blurred to under 0.1% of the slope
_HEIGHT = 8  # rungs, on which the cycles are counted
_SELDOM = 0.25  # of the runs, in which the two sides of a step may differ by a cycle
_LEAST_SHARE = 1 / 15  # of a cycle, that a step may span however near a kink is, as it serves the other times too


class Cycles(NamedTuple):
    """Says how far one parameter may move."""

    widest: float = math.inf  # step
    clear: Floats = np.full(1, math.inf)  # (time,): a step up to this size holds no kink


def cycles_by_name(pilot: Pilot, experiment: Experiment, tops: Sequence[Step], left_out: int = 0) -> dict[str, Cycles]:
    """Count the cycles on a ladder below each of some steps, which lie `left_out` rungs below the usual top."""
    found = {top.name: Cycles() for top in tops}
    model, counters = _counting_cycles(experiment.model)
    if not (counters and tops):
        return found
    # A pilot's coarse leaps would move the kinks.
    counting = pilot.of(replace(experiment, model=model, labels=counters, bins=None), _RUNS // (1 + left_out))
    keeps_time = counting.observed(_RUNS)[..., 0].var(axis=0) < _KEEPS_TIME
    ladders = [Ladder.below(top, _HEIGHT - left_out, order=1) for top in tops if keeps_time.any() and not top.unit]
    for ladder, readings in zip(ladders, counting.measure(ladders), strict=True):
        if isinstance(readings, Readings):
            sizes = np.array([step.size for [step] in ladder.rungs])[:, None]
            found[ladder.lowest.name] = _limits(sizes, 2 * sizes * (np.abs(readings.value) * keeps_time).max(axis=2))
    return found


def _limits(sizes: Floats, spanned: Floats) -> Cycles:
    """`spanned` has the cycles between the two sides of each rung, as (rung, time)."""
    is_clear = np.cumprod(spanned < _SELDOM, axis=0) > 0
    clear = np.where(is_clear[-1], np.inf, (sizes * is_clear).max(axis=0))
    # A count of 1 says nothing of the length of a cycle, as it may come from a kink that is very near.
    one_cycle = np.where(spanned > 1.5, sizes / np.maximum(spanned, 1), sizes[-1]).min(axis=0)
    return Cycles(float(np.maximum(clear, _LEAST_SHARE * one_cycle).min()), clear)


def _counting_cycles(model: Model) -> tuple[Model, list[str]]:
    """Return a model in which each event that acts on its own trigger counts itself, and the labels of those counts."""
    counters = {e: f"(cycles {e})" for e, event in enumerate(model.events) if _renews_itself(model, event)}
    if not counters:
        return model, []
    events = list(model.events)
    for e, name in counters.items():
        events[e] = events[e].with_assignments({**events[e].assignments, name: symbol(name) + 1})
    parameters = model.as_given("parameters") | dict.fromkeys(counters.values(), 0)
    return model.rebuilt(parameters=parameters, events=events), [*map(name_text, counters.values())]


def _renews_itself(model: Model, event: Event) -> bool:
    """The events that only keep the books of a reader or of the start do not count."""
    trigger, assigned = model.scope.resolve(event.trigger, "an event"), list(event.assignments)
    read = [name_text(name) for name in names_in(trigger) if name in model.reacting or name in model.assigned]
    if not read or model.origin.internal.issuperset(assigned):
        return False
    return bool(may_influence(model, assigned, read).any())
