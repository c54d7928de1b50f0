"""Grows an ensemble, wherever it runs, with progress, checkpoints and a time limit."""

import contextlib
from collections.abc import Generator
from typing import Protocol

from gpu_rfd.backends.choice import open_backend
from gpu_rfd.ensemble.batches import Report, run_here
from gpu_rfd.ensemble.checkpoint import Checkpoint, Saved
from gpu_rfd.ensemble.moments import Summary, merge
from gpu_rfd.ensemble.progress import Watch
from gpu_rfd.errors import RequestError
from gpu_rfd.options import Options
from gpu_rfd.planning.plan import Plan


class StoppingRule(Protocol):
    """Decides from the runs so far whether there should be more."""

    @property
    def max_runs(self) -> int: ...

    def runs_wanted(self, summary: Summary, plan: Plan) -> int: ...


class Ensemble:
    """`summary` always covers runs 0 to `runs - 1`, so none is lost or counted twice."""

    def __init__(self, plan: Plan, options: Options, goal: int, checkpoint: Checkpoint | None = None) -> None:
        self.plan, self.options, self.goal, self.checkpoint = plan, options, goal, checkpoint
        saved = checkpoint.resumable if checkpoint else None
        self.summary = saved.summary if saved else None
        self.backends_used = dict.fromkeys(saved.backends if saved else ())
        self._latest = (0, Report())  # a report, and the runs that were complete when it came

    @property
    def runs(self) -> int:
        return self.summary.runs if self.summary else 0

    def grow(self, watch: Watch, rule: StoppingRule | None = None, purpose: str = "") -> Summary:
        """Add runs up to the goal, and then for as long as the rule asks for more. A pilot gives its `purpose`."""
        if rule and self.checkpoint and self.checkpoint.resumable:
            self.goal = max(self.goal, min(self.checkpoint.resumable.goal, rule.max_runs))
        elif self.runs > self.goal:
            raise RequestError(f"The checkpoint already holds {self.runs:,} runs. Ask for at least as many.")
        watch.restart()
        try:
            while self.runs < self.goal or (rule and self._raise_goal(rule)):
                with contextlib.closing(self._reports(range(self.runs, self.goal))) as reports:
                    for report in reports:
                        self._take(report)
                        if not report.is_full_pace:
                            watch.restart()
                        watch.update(self.runs + report.under_way, self.goal, purpose)
                        if self.checkpoint and self.checkpoint.is_due:
                            self._save(self._with_salvage())
        finally:
            # After an interrupt, a failure or the time limit too, keep what is finished.
            self.summary, self._latest = self._with_salvage(), (0, Report())
            self._save(self.summary)
        assert self.summary is not None
        return self.summary

    def _raise_goal(self, rule: StoppingRule) -> bool:
        assert self.summary is not None
        self.goal = max(self.runs, min(rule.max_runs, rule.runs_wanted(self.summary, self.plan)))
        return self.runs < self.goal

    def _reports(self, runs: range) -> Generator[Report, None, None]:
        options = self.options
        if options.client is not None:
            from gpu_rfd.ensemble.cluster import run_on_cluster

            return run_on_cluster(self.plan, options, runs)
        backends = open_backend(options.backend, options.threads, options.devices, len(runs))
        return run_here(self.plan, backends, runs, options.batch_size)

    def _take(self, report: Report) -> None:
        if report.summary:
            self.summary = merge(self.summary, report.summary, self.plan.contrasts)
        self.backends_used |= dict.fromkeys(report.backends)
        self._latest = (self.runs, report)

    def _with_salvage(self) -> Summary | None:
        runs, report = self._latest
        extra = report.salvage() if runs == self.runs else None
        return merge(self.summary, extra, self.plan.contrasts) if extra else self.summary

    def _save(self, summary: Summary | None) -> None:
        if self.checkpoint and summary:
            self.checkpoint.save(Saved(summary, self.plan.seed, self.goal, list(self.backends_used)))
