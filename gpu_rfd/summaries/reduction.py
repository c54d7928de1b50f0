"""From the records of a batch to its summary, where they lie. Only the statistics go to the host.

On short runs this costs as much as simulating, so it goes slab by slab, each of a size that stays in the cache.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Array, Floats
from gpu_rfd.backends.base import Backend
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.plan import Plan
from gpu_rfd.summaries.by_point import Summaries, Tile
from gpu_rfd.summaries.histograms import Histogram, histogram
from gpu_rfd.summaries.slab import Differencer, Slab
from gpu_rfd.summaries.statistics import STATISTICS
from gpu_rfd.summaries.summary import Summary, rearranged


def summarise(
    records: Sequence[Array], tallies: Array, runs: range, done: int, plan: Plan, backend: Backend
) -> Summaries:
    """Of the first `done` runs of a batch. Each group's records are (run, time, readout, variant)."""
    constants, summaries, corrections = plan.constants_for(runs), None, []
    if plan.has_controls:
        pairs = list(zip(plan.groups, records, strict=True))
        corrections = [backend.corrections(group, runs[:done], its, plan.round_size) for group, its in pairs]
        records = [_at_outputs(group, its[:done], backend) for group, its in pairs]
    for part in _rounds(runs[:done], plan.round_size):
        in_batch = slice(part.start - runs.start, part.stop - runs.start)
        first_point = part.start % plan.round_size
        points = range(first_point, first_point + min(len(part), plan.round_size))
        reduction = _Reduction(
            [of_group[in_batch] for of_group in records],
            [of_group[in_batch] for of_group in corrections],
            {name: value[in_batch] if value.ndim > 1 else value for name, value in constants.items()},
            part,
            part.start // plan.round_size,
            plan.at(points),
            backend,
        )
        summary, paths = reduction.run()
        counted = backend.to_host(tallies[in_batch].sum(axis=0)).astype(np.int64)
        summaries = Summaries(len(part), counted, (Tile(points, summary),), paths).after(summaries, plan)
    assert summaries is not None
    return summaries


def _at_outputs(group: Group, records: Array, backend: Backend) -> Array:
    """The records that the group would have made without control variates."""
    assert group.controls is not None
    runs, stops, readouts, variants = records.shape
    places = backend.xp.asarray(readouts * group.controls.schedule.output_stops[:, None] + group.controls.readouts)
    return backend.xp.take(records.reshape(runs, stops * readouts, variants), places, axis=1)


def _rounds(runs: range, points: int) -> list[range]:
    """A range in parts that are either whole rounds of the points, or lie within one round."""
    first_whole = min(runs.stop, runs.start + -runs.start % points)
    last_whole = max(first_whole, runs.stop - runs.stop % points)
    ends = [runs.start, first_whole, last_whole, runs.stop]
    return [range(start, stop) for start, stop in itertools.pairwise(ends) if start < stop]


class _Reduction:
    """Of a part of a batch in which each of the plan's points has equally many runs."""

    def __init__(
        self,
        records: Sequence[Array],
        corrections: Sequence[Array],
        constants: Mapping[str, Floats],
        part: range,
        first_round: int,
        plan: Plan,
        backend: Backend,
    ) -> None:
        self.records, self.constants, self.part, self.plan, self.backend = records, constants, part, plan, backend
        self.corrections, self.first_round = corrections, first_round
        self.runs = len(part) // plan.round_size  # of each point
        self.point_axis = (plan.round_size,) if plan.points else ()
        self.differencer = Differencer(plan, backend)
        self.statistics = [statistic for statistic in STATISTICS if statistic.is_kept(plan)]
        self.values = {}
        for statistic in self.statistics:
            shape = (*self.point_axis, len(plan.times), len(plan.observables.labels))
            if statistic.is_of_contrasts:
                shape = (*shape, plan.contrasts.size)
            self.values[statistic.name] = statistic.empty(self.runs, shape, plan, backend)

    @np.errstate(invalid="ignore", over="ignore")
    def run(self) -> tuple[Summary, tuple[Floats, ...]]:
        """The summary, and the paths (run, time, observable, variant) if the plan keeps them."""
        plan, backend, observables = self.plan, self.backend, self.plan.observables
        for span in self._spans():
            for times in self._blocks(range(len(plan.times)), len(span)):
                recorded = self._side_by_side(self.records, times, slice(None))
                for which in self._blocks(span, recorded.shape[1]):
                    self._gather(observables.of(recorded, self.constants, times, which, backend.xp), times, which)
        summary = Summary({s.name: s.to_host(self.values[s.name], backend) for s in self.statistics})
        paths, histograms = self._on_host() if plan.experiment.keeps_paths or observables.bins else ([], [])
        if histograms:
            summary = _with_bins(summary, histograms)
        return summary, (np.concatenate(paths, axis=1),) if paths else ()

    def _on_host(self) -> tuple[list[Floats], list[Histogram]]:
        """Return the paths that the plan keeps and the histograms of its bins, each for some times."""
        plan, backend, observables = self.plan, self.backend, self.plan.observables
        paths, histograms = [], []
        for times in self._blocks(range(len(plan.times)), len(observables.labels)):
            recorded = self._side_by_side(self.records, times, slice(None))
            observed = backend.to_host(observables.of(recorded, self.constants, times, slice(None), backend.xp))
            if plan.keeps_corrections:
                corrections = backend.to_host(self._side_by_side(self.corrections, times, slice(None)))
                paths.append(np.concatenate([observed, corrections], axis=2))
            elif plan.experiment.keeps_paths:
                paths.append(np.array(observed))
            if observables.bins:
                histograms.append(histogram(observed[:, :, 0], self.part, plan))
        return paths, histograms

    @property
    def _entries_in_a_slab(self) -> int:
        """An entry is one observable at one time."""
        return self.backend.slab_size // (len(self.part) * max(self.plan.contrasts.size, len(self.plan.variants)))

    def _spans(self) -> list[range]:
        """Cut the observables so that those which are reduced straight from the records get slabs of their own."""
        edges = {0, len(self.plan.observables.labels)}
        if len(self.records) == 1:  # or else all are copied side by side anyway
            for span in self.plan.observables.recorded_spans:
                if len(span) * len(self.plan.times) > self._entries_in_a_slab:
                    edges |= {span.start, span.stop}
        return [range(start, stop) for start, stop in itertools.pairwise(sorted(edges))]

    def _blocks(self, whole: range, entries_each: int) -> Iterator[slice]:
        """Cut times or observables so that a slab has about the back end's size."""
        length = max(1, self._entries_in_a_slab // entries_each)
        return (slice(start, min(start + length, whole.stop)) for start in whole[::length])

    def _side_by_side(self, of_groups: Sequence[Array], times: slice, which: slice) -> Array:
        """With the variants of all groups on one axis."""
        if len(of_groups) == 1:
            return of_groups[0][:, times, which]
        return self.backend.xp.concatenate([of_group[:, times, which] for of_group in of_groups], axis=3)

    def _gather(self, values: Array, times: slice, observables: slice) -> None:
        shape = (self.runs, *self.point_axis, *values.shape[1:])
        slab = Slab(values.reshape(shape), self.differencer, self.first_round)
        if self.corrections:
            slab.corrections = self._side_by_side(self.corrections, times, observables).reshape(shape)
        place = (*(slice(None) for _ in self.point_axis), times, observables)
        for statistic in self.statistics:
            if self.plan.contrasts.size or not statistic.is_of_contrasts:
                statistic.gather(slab, self.values[statistic.name], place)


def _with_bins(summary: Summary, by_time: Sequence[Histogram]) -> Summary:
    """The bins follow the observable itself, as further observables."""

    def of_bins(counted: Histogram) -> Summary:
        found = {statistic.name: statistic.of_bins(counted) for statistic in STATISTICS}
        return Summary({name: value for name, value in found.items() if value is not None})

    def along_observables(arrays: list[NDArray[Any]], time_axis: int) -> NDArray[Any]:
        return np.concatenate(arrays, time_axis + 1)

    bins = rearranged([of_bins(counted) for counted in by_time], np.concatenate)
    return Summary({**summary.values, **bins.values, **rearranged([summary, bins], along_observables).values})
