"""Where the intervals of the control variates lie.

A weight changes on the scale of its distance from an output, down to the time in which the fastest reaction relaxes.
A mean path does so with its distance from the start, or from a switch. So the intervals grow geometrically from those.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from cpu_reference.controls import Schedule
from gpu_rfd.arrays import Floats

_AFTER_A_START = 0.5  # of the intervals that an output gets
_EVEN = 4  # intervals over the whole run at the fineness 1, for what grows or oscillates
_DISTANCES = np.geomspace(1e-12, 1 / 2, 120)  # from either end of a span, at which its intervals are counted up


class Grid(NamedTuple):
    schedule: Schedule
    is_forward: bool
    misses_the_fastest: bool  # whether something relaxes within the shortest interval


class Spans:
    """Holds the stretches between the start, the switches and the outputs. `fastest` is a rate of relaxation."""

    def __init__(self, start: float, outputs: Floats, switches: Floats, fastest: float) -> None:
        starts = np.unique([start, 0, *switches[(switches > 0) & (switches < outputs[-1])]])
        self.outputs, duration = outputs, outputs[-1] - start
        marks, shortest = np.unique([*starts, *outputs]), 1 / max(fastest, 1 / duration)
        begins, ends = marks[:-1, None], marks[1:, None]
        self.times = begins + (ends - begins) * np.concatenate([[0], _DISTANCES, 1 - _DISTANCES[-2::-1], [1]])
        self.times[:, -1] = marks[1:]
        since = self.times - starts[np.searchsorted(starts, begins, side="right") - 1]
        until = outputs[np.searchsorted(outputs, ends)] - self.times
        counts = _AFTER_A_START * np.log(since + shortest) - np.log(until + shortest) + _EVEN * self.times / duration
        self.counts = counts - counts[:, :1]  # (span, time): the intervals up to there, at the fineness 1

    def intervals(self, fineness: float) -> int:
        return int(np.ceil(fineness * self.counts[:, -1]).sum())

    def schedule(self, fineness: float) -> Schedule:
        """At the fineness n, the intervals near an output shrink by a factor of e in n of them."""
        edges = []
        for times, counts in zip(self.times, self.counts, strict=True):
            within = np.linspace(0, counts[-1], math.ceil(fineness * counts[-1]) + 1)[1:-1]
            edges.append([times[0], *np.interp(within, counts, times), times[-1]])
        return Schedule.of(np.unique([*itertools.chain(*edges)]), self.outputs)
