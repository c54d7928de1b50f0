"""What a sample at a random time could miss: a switch that one variant makes a little later, and a brief pulse."""

from collections.abc import Sequence

import numpy as np

from cpu_reference.controls import Schedule
from gpu_rfd.arrays import Floats
from gpu_rfd.controls.survey import Survey
from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.tree import TIME, apply, names_in, uses_time, walk
from gpu_rfd.lowering.lower import lower
from gpu_rfd.lowering.observed import Observed
from gpu_rfd.model import Model
from gpu_rfd.model.scope import at_start

_ABRUPT = (*LOGICAL, "floor", "ceil")
_MOST_SWITCHES = 64  # that get an edge of their own
_LOOKS = 16  # at a law of time in each interval
_BRIEF = 1 / 20  # of an interval: a pulse that so few samples would meet
_SLIGHT = 1e-3  # of a law's integral: a pulse that is too small to matter


class Switches:
    """The triggers of a model's events, the abrupt functions of time in its laws, and the starts of averages."""

    def __init__(self, model: Model, observables: Sequence[str]) -> None:
        network, scope, self.model = lower(model), model.scope, model
        in_laws = walk(network.jumps[j].propensity for j in network.timed_laws)
        self.formulas = [scope.resolve(event.trigger, "an event") for event in model.events]
        self.formulas += [node for node in in_laws if node.op in _ABRUPT and uses_time(node)]
        in_observables = walk(Observed.of(model, observables).formulas)
        self.formulas += [apply("less", TIME, node.args[1]) for node in in_observables if node.op == "average"]
        self._read = set(names_in(*self.formulas)) - set(model.counted)
        assignments = [pair for event in model.events for pair in event.assignments.items()]
        for _ in assignments:  # what events assign may pass from one value to another
            values = [scope.resolve(value, "an event") for name, value in assignments if name in self._read]
            self._read |= set(names_in(*values)) - set(model.counted)

    def are_moved_by(self, name: str) -> bool:
        return not self._read.isdisjoint(self.model.scope.dependents(name))

    def times(self) -> Floats:
        """Those with which the time is compared, as far as they are known from the start."""
        tests = [node for node in walk(self.formulas) if node.op in ("less", "less_equal") and TIME in node.args]
        others = [other for test in tests for other in test.args if not uses_time(other)]
        changing = {*self.model.counted, *self.model.assigned, *self.model.scope.random}
        constants = [other for other in others if changing.isdisjoint(names_in(other))]
        times = np.unique([np.ravel(value)[0] for value in at_start(constants, self.model.scope.initial_values([{}]))])
        return times if len(times) <= _MOST_SWITCHES else times[:0]


@np.errstate(all="ignore")
def has_brief_pulse(survey: Survey, schedule: Schedule) -> bool:
    """Whether a law's bound over an interval lies far above its mean there, at any state that a survey has seen."""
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
