"""What a sample at a random time could miss: a switch that one variant makes a little later, and a brief pulse."""

from collections.abc import Sequence

import numpy as np

from cpu_reference.controls import Schedule
from gpu_rfd.arrays import Floats
from gpu_rfd.controls.survey import Survey
from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.tree import TIME, apply, evaluate, names_in, uses_time, walk
from gpu_rfd.lowering.lower import lower
from gpu_rfd.lowering.observed import Observed
from gpu_rfd.model import Model

_ABRUPT = (*LOGICAL, "floor", "ceil")
_TURNS = ("less", "less_equal", "min", "max", "abs")
_MOST_SWITCHES = 64  # that get an edge of their own
_LOOKS = 16  # at a law of time in each interval
_BRIEF = 1 / 20  # of an interval: a pulse that so few samples would meet
_SLIGHT = 1e-3  # of a law's integral: a pulse that is too small to matter


class Switches:
    """Holds the triggers and delays of events, the abrupt functions of time in laws, and the starts of averages."""

    def __init__(self, model: Model, observables: Sequence[str]) -> None:
        network, scope, self.model = lower(model), model.scope, model
        self._laws = [network.jumps[j].propensity for j in network.timed_laws]
        self.formulas = [scope.resolve(event.trigger, "an event") for event in model.events]
        self.formulas += [node for node in walk(self._laws) if node.op in _ABRUPT and uses_time(node)]
        in_observables = walk(Observed.of(model, observables).formulas)
        self.formulas += [apply("less", TIME, node.args[1]) for node in in_observables if node.op == "average"]
        self.formulas += [scope.resolve(event.delay, "an event") for event in model.events if event.delay]
        self._read = set(names_in(*self.formulas)) - set(model.counted)
        assignments = [pair for event in model.events for pair in event.assignments.items()]
        assignments += model.rate_rules.items()
        for _ in assignments:  # what events and rate rules assign may pass from one value to another
            values = [scope.resolve(value, "an event") for name, value in assignments if name in self._read]
            self._read |= set(names_in(*values)) - set(model.counted)

    def are_moved_by(self, name: str) -> bool:
        return not self._read.isdisjoint(self.model.scope.dependents(name))

    @np.errstate(all="ignore")
    def times(self) -> Floats:
        """Return the times at which a test flips or a law has a corner, where time alone decides that linearly."""
        turns = [node for node in walk([*self.formulas, *self._laws]) if node.op in _TURNS and len(node.args) <= 2]
        gaps = [node.args[0] - node.args[1] if node.args[1:] else node.args[0] for node in turns]
        changing = {*self.model.counted, *self.model.assigned, *self.model.scope.random}
        gaps = [gap for gap in gaps if uses_time(gap) and changing.isdisjoint(names_in(gap))]
        values = self.model.scope.initial_values([{}])
        looks = evaluate(gaps, lambda leaf: np.arange(3.0) if leaf is TIME else values[leaf.value])
        at_0, at_1, at_2 = np.reshape(looks, (-1, 3)).T
        roots = at_0 / (at_0 - at_1)
        is_line = np.isclose(at_2 - at_1, at_1 - at_0, atol=0) & np.isfinite(roots)
        times = np.unique([float(f"{root:.12g}") for root in roots[is_line]])
        return times if len(times) <= _MOST_SWITCHES else times[:0]


@np.errstate(all="ignore")
def has_brief_pulse(survey: Survey, schedule: Schedule) -> bool:
    """Say whether a law's bound over an interval lies far above its mean there, at any state that a survey has seen."""
    laws = survey.network.timed_laws.values()
    if not laws:
        return False
    lengths = np.diff(schedule.edges)
    window = (schedule.edges[:-1] + 1e-9 * lengths, schedule.edges[1:] - 1e-9 * lengths)  # a switch may lie on an edge
    nearest = np.minimum(np.searchsorted(survey.times, window[0]), len(survey.times) - 1)
    formulas, x, _ = survey.at(survey.times[nearest])
    start, end = (np.repeat(edge, survey.runs) for edge in window)
    ceilings = np.array(formulas.values([law.ceiling for law in laws], x, window=(start, end)))
    looks = (start + (end - start) * (k + 0.5) / _LOOKS for k in range(_LOOKS))
    means = sum(np.array(formulas.values([law.propensity for law in laws], x, t)) for t in looks) / _LOOKS
    unseen = np.where(means < _BRIEF * ceilings, ceilings, 0) @ (end - start)
    return bool((unseen > _SLIGHT * (means @ (end - start))).any())
