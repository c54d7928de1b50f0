"""Drives the traced step from the host: a block of lanes at a time, from one output time to the next."""

import math
import time
from collections import defaultdict
from collections.abc import Hashable

import jax
import numpy as np

from cpu_reference import RunError, Streams
from gpu_rfd.backends.base import CAUSES, TALLIES, TURN_SECONDS, Backend, Batch, Pace, Status
from gpu_rfd.backends.jax.intervals import Inputs, Intervals
from gpu_rfd.backends.jax.step import Lanes, advance
from gpu_rfd.backends.waiting import compiled
from gpu_rfd.planning.group import BURST, Group

_MOST_PADDING = 4  # a pilot may do this many times its work to save a compilation
_compiled_widths: defaultdict[Hashable, set[int]] = defaultdict(set)


def _widths_compiled_for(group: Group) -> set[int]:
    bounds = group.fluctuation > 0, group.adapts
    return _compiled_widths[group.network, group.precision, bounds, bool(group.own_coefficients)]


def _width(group: Group) -> int:
    """The variants that the kernel holds. Spare ones repeat the last, which changes no bound and so no path.

    The rounds of a pilot are short, and how many variants each has is down to chance. So they borrow a wider kernel.
    """
    most = group.variants * (_MOST_PADDING if group.is_pilot else 1)
    return min((w for w in _widths_compiled_for(group) if group.variants <= w <= most), default=group.variants)


def _lane_count(group: Group, width: int) -> int:
    """Fixed for a network, so that no number of runs recompiles. Spare lanes repeat the last run."""
    entries = group.network.entries_per_variant * width
    budget, most = (2**15, 2**10) if jax.default_backend() == "cpu" else (2**25, 2**15)
    return min(most, 2 ** max(0, int(math.log2(budget / entries))))


def initial_lanes(group: Group, runs: range, count: int, width: int) -> tuple[Inputs, Lanes]:
    real = np.float64 if group.precision == "double" else np.float32
    lanes = np.minimum(np.arange(count), len(runs) - 1)
    initial, coefficients = (
        np.take(table, range(width), axis=1, mode="clip") for table in group.values_for(runs[:count])
    )
    inputs = Inputs(
        (coefficients[..., lanes] if group.own_coefficients else coefficients).astype(real),
        group.min_width.astype(real),
        real(group.cushion),
        real(group.fluctuation),
        real(group.count_limit),
        real(group.times[-1]),
        real(group.window_patience),
        group.renewal_costs.astype(real) if group.adapts else None,
    )
    words = Streams(group.key, runs.start + lanes).state
    stream = words if real is np.float64 else (words >> 32).astype(np.uint32)
    x = np.take(initial, lanes, axis=-1, mode="clip").astype(real)
    zeros, none = np.zeros(count, real), np.zeros(count, np.int32)
    intervals = Intervals.around(group.network, inputs, x) if group.fluctuation else None
    s0, s1, s2, s3 = stream
    return inputs, Lanes(
        x, intervals, zeros, zeros, (zeros, zeros + 1, zeros), (s0, s1, s2, s3), (none, none, none), none, none
    )


class _JaxBatch(Batch):
    """Takes the runs one block of lanes at a time, and each block from one output time to the next."""

    def __init__(self, group: Group, runs: range) -> None:
        self.group, self.runs, self.width = group, runs, _width(group)
        self.count = _lane_count(group, self.width)
        self.records = np.zeros((len(runs), len(group.times), group.readouts.size, group.variants))
        self.tallies = np.zeros((len(runs), len(TALLIES)), np.int64)
        self.finished, self.output = 0, 0
        self.block: tuple[Inputs, Lanes] | None = None
        self.pace = Pace(TURN_SECONDS / 2, steps=4)
        compiled("JAX", self._compile)

    def _compile(self) -> None:
        with jax.enable_x64(self.group.precision == "double"):
            inputs, lanes = jax.device_put(initial_lanes(self.group, self.runs, self.count, self.width))
            advance(self.group.network, inputs, lanes, (np.zeros((), lanes.t.dtype)[()],) * 2, np.int32(0))
        _widths_compiled_for(self.group).add(self.width)

    def wait(self) -> Status:
        deadline = time.perf_counter() + TURN_SECONDS
        with jax.enable_x64(self.group.precision == "double"):
            while self.finished < len(self.runs) and time.perf_counter() < deadline:
                self._advance()
        active = min(self.count, len(self.runs) - self.finished)
        covered = np.asarray(self.block[1].t)[:active].sum(dtype=float) if self.block else 0
        return Status(
            self.finished,
            self.finished + covered / (self.group.times[-1] or 1),
            int(self.tallies[:, 0].sum()),
            int(self.tallies[:, 0].max()),
        )

    def _advance(self) -> None:
        group, runs = self.group, self.runs[self.finished : self.finished + self.count]
        block = slice(self.finished, self.finished + len(runs))
        inputs, lanes = self.block or jax.device_put(initial_lanes(group, runs, self.count, self.width))
        high = group.times[self.output].astype(lanes.t.dtype)
        until = high, (group.times[self.output] - high).astype(lanes.t.dtype)
        started, steps = time.perf_counter(), min(self.pace.steps, BURST)
        after, moving = advance(group.network, inputs, lanes, until, np.int32(steps))
        if (failure := np.asarray(after.failure)).any():
            lane = np.flatnonzero(failure)[0]
            state = np.asarray(after.x, float)[:, : group.variants, lane]
            raise RunError(CAUSES[failure[lane]], float(after.t[lane]), state, block.start + int(lane))
        self.tallies[block] += np.column_stack(after.tallies)[: len(runs)]
        self.block = inputs, after._replace(tallies=lanes.tallies)  # counted afresh, so 32 bits suffice
        if moving:
            self.pace.steps = steps
            self.pace.observe(time.perf_counter() - started)
            return
        x = np.asarray(after.x)[:, : group.variants, : len(runs)]
        self.records[block, self.output] = np.moveaxis(group.readouts.of(x), -1, 0)
        self.output += 1
        if self.output == len(group.times):
            self.finished, self.output, self.block = block.stop, 0, None


class JaxBackend(Backend):
    name = "jax"

    def start(self, group: Group, runs: range) -> Batch:
        return _JaxBatch(group, runs)

    def batch_runs(self, groups: list[Group], bytes_per_run: int) -> int:
        runs = super().batch_runs(groups, bytes_per_run)
        lanes = max(_lane_count(group, _width(group)) for group in groups)
        return runs - runs % lanes if runs > lanes else max(runs, min(lanes, 2**30 // bytes_per_run))
