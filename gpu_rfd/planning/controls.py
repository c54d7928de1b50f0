"""What a group needs so that its records also yield control variates. `controls/` works these out."""

from dataclasses import dataclass

import numpy as np

from cpu_reference.controls import Schedule, Weights
from cpu_reference.streams import hashed_uniform
from gpu_rfd.arrays import Floats, Positions
from gpu_rfd.lowering.drift import Drift

_COUNTERS = 2**51  # above 2^52, where doubles are one apart


@dataclass(frozen=True, eq=False)
class Controls:
    """The group then records each row of the state at each stop, and after those any other readouts."""

    drift: Drift
    schedule: Schedule
    weights: Weights  # in a sweep, the variants of each point follow those of the point before
    readouts: Positions  # where the observables' readouts lie among the group's
    key: int  # of the samples' times, which use none of a run's own random numbers

    def times_for(self, runs: range) -> Floats:
        """(run, stop)"""
        intervals = self.schedule.intervals
        counters = np.arange(runs.start * intervals, runs.stop * intervals) + self.key % _COUNTERS
        return self.schedule.times(hashed_uniform(2.0**52 + counters).reshape(len(runs), intervals))

    def weights_at(self, point: int, variants: int) -> Weights:
        matrices, gradients, trends = (array[point * variants : (point + 1) * variants] for array in self.weights[:3])
        return Weights(matrices, gradients, trends, self.weights.is_forward)
