"""`cpu_reference` as a back end."""

import time

import numpy as np

import cpu_reference
from cpu_reference.network import Formula
from gpu_rfd.backends.base import TURN_SECONDS, Backend, Batch, Status
from gpu_rfd.errors import BackendError
from gpu_rfd.expressions.tree import Expression
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.planning.group import Group


def reference_network(group: Group, runs: range) -> cpu_reference.Network:
    network, (initial, coefficients) = group.network, group.values_for(runs)
    laws = ArrayFormulas(network, coefficients)
    steady = network.triggers_steady

    def formula(expression: Expression) -> Formula:
        return lambda x, t: np.asarray(laws.values([expression], x, t)[0])

    return cpu_reference.Network(
        initial=initial,
        counts=len(network.rows.counts),
        changed=network.changed_rows.astype(np.intp),
        change=network.stoichiometry,
        propensities=laws.propensities,
        bounds=laws.bounds,
        min_width=group.min_width,
        timed=[j for j, law in network.laws.items() if law.timed],
        events=[
            cpu_reference.Event(
                event.trigger_row,
                formula(event.trigger),
                [(row, formula(value)) for row, value in event.assignments],
                formula(event.priority) if event.priority else None,
                event.source.persistent,
                event.source.values_from_trigger_time,
            )
            for event in network.events
        ],
        triggers_steady=lambda x, start, end: laws.values([steady], x, window=(start, end))[0],
        triggers_unchanged=formula(network.triggers_unchanged) if network.timed_events else None,
        cushion=group.cushion,
        count_limit=group.count_limit,
        renewal_costs=group.renewal_costs if group.adapts else None,
        reads=network.reads.astype(np.intp) if group.adapts else None,
        window_patience=group.window_patience,
        state_rows=network.rows,
        trackers=[(tracker.row, formula(tracker.update)) for tracker in network.trackers],
    )


def reference_runs(group: Group, runs: range) -> cpu_reference.Rfd:
    streams, read = cpu_reference.Streams(group.key, runs), group.readouts.of
    return cpu_reference.Rfd(reference_network(group, runs), group.times, streams, group.fluctuation, read)


class _ReferenceBatch(Batch):
    def __init__(self, group: Group, runs: range) -> None:
        self.t_end = float(group.times[-1])
        self.rfd = reference_runs(group, runs)
        self.records = self.rfd.recorder.paths

    def wait(self) -> Status:
        rfd, deadline = self.rfd, time.perf_counter() + TURN_SECONDS
        while (running := rfd.recorder.running).any() and time.perf_counter() < deadline:
            rfd.step()
        self.tallies = np.column_stack([rfd.steps, rfd.accepted, rfd.renewals])
        progress = np.where(running, rfd.t / (self.t_end or 1), 1).sum()
        return Status(
            int(np.append(running, True).argmax()), float(progress), int(rfd.steps.sum()), int(rfd.steps.max())
        )


class ReferenceBackend(Backend):
    name = "reference"

    def start(self, group: Group, runs: range) -> Batch:
        if group.precision != "double":
            raise BackendError('The "reference" back end has no single precision. Use "cpu", "cupy" or "jax".')
        return _ReferenceBatch(group, runs)

    def batch_runs(self, groups: list[Group], bytes_per_run: int) -> int:
        entries = max(p.network.entries_per_variant * p.variants for p in groups)
        return max(1, min(2**20 // entries, super().batch_runs(groups, bytes_per_run)))
