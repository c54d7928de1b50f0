"""Runs a range of runs in this process: in batches, on one or several devices."""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

from cpu_reference import RunError
from gpu_rfd import limits
from gpu_rfd.backends.base import Backend, Status
from gpu_rfd.ensemble.memory import bytes_per_run
from gpu_rfd.ensemble.moments import Summary
from gpu_rfd.ensemble.reduction import summarise
from gpu_rfd.errors import BackendError, SimulationError, StepLimitError
from gpu_rfd.planning.failures import explain_failure
from gpu_rfd.planning.plan import Plan

_PATIENCE = 20  # turns in a row at a hopeless pace, which lets a fast transient pass


def _nothing() -> None:
    return None


class Report(NamedTuple):
    """What is known after a turn of work."""

    backend: str
    summary: Summary | None = None  # of the next runs in order, once they are complete
    under_way: float = 0  # progress on the runs after those
    salvage: Callable[[], Summary | None] = _nothing  # summarises those of them that are complete


class _Share:
    """One device's range of runs, with a batch for each group of variants."""

    def __init__(self, plan: Plan, backend: Backend, runs: range) -> None:
        self.plan, self.backend, self.runs = plan, backend, runs
        with backend.activated():
            self.batches = [backend.start(group, runs) for group in plan.groups]
        self.statuses = [Status(0, 0, 0, 0)] * len(self.batches)
        self.current = 0
        self.hopeless_turns = 0

    @property
    def finished(self) -> int:
        return min(status.finished for status in self.statuses)

    @property
    def progress(self) -> float:
        return sum(status.progress for status in self.statuses) / len(self.statuses)

    def launch(self) -> None:
        # Serving the group that is furthest behind completes runs steadily, so an interrupt loses little.
        behind = [(s.finished == len(self.runs), s.progress) for s in self.statuses]
        self.current = behind.index(min(behind))
        with self.backend.activated():
            self.batches[self.current].launch()

    def wait(self) -> None:
        group = self.current
        try:
            with self.backend.activated():
                before, self.statuses[group] = self.statuses[group], self.batches[group].wait()
        except RunError as failure:
            raise explain_failure(failure, self.plan.groups[group]) from None
        if self.statuses[group].longest > self.plan.step_limit:
            raise StepLimitError(f"A run takes more than {self.plan.step_limit:,.0f} steps.")
        steps, covered = (
            self.statuses[group].steps - before.steps,
            self.statuses[group].progress - before.progress,
        )
        self.hopeless_turns = self.hopeless_turns + 1 if steps > limits.STEPS * max(covered, 1e-15) else 0
        if self.hopeless_turns == _PATIENCE:
            raise SimulationError(
                f"At its present pace one run would take {steps / max(covered, 1e-18):.0e} steps, and the limit is "
                f"{limits.STEPS:.0e}. Stop earlier, use fewer molecules (system_size), or slow the fastest reactions."
            )

    def summary(self) -> Summary | None:
        """Of the runs that are finished in every group."""
        if not (runs := self.finished):
            return None
        with self.backend.activated():
            tallies = sum(batch.tallies[:runs] for batch in self.batches)
            return summarise([batch.records[:runs] for batch in self.batches], tallies, self.plan, self.backend)


def _take_turn(shares: list[_Share]) -> bool:
    """All devices are launched before any is waited for. Returns whether there was work."""
    busy = [share for share in shares if share.finished < len(share.runs)]
    for share in busy:
        share.launch()
    for share in busy:
        share.wait()
    return bool(busy)


def run_here(
    plan: Plan, backends: Sequence[Backend], runs: range, batch_size: int | None
) -> Generator[Report, None, None]:
    name, start = backends[0].name, runs.start
    size = batch_size or min(backend.batch_runs(plan.groups, bytes_per_run(plan)) for backend in backends)
    while start < runs.stop:
        each = min(size, -(-(runs.stop - start) // len(backends)))
        ranges = [
            range(first, min(first + each, runs.stop)) for first in range(start, runs.stop, each)[: len(backends)]
        ]
        shares: list[_Share] = []
        try:
            shares = [_Share(plan, backend, part) for backend, part in zip(backends, ranges, strict=False)]
            while _take_turn(shares):
                yield Report(name, None, sum(share.progress for share in shares), shares[0].summary)
            while shares:
                summary, start = shares[0].summary(), shares.pop(0).runs.stop
                yield Report(name, summary, sum(share.progress for share in shares))
        except backends[0].out_of_memory:
            if each == 1:
                raise BackendError(
                    'The device has too little free memory for one run. Ask for fewer outputs, or use backend="cpu".'
                ) from None
            size = each // 2
            shares.clear()
            yield Report(name)  # so that the last report lets go of its arrays
