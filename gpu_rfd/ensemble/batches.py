"""Runs a range of runs in this process: in batches, on one or several devices."""

import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

from cpu_reference import RunError
from gpu_rfd import limits
from gpu_rfd.backends.base import Backend, DeviceMemoryError, Status
from gpu_rfd.backends.support import require_support
from gpu_rfd.diagnosis.failures import explain_failure
from gpu_rfd.ensemble.memory import bytes_per_run
from gpu_rfd.errors import SimulationError, TrialLimitError
from gpu_rfd.planning.plan import Plan
from gpu_rfd.summaries.by_point import Summaries
from gpu_rfd.summaries.reduction import Reduction

_GROWTH = 4  # a batch on a GPU has at most one run for this many that are done
_PATIENCE = 20  # turns in a row at a hopeless pace, which lets a fast transient pass


def _nothing() -> None:
    return None


class Report(NamedTuple):
    """Holds what is known after a turn of work."""

    backends: Sequence[str] = ()
    summaries: Summaries | None = None  # of the next runs in order, once they are complete
    under_way: float = 0  # progress on the runs after those
    salvage: Callable[[], Summaries | None] = _nothing  # summarises those of them that are complete
    is_full_pace: bool = True  # which a GPU's small first batch is not


class _Share:
    """Holds one device's range of runs, with a batch for each group of variants."""

    def __init__(self, reduction: Reduction, runs: range) -> None:
        self.reduction, self.plan, self.backend, self.runs = reduction, reduction.plan, reduction.backend, runs
        with self.backend.activated():
            self.batches, self.records = self.backend.start(self.plan.groups, runs)
        self.statuses = [Status(0, 0, 0, 0)] * len(self.batches)
        self.launched: list[int] = []
        self.hopeless_turns = 0

    @property
    def finished(self) -> int:
        return min(status.finished for status in self.statuses)

    @property
    def progress(self) -> float:
        return sum(status.progress for status in self.statuses) / len(self.statuses)

    def launch(self) -> None:
        # Serving the groups that are furthest behind completes runs steadily, so an interrupt loses little.
        behind = sorted((s.progress, group) for group, s in enumerate(self.statuses) if s.finished < len(self.runs))
        self.launched = [group for _, group in behind[: self.backend.concurrent_groups]]
        with self.backend.activated():
            for group in self.launched:
                self.batches[group].launch()

    def wait(self) -> None:
        trials, covered = 0, 0.0
        for group in self.launched:
            before, after = self.statuses[group], self._status_of(group)
            self.statuses[group] = after
            trials, covered = trials + after.trials - before.trials, covered + after.progress - before.progress
        self.launched = []
        self._check_pace(trials, covered)

    def _check_pace(self, trials: int, covered: float) -> None:
        """Give up on runs that would never end. `covered` is the turn's progress, in runs."""
        if trials > limits.TRIALS * max(covered, 1e-15):
            self.hopeless_turns += 1
        else:
            self.hopeless_turns = 0
        if self.hopeless_turns == _PATIENCE:
            raise SimulationError(
                f"At its present pace one run would take {trials / max(covered, 1e-18):.0e} steps, and the limit is "
                f"{limits.TRIALS:.0e}. Stop earlier, use fewer molecules (system_size), or slow the fastest reactions."
            )

    def _status_of(self, group: int) -> Status:
        members, limit = self.plan.groups[group].members, self.plan.experiment.trial_limit
        try:
            with self.backend.activated():
                status = self.batches[group].wait()
        except RunError as failure:
            raise explain_failure(failure, self.plan.groups[group], self.runs).among(members) from None
        # With several points, the others go on, and each one's summary says whether its runs were abandoned.
        if status.longest > limit and self.plan.round_size == 1:
            raise TrialLimitError(f"A run takes more than {limit:,.0f} steps.").among(members)
        return status

    def join(self) -> None:
        for group in self.launched:
            with self.backend.activated():
                self.batches[group].join()

    def reduce(self) -> None:
        """Hand on the runs that are finished in every group."""
        self.reduction.add(self.records, self.runs, self.finished)

    def salvage(self) -> Summaries | None:
        self.reduce()
        return self.reduction.summaries()


def _take_turn(shares: list[_Share]) -> bool:
    """All devices are launched before any is waited for. Returns whether there was work."""
    busy = [share for share in shares if share.finished < len(share.runs)]
    try:
        for share in busy:
            share.launch()
        for share in busy:
            share.wait()
    finally:
        for share in busy:
            share.join()
    return bool(busy)


def _share_size(done: int, left: int, fill: int, most: int) -> int:
    """Return the runs of the next batch. All figures are for each device, and `fill` is 0 unless that is a GPU.

    An interrupt keeps only runs that follow on without a gap, so a GPU's batches stay small beside the work done.
    """
    if not fill:
        return min(most, left)
    size = math.ceil(fill / _GROWTH)
    if done:
        size = fill * max(1, done // (_GROWTH * fill))
    if left <= size + 2 * fill:  # a small remainder would leave most of the device idle
        size = left
    return min(most, size)


def run_here(
    plan: Plan, backends: Sequence[Backend], runs: range, batch_size: int | None, gradually: bool = True
) -> Generator[Report, None, None]:
    """Report after each turn of work. A range that is of use only as a whole need not begin `gradually`.

    A single device sums all the runs before any summary is made. Several take turns, so each batch is summed apart.
    """
    names, start, devices = [backends[0].name], runs.start, len(backends)
    for backend in backends:
        require_support(backend.name, plan.groups)
        backend.prepare(plan.groups)
    whole = Reduction(plan, backends[0], runs) if devices == 1 else None
    most = batch_size or min(backend.batch_runs(plan.groups, bytes_per_run(plan)) for backend in backends)
    fill = 0 if batch_size or not gradually else min(backend.filling_runs(plan.groups) for backend in backends)
    while start < runs.stop:
        done, left = start - runs.start, runs.stop - start
        each = _share_size(done // devices, (left + devices - 1) // devices, fill, most)
        ranges = [range(first, min(first + each, runs.stop)) for first in range(start, runs.stop, each)[:devices]]
        is_full_pace = start > runs.start or each >= fill or ranges[-1].stop == runs.stop
        shares: list[_Share] = []
        try:
            parts = zip(backends, ranges, strict=False)
            shares = [_Share(whole or Reduction(plan, backend, part), part) for backend, part in parts]
            while _take_turn(shares):
                under_way = (done if whole else 0) + sum(share.progress for share in shares)
                yield Report(names, None, under_way, shares[0].salvage, is_full_pace)
            while shares and not whole:
                summaries, start = shares[0].salvage(), shares.pop(0).runs.stop
                yield Report(names, summaries, sum(share.progress for share in shares))
            if whole:
                shares.pop().reduce()
        except DeviceMemoryError:
            if each == 1:
                raise
            most = each // 2
            shares.clear()
        start = whole.next_run if whole else start
        # This report also lets go of the batch's arrays.
        yield Report(names, None, whole.added, whole.summaries) if whole else Report(names)
    if whole:
        yield Report(names, whole.summaries())
