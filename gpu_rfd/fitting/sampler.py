"""Simulates for a fit, and keeps count of what that has cost."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.controls.controller import Controller
from gpu_rfd.controls.grid import Grid
from gpu_rfd.controls.policy import RuledOutError
from gpu_rfd.controls.switches import Switches
from gpu_rfd.diagnosis.feasibility import check_feasible
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.ensemble.ensemble import Ensemble
from gpu_rfd.ensemble.progress import Purpose, Watch
from gpu_rfd.errors import VariantError
from gpu_rfd.fitting.data import Data
from gpu_rfd.fitting.detection import Detector
from gpu_rfd.fitting.objective import Folds, Objective
from gpu_rfd.fitting.predictions import Tallier, Tally
from gpu_rfd.fitting.space import Space
from gpu_rfd.leaps.length import first_accuracy, with_leaps
from gpu_rfd.leaps.twins import Gaps, measure
from gpu_rfd.model import Model
from gpu_rfd.options import Options
from gpu_rfd.planning.design import NOMINAL, Design, Variant
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.plan import Contrasts, Plan
from gpu_rfd.planning.planner import make_plan, stream_key, variant_count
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


class Terms(NamedTuple):
    """On which runs are made."""

    trial_limit: float = math.inf
    grid: Grid | None = None  # of the control variates, if there are any


class _FitWatch(Watch):
    """Counts and shows the trajectories of the whole fit. Those of an ensemble that fails are spent too.

    It makes no forecast, since the pace changes with the parameters.
    """

    trajectories, planned = 0, 1
    _variants = 1

    def begin(self, runs: int, variants: int, purpose: Purpose | None = None) -> None:
        self._variants = variants
        self.trajectories += runs * variants

    def update(self, done: float, planned: int) -> None:
        super().update(self.trajectories - (planned - done) * self._variants, max(self.planned, self.trajectories + 1))


class Sampler:
    """All numbers of runs are for each condition."""

    def __init__(self, model: Model, data: Data, space: Space, detector: Detector, options: Options, seed: int) -> None:
        self.model, self.data, self.space, self.detector, self.seed = model, data, space, detector, seed
        self.options = dataclasses.replace(options, observables=detector.observables, paths=True)
        self.experiment = Experiment.of(model, data.times, self.options, seed)
        if options.method == "leap":
            self.experiment = with_leaps(
                self.experiment, accuracy=first_accuracy(len(data.values) if data.is_of_cells else 1)
            )
        self.watch, self.tallier, self._spent = _FitWatch(options), Tallier(data), Spent()
        self.engine = Engine(self.options, self.watch)
        self._variants = [Variant(f"probe {k + 1}") for k in range(2 * space.size)]
        pairs = zip(self._variants[::2], self._variants[1::2], strict=True)
        self._coupled = Design([{below: -1, above: 1} for below, above in pairs])
        self.coupled_variants = variant_count(self.experiment, self._coupled)

        self._why_plain = self._reason_against_controls()
        self.may_control = not self._why_plain

    def _reason_against_controls(self) -> str:
        if not self.options.variance_reduction:
            return "variance_reduction is False"
        if self.data.is_of_cells:
            return "the likelihood of cells has no control variates"
        if self.detector.is_random:
            return "an observable is random"
        if any(map(Switches(self.model, self.detector.observables).are_moved_by, self.space.names)):
            return "a parameter moves a switch"
        return ""

    def use_of_controls(self, grid: Grid | None) -> str:
        """As a result states it, for runs on this grid."""
        return "on" if grid else f"off: {self._why_plain or 'they would not have paid'}"

    @property
    def spent(self) -> Spent:
        return self._spent._replace(trajectories=self.watch.trajectories)

    @spent.setter
    def spent(self, spent: Spent) -> None:
        self._spent, self.watch.trajectories = spent, spent.trajectories

    def _columns(self, values: Floats) -> dict[str, Floats]:
        return {name: np.full(self.data.shape[0], value) for name, value in zip(self.space.names, values, strict=True)}

    def _question(self, position: Floats) -> Experiment:
        """With random streams that no other has."""
        seed = stream_key(self.seed, self._spent.ensembles)
        self._spent = self._spent._replace(ensembles=self._spent.ensembles + 1)
        columns = self.data.conditions | self._columns(self.space.values(position))
        return dataclasses.replace(self.experiment, seed=seed, points=Points(columns, list(columns)))

    def grid_at(self, position: Floats, runs: int) -> Grid | None:
        """For control variates, if they pay for so many runs."""
        if self.may_control:
            is_demanded, experiment = self.options.variance_reduction != "auto", self._question(position)
            with contextlib.suppress(RuledOutError):
                outlook = Controller(self.engine, experiment).outlook(experiment, Design(), runs, is_demanded)
                outlook.require_room(self.coupled_variants)
                return outlook.grid
        return None

    def leap_gaps(self, position: Floats, runs: int) -> Gaps:
        """Of the means at a position. They come after the search, and are not counted among what that has spent."""
        spent, question = self.spent, self._question(position)
        self.spent = spent
        engine = Engine(self.options, Watch(dataclasses.replace(self.options, max_seconds=None)))
        return measure(engine, question, Design(), runs, question.labels).of_means

    def sample(self, objective: Objective, position: Floats, runs: int, terms: Terms) -> Sample:
        sums, tally, trials = [], None, 0.0
        for chunk in self._chunks(position, Design(), runs, terms):
            sums.append(_sums_by_fold(objective, chunk.controlled, _folds(runs)))
            tally, trials = self.tallier.of_runs(chunk.plain[:, 0]).merged(tally), trials + chunk.trials
        assert tally is not None
        return Sample(Folds(np.sum(sums, axis=0)[:, 0] * _folds(runs) / runs, runs), tally, trials / runs)

    def probed(self, objective: Objective, centre: Floats, probes: Floats, runs: int, terms: Terms) -> Folds:
        """(fold, probe, feature), from coupled runs at some positions (probe, parameter) around a centre."""
        moves = dict(zip(self._variants, map(self._columns, self.space.values(probes)), strict=True))
        chunks = self._chunks(centre, dataclasses.replace(self._coupled, moves_by_point=moves), runs, terms)
        sums = sum(_sums_by_fold(objective, chunk.controlled, _folds(runs)) for chunk in chunks)
        return Folds(np.asarray(sums) * _folds(runs) / runs, runs)

    def _chunks(self, position: Floats, design: Design, runs: int, terms: Terms) -> Iterator["_Chunk"]:
        """Some runs at a time, so that memory does not grow with them."""
        question, (conditions, times, _) = self._question(position), self.data.shape
        plan, parts = _plan(self.engine, question, design, terms), len(question.labels)
        kept = [plan.variants.index(variant) for variant in (self._variants if design.contrasts else [NOMINAL])]
        most = _FOLDS * max(1, _MOST_NUMBERS // (_FOLDS * len(plan.variants) * conditions * times * parts))
        random = np.random.default_rng(question.seed)
        ensemble = Ensemble(plan, self.options, 0)
        for first in range(0, runs, most):
            paths, trials = self._run(ensemble, min(most, runs - first))
            paths = np.moveaxis(paths.reshape(-1, conditions, *paths.shape[1:])[..., kept], -1, 1)
            plain = controlled = self.detector.measured(paths[..., :parts], random)
            for column in np.flatnonzero(~np.isfinite(plain).all(axis=(0, 1, 2, 3))):
                raise VariantError(f"The observable {self.detector.texts[column]!r} is undefined in some runs.")
            if plan.keeps_corrections:
                controlled = _controlled(plain, self.detector.measured(paths[..., parts:], random))
            yield _Chunk(plain, controlled, trials / conditions)

    def _run(self, ensemble: Ensemble, runs: int) -> tuple[Floats, float]:
        """The paths (run, time, observable, variant) of some further runs, and all their trials."""
        plan = ensemble.plan
        variants, group = len(plan.variants), plan.groups[0]
        ensemble.goal += runs * plan.round_size
        summaries = ensemble.grow(self.watch)
        ensemble.summaries = dataclasses.replace(summaries, paths=(), tallies=0 * summaries.tallies)
        trials, entries = float(summaries.tallies[0]) / len(plan.groups), len(group.times) * self.data.shape[2]
        work = trials * RunWork.of(group.network, group.layout, variants, len(plan.groups), contrasts=0).trial
        work += runs * plan.round_size * variants * (_STARTING + _MEASURING * entries)
        backends = tuple(sorted({*self._spent.backends, *ensemble.backends_used}))
        self._spent = self._spent._replace(work=self._spent.work + work, backends=backends)
        return np.concatenate(summaries.paths), trials


class _Chunk(NamedTuple):
    """Measurements as (run, variant, condition, time, column)."""

    plain: Floats
    controlled: Floats
    trials: float  # of all its runs, for an average condition


def _plan(engine: Engine, experiment: Experiment, design: Design, terms: Terms) -> Plan:
    """It keeps the paths, and takes no differences."""
    experiment = dataclasses.replace(experiment, trial_limit=terms.trial_limit)
    plan = make_plan(experiment, design)
    check_feasible(plan)  # before the controls' survey runs it
    if terms.grid:
        with contextlib.suppress(RuledOutError):
            plan = Controller(engine, experiment).controlled_plan(experiment, design, terms.grid)
    return dataclasses.replace(plan, contrasts=Contrasts.of([]), keeps_corrections=plan.has_controls)


@np.errstate(all="ignore")
def _controlled(plain: Floats, corrections: Floats) -> Floats:
    """With the share of its corrections that leaves each measurement the least noise, over all variants.

    Unlike an estimate's, it comes from the same runs. The bias of that falls as 1/runs, far below their noise.
    """
    corrections = np.nan_to_num(corrections, posinf=0, neginf=0)
    deviations = corrections - corrections.mean(axis=0)
    shares = -(plain * deviations).sum(axis=(0, 1)) / (deviations**2).sum(axis=(0, 1))
    return np.asarray(plain + np.nan_to_num(shares).clip(0, 1) * corrections)


def _folds(runs: int) -> int:
    return math.gcd(runs, _FOLDS)


def _sums_by_fold(objective: Objective, values: Floats, folds: int) -> Floats:
    """(fold, variant, feature). Run i is in fold i mod `folds`."""
    runs, variants = values.shape[:2]
    batched = values.reshape(runs // folds, folds * variants, *values.shape[2:])
    return objective.sums(batched).reshape(folds, variants, -1)
