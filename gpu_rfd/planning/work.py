"""The work of a plain run, counted from the sizes of a plan and the trials that a few runs took.

The unit is about a nanosecond of one core. The constants are fitted to timings, and no clock is read.
"""

from typing import NamedTuple

from gpu_rfd.planning import costs
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.steppers import StiffLeaps


class RunWork(NamedTuple):
    """Counts the work of all variants together."""

    trial: float
    stop: float  # to record the state
    entry: float  # for the statistics of one observable at one time

    @classmethod
    def of(cls, group: Group, variants: int, groups: int, contrasts: int) -> "RunWork":
        network, layout = group.network, group.layout
        entry = 3 * variants + 8 * contrasts
        if layout == "runs":
            trial = 2 * groups + 0.12 * costs.tight_trial(network, variants)
            return cls(trial, 4 * trial + 2 * variants * network.rows.size, entry)
        if layout == "leaps":
            per_operation = 0.1 if isinstance(group.stepper, StiffLeaps) else 0.5
            trial = 10 * groups + per_operation * group.operations_of_a_leap(variants)
            return cls(trial, trial + 2 * variants * network.rows.size, entry)
        of_time = costs.operations(end for law in network.timed_laws.values() for end in law.bounds)
        of_laws = costs.failing_bounds(network) if group.stepper.is_lazy else costs.laws_per_firing(network)
        trial = 40 * groups + variants * (0.6 + 0.08 * of_time + 0.04 * of_laws)
        return cls(trial, 100 + variants * network.rows.size, entry)

    def total(self, trials: float, times: int, observables: int) -> float:
        return trials * self.trial + times * (self.stop + observables * self.entry)
