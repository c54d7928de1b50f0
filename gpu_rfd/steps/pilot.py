"""Runs that only serve to choose the steps. They have streams of their own, so they cannot bias an estimate.

Nothing here depends on a clock or on the order in which runs finish, so every back end chooses alike.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.ensemble.forecast import Load
from gpu_rfd.ensemble.progress import Purpose
from gpu_rfd.errors import FAILURES, SimulationError, TrialLimitError
from gpu_rfd.lowering.lower import lower
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.plan import Plan
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.planning.work import RunWork
from gpu_rfd.steps.ladder import Ladder, Readings
from gpu_rfd.steps.leeway import Visits
from gpu_rfd.steps.readings import Survey
from gpu_rfd.summaries.by_point import Summaries

_SCOUTS, _VISITS = 4, 32  # nominal runs, and the times at which each is looked at
MOST_ENTRIES = 2**16  # times × observables × ladders in one ensemble, which bounds the memory
_RUNGS, _MOST_FREE_RUNS = 4, 500
_USUAL_LEAST, _DEAR_LEAST = 24, 12  # runs
_DEAR_RUN = 3e7  # work, of which a hundred runs take some seconds
_MOST_WORK = 8  # a pilot's run may take this many times the trials of a long nominal one
_FEW_TRIALS, _FEW_STIFF_TRIALS = 2_000, 200  # which that has at least


def pilot_runs(runs: int, least: int = _USUAL_LEAST) -> int:
    """Return the runs of a pilot for a main ensemble of so many.

    A seventh on each of four rungs costs about half as much as that does.

    A large ensemble takes small steps, whose bias the rungs above them show with fewer runs. A small one gets a
    larger share, up to the `least`, since a variance from a few runs says little.
    """
    return max(round(min(runs / 7, 40 * math.sqrt(runs))), min(least, math.ceil(runs / 4)), 2)


class Pilot:
    """Serves a main ensemble of `runs` runs, whose design will be `like` the given one."""

    def __init__(
        self,
        engine: Engine,
        experiment: Experiment,
        runs: int,
        like: Design | None,
        purpose: str = "to choose the steps",
    ) -> None:
        self.engine, self.like, self.purpose = engine, like, purpose
        self.experiment = replace(experiment, method=experiment.method.for_choosing_steps())
        self.main_runs, self.runs = runs, pilot_runs(runs)
        self.main_cost = 1.0  # as a multiple of one point's plain runs
        self.run_work = 0.0  # of one run of the main ensemble, as the scouts foretell it
        self._numbers = itertools.count()
        self._nominal_runs, self._long_run = 0, float(_FEW_STIFF_TRIALS if experiment.method.is_stiff else _FEW_TRIALS)

    @property
    def is_dear(self) -> bool:
        """Say whether the scouts have found runs so long that the user would feel a thorough pilot."""
        return self.run_work > _DEAR_RUN

    def of(self, experiment: Experiment, runs: int) -> "Pilot":
        """Return a pilot of so many runs for a like experiment, whose leaps are not made any coarser."""
        other = Pilot(self.engine, experiment, self.main_runs, None, self.purpose)
        other.experiment, other.runs, other._long_run = experiment, runs, self._long_run
        return other

    def _run(self, design: Design, runs: int, **changes: Any) -> tuple[Summaries, Plan]:
        """Make an ensemble on new streams, with some changes to the experiment."""
        experiment = self.experiment.as_pilot(self.main_runs, next(self._numbers), like=self.like)
        plan, main_runs = make_plan(replace(experiment, **changes), design), self.main_runs or self.engine.options.runs
        to_come = Load(self.main_cost * main_runs, len((self.like or design).variants))
        return self.engine.evaluate(plan, runs, Purpose(self.purpose, to_come)), plan

    def scout(self, free_work: float) -> Visits:
        """Find where nominal runs go. The times are uneven, so that no period in the model hides between them."""
        names, golden = lower(self.experiment.model).row_names, (math.sqrt(5) - 1) / 2
        times = np.unique(self.experiment.times[-1] * np.append(np.arange(_VISITS - 1) * golden % 1, 1))
        runs = min(_SCOUTS, self.runs)
        summaries, plan = self._run(Design(), runs, times=times, labels=names or ["0"], keeps_paths=True, bins=None)
        self.run_work = self._work_of_a_run(plan, summaries.tallies[0] / runs)
        # Runs that take less time than the rest of a call show rare outcomes, which a small ensemble would miss.
        self.runs = max(self.runs, int(min(_MOST_FREE_RUNS, free_work / (_RUNGS * self.run_work))))
        if self.is_dear:
            self.runs = min(self.runs, pilot_runs(self.main_runs, _DEAR_LEAST))
        self._long_run = max(2 * summaries.tallies[0] / runs, self._long_run)
        states = summaries.all_paths[:, :, : len(names), 0]
        return Visits(np.tile(times, runs), states.reshape(runs * len(times), len(names)).T)

    def _work_of_a_run(self, scouted: Plan, trials: float) -> float:
        assert self.like is not None
        variants, contrasts = len(self.like.variants), len(self.like.contrasts)
        work = RunWork.of(scouted.groups[0], variants, groups=1, contrasts=contrasts)
        return work.total(trials, *self.experiment.shape)

    def observed(self, runs: int) -> Floats:
        """Return the values of the observables in some nominal runs."""
        return self._run(Design(), runs, keeps_paths=True, bins=None)[0].all_paths

    def require_nominal(self, runs: int) -> None:
        """Raise if the model fails as it is, so that no step is blamed for that."""
        while runs > self._nominal_runs:
            try:
                self._run(Design(), runs, trial_limit=self._long_run)
            except TrialLimitError:
                self._long_run *= 3
            else:
                self._nominal_runs = runs

    def survives(self, design: Design, runs: int) -> bool:
        try:
            self._run(design, runs)
        except FAILURES:
            return False
        return True

    def measure(self, ladders: Sequence[Ladder]) -> list[Readings | Exception]:
        """Return for each ladder its readings, or else why it cannot be run."""
        if not ladders:
            return []
        if len(ladders) > 1 and len(ladders) * math.prod(self.experiment.shape) > MOST_ENTRIES:
            return self._in_halves(ladders)
        survey = Survey(ladders, variance=bool(self.like and self.like.asks_for_variance))
        try:
            # A wide step can make a count explode, which is not worth waiting for.
            summaries, plan = self._run(survey.design, self.runs, trial_limit=_MOST_WORK * self._long_run)
        except FAILURES as failure:
            long_run = self._long_run
            self.require_nominal(self.runs)
            if self._long_run > long_run:  # the limit was too low for the model itself
                return self.measure(ladders)
            return self._apart(ladders, failure) if len(ladders) > 1 else [failure]
        return [*survey.readings(summaries.summary, plan)]

    def _apart(self, ladders: Sequence[Ladder], failure: Exception) -> list[Readings | Exception]:
        """Find the ladders that fail by halving, first among those that had a variant in the run that failed."""
        is_suspect = [isinstance(failure, SimulationError) and failure.involves(each.variants) for each in ladders]
        if len(set(is_suspect)) == 1:
            return self._in_halves(ladders)
        suspects = [ladder for ladder, suspected in zip(ladders, is_suspect, strict=True) if suspected]
        others = [ladder for ladder, suspected in zip(ladders, is_suspect, strict=True) if not suspected]
        of_suspects, of_others = iter(self._in_halves(suspects)), iter(self.measure(others))
        return [next(of_suspects if suspected else of_others) for suspected in is_suspect]

    def _in_halves(self, ladders: Sequence[Ladder]) -> list[Readings | Exception]:
        return self.measure(ladders[: len(ladders) // 2]) + self.measure(ladders[len(ladders) // 2 :])
