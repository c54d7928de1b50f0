"""`cpu_reference` as a back end."""

import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np

import cpu_reference
from cpu_reference.network import Drawn, Formula, Kinetics
from cpu_reference.stiff_leap import StiffLeap
from gpu_rfd.arrays import Floats
from gpu_rfd.backends.base import TURN_SECONDS, Backend, Batch, Records, Status
from gpu_rfd.expressions.tree import Expression, element
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.lowering.network import BoundedLaw, Burst, Delay, IndexedEvent
from gpu_rfd.lowering.peaks import peaks_of
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.steppers import Leaps, SelfSizingIntervals, StiffLeaps

_MOST_ENTRIES = 2**20  # propensities and counts of a batch, so that one trial of it is far shorter than a turn


def reference_network(group: Group, runs: range) -> cpu_reference.Network:
    """Return the network with NumPy functions in place of the formulas."""
    network, intervals = group.network, group.intervals
    initial, coefficients = group.values_for(runs)
    formulas = ArrayFormulas(network, coefficients)
    triggers_steady = network.triggers_steady
    is_self_sizing = isinstance(group.stepper, SelfSizingIntervals)
    is_leaping = isinstance(group.stepper, Leaps)

    def function(formula: Expression) -> Formula:
        return lambda x, t: np.asarray(formulas.values([formula], x, t)[0])

    def reference_event(event: IndexedEvent) -> cpu_reference.Event:
        return cpu_reference.Event(
            memory=event.trigger_row,
            trigger=function(event.trigger),
            assignments=[(row, function(value)) for row, value in event.assignments],
            priority=function(event.priority) if event.priority else None,
            persistent=event.source.persistent,
            values_from_trigger_time=event.source.values_from_trigger_time,
            delay=function(event.delay) if event.delay else None,
            on_scheduling=[(row, function(value)) for row, value in event.on_scheduling],
        )

    def drawn(formula: Expression) -> Drawn:
        return lambda x, t, u: np.asarray(formulas.values([formula], x, t, u=[u])[0])

    def reference_bursts(bursts: Iterable[Burst]) -> list[cpu_reference.Burst]:
        return [cpu_reference.Burst(burst.reaction, burst.row, drawn(burst.size)) for burst in bursts]

    def reference_delay(delay: Delay) -> cpu_reference.Delay:
        changes, needs, bursts = dict(delay.changes), dict(delay.needs), reference_bursts(delay.bursts)
        return cpu_reference.Delay(
            delay.reaction, drawn(delay.duration), changes, needs, bursts, delay.parts, delay.own
        )

    def in_box(formulas_of_box: Sequence[Expression], x: Floats, *box: Floats) -> list[Floats]:
        lower, upper, start, end = box
        return formulas.values(formulas_of_box, x, lower=lower, upper=upper, window=(start, end))

    def reference_rule(rule: BoundedLaw) -> cpu_reference.RateRule:
        def bounds(lower: Floats, upper: Floats, start: Floats, end: Floats) -> tuple[Floats, Floats]:
            least, most = in_box(rule.bounds, lower, lower, upper, start, end)
            return least, most

        return cpu_reference.RateRule(function(rule.propensity), bounds)

    def reference_peak(value: Expression) -> Callable[[Floats, Floats, Floats, Floats], Floats]:
        return lambda x, before, means, u: formulas.values([value], x, lower=before, means=means, u=[u])[0]

    def kinetics(j: int) -> Kinetics:
        if j in network.laws:
            return Kinetics(function(network.laws[j].propensity))
        pairs = zip(network.factor_rows[j].tolist(), network.factor_offsets[j].tolist(), strict=True)
        factors = [(row, offset) for row, offset in pairs if row != network.rows.constant]
        return Kinetics(function(element("c", int(network.rate_constant[j]))), factors)

    return cpu_reference.Network(
        initial=initial,
        counts=len(network.rows.counts),
        changed=network.changed_rows.astype(np.intp),
        change=network.stoichiometry,
        propensities=formulas.propensities,
        bounds=formulas.bounds,
        min_width=intervals.min_width,
        cushion=intervals.cushion,
        timed=list(network.timed_laws),
        events=[reference_event(event) for event in network.events],
        triggers_steady=lambda x, start, end: formulas.values([triggers_steady], x, window=(start, end))[0],
        triggers_unchanged=function(network.triggers_unchanged) if network.timed_events else None,
        count_limit=group.count_limit,
        renewal_costs=intervals.renewal_costs if is_self_sizing else None,
        reads=network.reads.astype(np.intp) if is_self_sizing or is_leaping else None,
        window_patience=intervals.window_patience,
        trackers=[(tracker.row, function(tracker.update)) for tracker in network.trackers],
        state_rows=network.rows,
        bursts=reference_bursts(network.bursts),
        delays=[reference_delay(delay) for delay in network.delays],
        contested=network.contested,
        firings_draw=network.firings_draw,
        rate_rules=[reference_rule(rule) for rule in network.rate_rules],
        triggers_quiet=lambda x, *box: in_box([network.triggers_seem_quiet], x, *box)[0],
        unread=network.unread_counts,
        watched=np.flatnonzero(network.is_watched).tolist(),
        whole=network.whole_counts,
        peaks=[(row, reference_peak(value)) for row, value in peaks_of(network)] if is_leaping else (),
        kinetics=[*map(kinetics, range(len(network.reactions)))] if isinstance(group.stepper, StiffLeaps) else (),
    )


def reference_runs(group: Group, runs: range) -> cpu_reference.Rfd | cpu_reference.Leap:
    """Return the runs, ready for their first trial."""
    network, streams = reference_network(group, runs), cpu_reference.Streams(group.key, runs)
    times, stepper, read = group.times_for(runs), group.stepper, group.readouts.of
    if isinstance(stepper, Leaps):
        arguments = (network, times, streams, stepper.accuracy, stepper.tau, group.halved, read, group.start)
        if isinstance(stepper, StiffLeaps):
            return StiffLeap(*arguments, resolved_below=stepper.resolved_below)
        return cpu_reference.Leap(*arguments)
    return cpu_reference.Rfd(network, times, streams, stepper.fluctuation, read, group.start)


class _ReferenceBatch(Batch):
    def __init__(self, groups: list[Group], index: int, runs: range, records: Records) -> None:
        super().__init__(groups, index, runs, records)
        self.rfd = reference_runs(self.group, runs)
        self.rfd.recorder.paths = self.records

    def wait(self) -> Status:
        rfd, deadline = self.rfd, time.perf_counter() + TURN_SECONDS
        while (running := rfd.recorder.running).any() and time.perf_counter() < deadline:
            rfd.step()
            rfd.recorder.abandon(rfd.steps > self.group.trial_limit)
        self.tallies[...] = np.column_stack([rfd.steps, rfd.accepted, rfd.renewals])
        return Status(
            finished=int(np.append(running, True).argmax()),
            progress=float(np.where(running, self.group.share_done(rfd.t), 1).sum()),
            trials=int(rfd.steps.sum()),
            longest=int(rfd.steps.max()),
        )


class ReferenceBackend(Backend):
    name = "reference"

    def batch(self, groups: list[Group], index: int, runs: range, records: Records) -> Batch:
        return _ReferenceBatch(groups, index, runs, records)

    def batch_runs(self, groups: list[Group], bytes_per_run: int) -> int:
        entries = max(group.network.entries_per_variant * group.variants for group in groups)
        return max(1, min(_MOST_ENTRIES // entries, super().batch_runs(groups, bytes_per_run)))
