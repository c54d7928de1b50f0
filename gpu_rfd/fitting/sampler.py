"""Simulates for a fit, and keeps count of what that has cost."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.diagnosis.feasibility import check_feasible
from gpu_rfd.ensemble.ensemble import Ensemble
from gpu_rfd.ensemble.progress import Watch
from gpu_rfd.errors import VariantError
from gpu_rfd.fitting.data import Data
from gpu_rfd.fitting.detection import Detector
from gpu_rfd.fitting.objective import Folds, Objective
from gpu_rfd.fitting.predictions import Tallier, Tally
from gpu_rfd.fitting.space import Space
from gpu_rfd.model import Model
from gpu_rfd.options import Options
from gpu_rfd.planning.design import NOMINAL, Design, Variant
from gpu_rfd.planning.plan import Contrasts, Plan
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.planning.starts import Points
from gpu_rfd.planning.work import RunWork

_FOLDS = 16
_STARTING, _MEASURING = 300, 60  # the work for each trajectory, and for each of its measurements
_MOST_NUMBERS = 2**22  # of the paths that are held at a time


class Spent(NamedTuple):
    ensembles: int = 0  # each has random streams of its own
    trajectories: int = 0
    work: float = 0  # in the units of `planning/work.py`
    backends: tuple[str, ...] = ()


class Sample(NamedTuple):
    """Of the runs at one position."""

    folds: Folds
    tally: Tally
    trials: float  # of an average run


class _FitWatch(Watch):
    """Shows the trajectories of the whole fit, whichever ensemble is at work."""

    before, each, planned = 0, 1, 1  # trajectories

    def update(self, done: float, planned: int, purpose: str = "") -> None:
        so_far = self.before + done * self.each
        super().update(so_far, max(self.planned, self.before + planned * self.each + 1))


class Sampler:
    """The conditions are the points of a sweep. All numbers of runs are for each condition."""

    def __init__(self, model: Model, data: Data, space: Space, detector: Detector, options: Options, seed: int) -> None:
        self.model, self.data, self.space, self.detector, self.seed = model, data, space, detector, seed
        self.options = dataclasses.replace(options, observables=detector.observables, paths=True)
        self.watch, self.tallier, self.spent = _FitWatch(options), Tallier(data), Spent()
        self.watch.forecasts = False  # the pace changes with the parameters
        self._variants = [Variant(f"probe {k + 1}") for k in range(2 * space.size)]
        pairs = zip(self._variants[::2], self._variants[1::2], strict=True)
        self._design = Design([{below: -1, above: 1} for below, above in pairs])
        self.coupled_variants = len(self.plan(space.given, np.tile(space.given, (2 * space.size, 1))).variants)

    def plan(self, values: Floats, probes: Floats | None = None) -> Plan:
        """At some values of the parameters. With `probes`, there is a variant for each row of those too."""
        conditions = self.data.shape[0]

        def columns(row: Floats) -> dict[str, Floats]:
            return {name: np.full(conditions, value) for name, value in zip(self.space.names, row, strict=True)}

        everything, design = self.data.conditions | columns(values), Design()
        if probes is not None:
            moves = dict(zip(self._variants, map(columns, probes), strict=True))
            design = dataclasses.replace(self._design, moves_by_point=moves)
        streams, points = (self.spent.ensembles,), Points(everything, list(everything))
        return make_plan(self.model, self.data.times, design, self.options, self.seed, streams, points)

    def sample(self, objective: Objective, position: Floats, runs: int, trial_limit: float) -> Sample:
        sums, tally, trials = [], None, 0.0
        for values, its_trials in self._chunks(self.space.values(position), None, runs, trial_limit):
            sums.append(_sums_by_fold(objective, values, _folds(runs)))
            tally, trials = self.tallier.of_runs(values[:, 0]).merged(tally), trials + its_trials
        assert tally is not None
        return Sample(Folds(np.sum(sums, axis=0)[:, 0] * _folds(runs) / runs, runs), tally, trials / runs)

    def probed(self, objective: Objective, centre: Floats, probes: Floats, runs: int, trial_limit: float) -> Folds:
        """(fold, probe, feature), from coupled runs at some positions (probe, parameter) around a centre."""
        chunks = self._chunks(self.space.values(centre), self.space.values(probes), runs, trial_limit)
        sums = sum(_sums_by_fold(objective, values, _folds(runs)) for values, _ in chunks)
        return Folds(np.asarray(sums) * _folds(runs) / runs, runs)

    def _chunks(
        self, values: Floats, probes: Floats | None, runs: int, trial_limit: float
    ) -> Iterator[tuple[Floats, float]]:
        """The measurements (run, variant, condition, time, column) of some runs at a time, and all their trials."""
        conditions, times, _ = self.data.shape
        variants = 1 if probes is None else self.coupled_variants
        each = variants * conditions * times * len(self.detector.observables)
        most = _FOLDS * max(1, _MOST_NUMBERS // (_FOLDS * each))
        for first in range(0, runs, most):
            count, random = min(most, runs - first), np.random.default_rng([self.seed, self.spent.ensembles])
            plan = self.plan(values, probes)
            check_feasible(plan)
            kept = [plan.variants.index(variant) for variant in ([NOMINAL] if probes is None else self._variants)]
            paths, trials = self._run(plan, count, trial_limit)
            paths = np.moveaxis(paths.reshape(count, conditions, *paths.shape[1:])[..., kept], -1, 1)
            measured = self.detector.measured(paths, random)
            for column in np.flatnonzero(~np.isfinite(measured).all(axis=(0, 1, 2, 3))):
                raise VariantError(f"The observable {self.detector.texts[column]!r} is undefined in some runs.")
            yield measured, trials / conditions

    def _run(self, plan: Plan, runs: int, trial_limit: float) -> tuple[Floats, float]:
        """The paths (run, time, observable, variant), and all trials. Runs that fail count as spent too."""
        plan = dataclasses.replace(plan, contrasts=Contrasts.of([]), trial_limit=trial_limit)
        ensemble, variants, group = Ensemble(plan, self.options, runs), len(plan.variants), plan.groups[0]
        work = RunWork.of(group.network, group.layout, variants, len(plan.groups), contrasts=0)
        self.watch.before, self.watch.each = self.spent.trajectories, variants
        self.spent = self.spent._replace(
            ensembles=self.spent.ensembles + 1, trajectories=self.spent.trajectories + ensemble.goal * variants
        )
        mosaic = ensemble.grow(self.watch)
        trials, entries = float(mosaic.tallies[0]) / len(plan.groups), math.prod(self.data.shape[1:])
        self.spent = self.spent._replace(
            work=self.spent.work + trials * work.trial + ensemble.goal * variants * (_STARTING + _MEASURING * entries),
            backends=tuple(sorted({*self.spent.backends, *ensemble.backends_used})),
        )
        return np.concatenate(mosaic.paths), trials


def _folds(runs: int) -> int:
    return math.gcd(runs, _FOLDS)


def _sums_by_fold(objective: Objective, values: Floats, folds: int) -> Floats:
    """(fold, variant, feature). Run i is in fold i mod `folds`."""
    runs, variants = values.shape[:2]
    batched = values.reshape(runs // folds, folds * variants, *values.shape[2:])
    return objective.sums(batched).reshape(folds, variants, -1)
