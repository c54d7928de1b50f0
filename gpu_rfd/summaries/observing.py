"""Turns the records of a batch into observables and their corrections, where the records lie."""

import functools
import math

import numpy as np

from gpu_rfd.arrays import Array, Floats, Positions
from gpu_rfd.backends.base import Backend, columns_of
from gpu_rfd.backends.threads import in_slices
from gpu_rfd.planning.plan import Plan

_ON_HOST, _ON_DEVICE = 2**16, 2**25  # the numbers of a formula that are computed at once; the former fit in the cache


class Observer:
    """Observables that are recorded as they are need no copy, so `rows` says where each entry lies among the values."""

    def __init__(self, plan: Plan, backend: Backend) -> None:
        self.plan, self.backend, group = plan, backend, plan.groups[0]
        self._stops, self._readouts = np.arange(len(plan.times)), np.arange(group.readouts.size)
        if group.controls:
            self._stops, self._readouts = group.controls.schedule.output_stops, group.controls.readouts
        formulas = plan.observables.formulas
        self.rows: Positions = np.arange(len(plan.times) * len(formulas))
        if plan.observables.are_readouts:
            readouts = self._readouts[[formula.value[1] for formula in formulas]]
            self.rows = (group.readouts.size * self._stops[:, None] + readouts).ravel()

    def values(self, records: Array, runs: range) -> Array:
        """From records (run, stop, readout, variant), return an array (run, row, variant)."""
        if not self.plan.observables.are_readouts:
            records = self._computed(records, runs)
        return records.reshape(len(runs), math.prod(records.shape[1:3]), records.shape[3])

    def paths(self, values: Array) -> Floats:
        """Bring the observables to the host, as (run, time, observable, variant)."""
        memory, (runs, rows, variants) = self.backend.memory, values.shape
        if not np.array_equal(self.rows, np.arange(rows)):
            values = memory.xp.take(values, memory.upload(self.rows), axis=1)
        return memory.download(values).reshape(runs, len(self.plan.times), -1, variants)

    def corrections(self, records: Array, runs: range) -> Array:
        """Return those of the control variates as (run, entry, variant), or None if there are none."""
        if not self.plan.has_controls:
            return None
        groups, width = self.plan.groups, records.shape[3]
        found = self.backend.memory.xp.empty(
            (len(runs), len(self.plan.times), len(self.plan.observables.labels), width)
        )
        for group, its in zip(groups, columns_of(groups), strict=True):
            self.backend.correct(group, runs, self.plan.round_size, records[..., its], found[..., its], width)
        return found.reshape(len(runs), len(self.rows), width)

    def _computed(self, records: Array, runs: range) -> Array:
        """Return the formulas as (run, time, observable, variant). Random ones need SciPy, and so the host."""
        memory = self.backend.memory
        shape = (len(runs), len(self.plan.times), len(self.plan.observables.labels), records.shape[3])
        if memory.xp is not np and not self.plan.observables.draws:
            found, numbers, threads = memory.xp.empty(shape), _ON_DEVICE, 1
        else:
            found, records, numbers, threads = np.empty(shape), memory.download(records), _ON_HOST, self.backend.threads
        in_slices(
            functools.partial(self._fill, found, records, runs), len(runs), numbers // (shape[1] * shape[3]), threads
        )
        return memory.upload(found) if isinstance(found, np.ndarray) else found

    def _fill(self, found: Array, records: Array, runs: range, some: slice) -> None:
        xp = np if isinstance(records, np.ndarray) else self.backend.memory.xp
        stops = xp.asarray(self._stops) if self.plan.has_controls else slice(None)
        theirs = {name: xp.asarray(value) for name, value in self.plan.constants_for(runs[some]).items()}
        values = self.plan.observables.of(
            lambda readout: records[some, :, self._readouts[readout]][:, stops], theirs, runs[some], xp
        )
        for index, value in enumerate(values):
            found[some, :, index] = value
