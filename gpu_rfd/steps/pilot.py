"""Runs that only serve to choose the steps. They have streams of their own, so they cannot bias an estimate.

Nothing here depends on a clock or on the order in which runs finish, so every back end chooses alike.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.diagnosis.feasibility import check_feasible
from gpu_rfd.ensemble.ensemble import Ensemble
from gpu_rfd.errors import SimulationError, TrialLimitError, VariantError
from gpu_rfd.lowering.lower import lower
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.plan import Plan
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.results.estimates import resolution, variance_sensitivity
from gpu_rfd.steps.ladder import Ladder, Sample
from gpu_rfd.steps.leeway import Visits
from gpu_rfd.steps.question import Question
from gpu_rfd.summaries.mosaic import Mosaic
from gpu_rfd.summaries.statistics import SPREADS
from gpu_rfd.summaries.summary import Summary

FAILURES = (VariantError, SimulationError)  # of a variant whose values are invalid, and of one whose run fails
_SCOUTS, _VISITS = 4, 32  # nominal runs, and the times at which each is looked at
_ENTRIES = 2**18  # times × observables × ladders in one ensemble, which bounds the memory
_MOST_WORK, _FEW_TRIALS = 8, 2_000  # a pilot's run may take this many times the trials of a long nominal one
_FREE_TRIALS, _MOST_RUNS = 500_000, 4  # work that nobody waits for, and its limit as a multiple of the main runs


def fewest_pilot_runs(runs: int) -> int:
    return max(round(min(runs / 10, 30 * math.sqrt(runs))), min(8, math.ceil(runs / 4)), 2)


class Pilot:
    """For a main ensemble of `runs` runs."""

    def __init__(self, question: Question, runs: int, variance: bool, purpose: str = "to choose the steps") -> None:
        self.purpose = purpose
        self.question, self.main_runs, self.runs, self.variance = question, runs, fewest_pilot_runs(runs), variance
        self._numbers = itertools.count()
        self._nominal_runs, self._long_run = 0, float(_FEW_TRIALS)

    def _run(
        self, design: Design, runs: int, times: Floats | None = None, trial_limit: float = math.inf, **changes: object
    ) -> tuple[Mosaic, Plan]:
        question = self.question
        options = dataclasses.replace(question.options, **{"paths": False} | changes)  # type: ignore[arg-type]
        times, streams = question.times if times is None else times, (self.main_runs, next(self._numbers))
        plan = make_plan(
            question.model,
            times,
            design,
            options,
            question.seed,
            streams,
            bins=None if options.paths else question.bins,
        )
        check_feasible(plan := dataclasses.replace(plan, trial_limit=trial_limit))
        return Ensemble(plan, options, runs).grow(question.watch, purpose=self.purpose), plan

    def scout(self) -> Visits:
        """Where nominal runs go. The times are uneven, so that no period in the model hides between them."""
        state, golden = lower(self.question.model).row_names, (math.sqrt(5) - 1) / 2
        times = np.unique(self.question.times[-1] * np.append(np.arange(_VISITS - 1) * golden % 1, 1))
        runs = min(_SCOUTS, self.runs)
        mosaic, _ = self._run(Design(), runs, times, paths=True, observables=state or ["0"])
        trials = mosaic.tallies[0] / runs
        self._long_run = max(2 * trials, self._long_run)
        states = np.concatenate(mosaic.paths)[:, :, : len(state), 0]
        return Visits(np.tile(times, runs), states.reshape(runs * len(times), len(state)).T, trials)

    def observed(self, runs: int) -> Floats:
        """The values of the observables in some nominal runs."""
        return np.concatenate(self._run(Design(), runs, paths=True)[0].paths)

    def enlarge_if_cheap(self, visits: Visits, parameters: int) -> None:
        """A larger pilot vouches for wider steps, and for short runs it costs next to nothing."""
        question = self.question
        trials = (visits.trials + len(question.model.reactions) + 50) * (1 + parameters / 4)
        outputs = 4 * len(question.times) * len(question.labels) * parameters  # as trials that take as long
        self.runs = max(self.runs, min(_MOST_RUNS * self.main_runs, int(_FREE_TRIALS / (trials + outputs))))

    def require_nominal(self, runs: int) -> None:
        """Raises if the model fails as it is, so that no step is blamed for that."""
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

    def sample(self, ladders: Sequence[Ladder]) -> list[Sample | Exception]:
        """For each ladder its statistics, or else why it cannot be run. Halving finds those that fail."""
        if not ladders:
            return []
        if len(ladders) > 1 and len(ladders) * math.prod(self.question.shape) > _ENTRIES:
            return self._in_halves(ladders)
        contrasts = [ladder.contrasts() for ladder in ladders]
        design = Design([contrast for of_ladder in contrasts for contrast in of_ladder], self.variance)
        try:
            # A wide step can make a count explode, which is not worth waiting for.
            mosaic, plan = self._run(design, self.runs, trial_limit=_MOST_WORK * self._long_run)
        except FAILURES as failure:
            long_run = self._long_run
            self.require_nominal(self.runs)
            if self._long_run > long_run:
                return self.sample(ladders)
            return self._in_halves(ladders) if len(ladders) > 1 else [failure]
        *arrays, is_steady = _statistics(mosaic.summary, plan)
        ends = np.cumsum([len(of_ladder) for of_ladder in contrasts])[:-1]
        pieces = (np.split(np.moveaxis(array, 2, 0), ends) for array in arrays)
        return [Sample(self.runs, *piece, is_steady) for piece in zip(*pieces, strict=True)]  # type: ignore[call-arg]

    def _in_halves(self, ladders: Sequence[Ladder]) -> list[Sample | Exception]:
        return self.sample(ladders[: len(ladders) // 2]) + self.sample(ladders[len(ladders) // 2 :])


def _statistics(summary: Summary, plan: Plan) -> list[Floats]:
    """In the order of `Sample`. The variances' derivatives, if they are asked for, follow as further observables."""
    mean, differed = summary.contrasts.mean[0], summary.differed / summary.runs
    least, is_steady = np.broadcast_to(resolution(plan), mean.shape), summary.nominal.scatter[0, 0] == 0
    arrays = [mean, summary.contrasts.covariance[0, 0], differed, least, is_steady]
    if SPREADS not in summary:
        return arrays
    slope, stderr = variance_sensitivity(summary)
    of_variance = [slope, stderr**2 * summary.runs, differed, least * plan.observables.units[:, None], is_steady]
    return [np.concatenate(pair, axis=1) for pair in zip(arrays, of_variance, strict=True)]
