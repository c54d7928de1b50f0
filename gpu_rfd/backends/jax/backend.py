"""Drives the traced trial from the host: a block of lanes at a time, from one output time to the next."""

import math
import time
from collections import defaultdict
from collections.abc import Hashable

import jax
import numpy as np

from cpu_reference import Streams
from gpu_rfd.backends.base import TALLIES, TURN_SECONDS, Backend, Batch, Pace, Records, Status, failure_of
from gpu_rfd.backends.jax.intervals import Inputs, first_intervals, widths_of
from gpu_rfd.backends.jax.trial import Clock, Lanes, Tallies, Window, advance
from gpu_rfd.backends.waiting import compiled
from gpu_rfd.planning.group import STRETCH, Group

_MOST_PADDING = 4  # a pilot may do this many times its work to save a compilation
# The propensities and counts of a block, and its most lanes. A CPU's block should stay in its cache.
_CPU_BLOCK, _ACCELERATOR_BLOCK = (2**15, 2**10), (2**25, 2**15)
_MOST_BYTES = 2**30  # of a batch that is enlarged to fill one block
_compiled_widths: defaultdict[Hashable, set[int]] = defaultdict(set)


def _widths_compiled_for(group: Group) -> set[int]:
    return _compiled_widths[group.network, group.precision, type(group.stepper), bool(group.varying_coefficients)]


def _width(group: Group) -> int:
    """Return the variants that the kernel holds. Spare ones repeat the last, which changes no bound and so no path.

    The rounds of a pilot are short, and how many variants each has is down to chance. So they borrow a wider kernel.
    """
    if not group.is_pilot:
        return group.variants
    fitting = [w for w in _widths_compiled_for(group) if group.variants <= w <= _MOST_PADDING * group.variants]
    return min(fitting, default=group.variants)


def _lane_count(group: Group, width: int) -> int:
    """Return a number of lanes that is fixed for a network, so that no number of runs recompiles.

    Spare lanes repeat the last run.
    """
    entries, most_lanes = _CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK
    fitting = entries / (group.network.entries_per_variant * width)
    return min(most_lanes, 1 << max(0, int(math.log2(fitting))))


def initial_lanes(group: Group, runs: range, count: int, width: int) -> tuple[Inputs, Lanes]:
    """Set up the first of some runs, in `count` lanes of `width` variants."""
    real = group.real.type
    run_of_lane = np.minimum(np.arange(count), len(runs) - 1)
    initial, coefficients = (
        np.take(table, range(width), axis=1, mode="clip") for table in group.values_for(runs[:count])
    )
    if group.varying_coefficients:
        coefficients = coefficients[..., run_of_lane]
    inputs = Inputs(
        coefficients=coefficients.astype(real),
        widths=widths_of(group),
        count_limit=real(group.count_limit),
        t_end=real(group.times[-1]),
        window_patience=real(group.intervals.window_patience),
    )
    words = Streams(group.key, runs.start + run_of_lane).state
    s0, s1, s2, s3 = words if group.precision == "double" else (words >> 32).astype(np.uint32)
    x = np.take(initial, run_of_lane, axis=-1, mode="clip").astype(real)
    zeros, none = np.zeros(count, real), np.zeros(count, np.int32)
    return inputs, Lanes(
        x=x,
        intervals=first_intervals(group.network, inputs, x),
        now=Clock(zeros + real(group.start), zeros),
        window=Window(start=zeros + real(group.start), width=zeros + 1, waste=zeros),
        stream=(s0, s1, s2, s3),
        tallies=Tallies(none, none, none),
        streak=none,
        failure=none,
    )


class _JaxBatch(Batch):
    """Takes the runs one block of lanes at a time, and each block from one output time to the next."""

    def __init__(self, groups: list[Group], index: int, runs: range, records: Records) -> None:
        super().__init__(groups, index, runs, records)
        self.variants = _width(self.group)
        self.count, self.times = _lane_count(self.group, self.variants), self.group.times_for(runs)
        self.finished, self.output = 0, 0
        self.block: tuple[Inputs, Lanes] | None = None
        self.pace = Pace(TURN_SECONDS / 2, trials=4)
        compiled("JAX", self._compile)

    def _compile(self) -> None:
        with jax.enable_x64(self.group.precision == "double"):
            inputs, lanes = jax.device_put(initial_lanes(self.group, self.runs, self.count, self.variants))
            advance(self.group.network, inputs, lanes, self._next_output(), np.int32(0))
        _widths_compiled_for(self.group).add(self.variants)

    def _next_output(self) -> Clock:
        """Return the time that each lane of the present block is to reach. An abandoned run has passed it already."""
        lanes = self.finished + np.arange(self.count)
        is_abandoned = np.take(self.tallies[:, TALLIES.index("TRIALS")], lanes, mode="clip") > self.group.trial_limit
        exact = np.where(
            is_abandoned, -abs(2 * self.group.start) - 1, np.take(self.times[:, self.output], lanes, mode="clip")
        )
        rounded = exact.astype(self.group.real)
        return Clock(rounded, (exact - rounded).astype(self.group.real))

    def wait(self) -> Status:
        deadline = time.perf_counter() + TURN_SECONDS
        with jax.enable_x64(self.group.precision == "double"):
            while self.finished < len(self.runs) and time.perf_counter() < deadline:
                self._advance()
        progress = float(self.finished)
        if self.block:
            times = np.asarray(self.block[1].now.high)[: len(self.runs) - self.finished]
            progress += self.group.share_done(times).sum(dtype=float)
        trials = self.tallies[:, TALLIES.index("TRIALS")]
        return Status(self.finished, progress, int(trials.sum()), int(trials.max()))

    def _advance(self) -> None:
        """Call the compiled loop once, and record the block if that brings it to its output time."""
        group, runs = self.group, self.runs[self.finished : self.finished + self.count]
        places = slice(self.finished, self.finished + len(runs))
        inputs, before = self.block or jax.device_put(initial_lanes(group, runs, self.count, self.variants))
        started, trials = time.perf_counter(), min(self.pace.trials, STRETCH)
        after, is_moving = advance(group.network, inputs, before, self._next_output(), np.int32(trials))
        if (failure := np.asarray(after.failure)).any():
            lane = np.flatnonzero(failure)[0]
            state = np.asarray(after.x, float)[:, : group.variants, lane]
            raise failure_of(int(failure[lane]), float(after.now.high[lane]), state, places.start + int(lane))
        self.tallies[places] += np.column_stack(after.tallies)[: len(runs)]
        self.block = inputs, after._replace(tallies=before.tallies)  # counted afresh, so 32 bits suffice
        if is_moving:
            self.pace.trials = trials
            self.pace.observe(time.perf_counter() - started)
            return
        x = np.asarray(after.x)[:, : group.variants, : len(runs)]
        self.records[places, self.output] = np.moveaxis(group.readouts.of(x), -1, 0)
        self.output += 1
        if self.output == len(group.times):
            self.finished, self.output, self.block = places.stop, 0, None


class JaxBackend(Backend):
    name = "jax"

    def batch(self, groups: list[Group], index: int, runs: range, records: Records) -> Batch:
        return _JaxBatch(groups, index, runs, records)

    def batch_runs(self, groups: list[Group], bytes_per_run: int) -> int:
        """Return whole blocks, since a spare lane costs as much as a run."""
        runs = super().batch_runs(groups, bytes_per_run)
        lanes = max(_lane_count(group, _width(group)) for group in groups)
        if runs > lanes:
            return runs - runs % lanes
        return max(runs, min(lanes, _MOST_BYTES // bytes_per_run))
