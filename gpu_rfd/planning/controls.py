"""What a group needs so that its records also yield control variates. `controls/` works these out."""

import functools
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
        """Return the time of each stop, as (run, stop)."""
        intervals = self.schedule.intervals
        counters = np.arange(runs.start * intervals, runs.stop * intervals) + self.key % _COUNTERS
        return self.schedule.times(hashed_uniform(2.0**52 + counters).reshape(len(runs), intervals))

    @functools.cached_property
    def stops(self) -> Floats:
        """Return the table from which `kernels/shared/stops.hpp` computes the same times."""
        schedule, intervals = self.schedule, self.schedule.intervals
        table = np.zeros((1 + len(schedule.output_of_stop), 4))
        table[:, 0], table[:, 3] = schedule.times(np.ones((1, intervals)))[0], intervals
        table[schedule.sample_stops, 1] = np.diff(schedule.edges)
        table[schedule.sample_stops, 2] = 2.0**52 + self.key % _COUNTERS + np.arange(intervals)
        return table

    def weights_at(self, point: int, variants: int) -> Weights:
        matrices, gradients, trends = (array[point * variants : (point + 1) * variants] for array in self.weights[:3])
        return Weights(matrices, gradients, trends, self.weights.is_forward)
