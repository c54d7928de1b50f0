"""Grows an ensemble, wherever it runs, with progress, checkpoints and a time limit."""

import contextlib
import math
from collections.abc import Generator
from typing import Protocol

from gpu_rfd.backends.choice import open_backend
from gpu_rfd.ensemble.batches import Report, run_here
from gpu_rfd.ensemble.checkpoint import Saved
from gpu_rfd.ensemble.progress import Purpose, Watch
from gpu_rfd.errors import RequestError
from gpu_rfd.options import Options
from gpu_rfd.planning.plan import Plan
from gpu_rfd.summaries.by_point import Summaries
from gpu_rfd.summaries.summary import Summary


class StoppingRule(Protocol):
    """Decides from the runs so far whether there should be more."""

    @property
    def max_runs(self) -> int: ...

    def runs_wanted(self, summary: Summary, plan: Plan) -> int: ...


class Keeper(Protocol):
    """Keeps the runs of an ensemble. It is a checkpoint, or a pilot's place in one."""

    resumable: Saved | None

    @property
    def is_due(self) -> bool: ...

    def save(self, saved: Saved) -> None: ...


class Ensemble:
    """`summaries` always covers runs 0 to `runs - 1`, so none is lost or counted twice.

    `runs` and `goal` count over all the points of a sweep, whereas callers and rules count for each point.
    """

    def __init__(self, plan: Plan, options: Options, goal: int, checkpoint: Keeper | None = None) -> None:
        self.plan, self.options, self.goal, self.checkpoint = plan, options, goal * plan.round_size, checkpoint
        saved = checkpoint.resumable if checkpoint else None
        self.summaries = saved.summaries if saved else None
        self.backends_used = dict.fromkeys(saved.backends if saved else ())
        self._latest = (0, Report())  # a report, and the runs that were complete when it came

    @property
    def runs(self) -> int:
        return self.summaries.runs if self.summaries else 0

    def grow(self, watch: Watch, rule: StoppingRule | None = None, purpose: Purpose | None = None) -> Summaries:
        """Add runs up to the goal, and then for as long as the rule asks for more. A pilot gives its `purpose`."""
        self._resume(rule)
        watch.begin(self.goal - self.runs, len(self.plan.variants), purpose)
        try:
            while self.runs < self.goal or (rule and self._raise_goal(rule)):
                with contextlib.closing(self._reports(range(self.runs, self.goal))) as reports:
                    for report in reports:
                        self._take(report)
                        if not report.is_full_pace:
                            watch.forecast.restart()
                        watch.update(self.runs + report.under_way, self.goal)
                        if self.checkpoint and self.checkpoint.is_due:
                            self._save(self._with_salvage())
        finally:
            # After an interrupt, a failure or the time limit too, keep what is finished.
            self.summaries, self._latest = self._with_salvage(), (0, Report())
            self._save(self.summaries)
        assert self.summaries is not None
        return self.summaries

    def is_complete(self, rule: StoppingRule | None) -> bool:
        """Say whether the checkpoint leaves nothing to do."""
        self._resume(rule)
        return self.runs >= self.goal and not (rule and self._raise_goal(rule))

    def _resume(self, rule: StoppingRule | None) -> None:
        if rule and self.checkpoint and self.checkpoint.resumable:
            self.goal = max(self.goal, min(self.checkpoint.resumable.goal, rule.max_runs * self.plan.round_size))
        elif self.runs > self.goal:
            held = math.ceil(self.runs / self.plan.round_size)
            raise RequestError(f"The checkpoint already holds {held:,} runs. Ask for at least as many.")

    def _raise_goal(self, rule: StoppingRule) -> bool:
        """Ask the rule, and say whether there are now more runs to do."""
        assert self.summaries is not None
        wanted = min(rule.max_runs, rule.runs_wanted(self.summaries.summary, self.plan))
        self.goal = max(self.runs, wanted * self.plan.round_size)
        return self.runs < self.goal

    def _reports(self, runs: range) -> Generator[Report, None, None]:
        options = self.options
        if options.client is not None:
            from gpu_rfd.ensemble.cluster import run_on_cluster

            return run_on_cluster(self.plan, options, runs)
        backends = open_backend(options.backend, options.threads, options.devices, len(runs), self.plan.groups)
        return run_here(self.plan, backends, runs, options.batch_size)

    def _take(self, report: Report) -> None:
        if report.summaries:
            self.summaries = report.summaries.after(self.summaries, self.plan)
        self.backends_used |= dict.fromkeys(report.backends)
        self._latest = (self.runs, report)

    def _with_salvage(self) -> Summaries | None:
        """Return the summaries with those runs of the unfinished batch that are complete."""
        runs, report = self._latest
        extra = report.salvage() if runs == self.runs else None
        return extra.after(self.summaries, self.plan) if extra else self.summaries

    def _save(self, summaries: Summaries | None) -> None:
        if self.checkpoint and summaries:
            self.checkpoint.save(Saved(summaries, self.plan.experiment.seed, self.goal, list(self.backends_used)))
