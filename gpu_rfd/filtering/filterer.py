"""Filters all series of a table under many sets of parameter values at once."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpu_reference.particles import MOST_AT_ONCE
from gpu_rfd.arrays import Positions
from gpu_rfd.backends.base import Backend
from gpu_rfd.backends.choice import open_backend
from gpu_rfd.backends.support import require_support
from gpu_rfd.diagnosis.feasibility import check_feasible
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.errors import RequestError
from gpu_rfd.filtering.islands import Likelihood, folds_of
from gpu_rfd.filtering.process import Observations, PlanProcess
from gpu_rfd.filtering.sensors import sensors_of
from gpu_rfd.lowering.observed import Observed
from gpu_rfd.lowering.scores import has_a_score, written_out
from gpu_rfd.measurements.data import Data
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.plan import Plan
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.planning.work import RunWork

_PER_MOVE = 200  # the work of weighing and drawing a particle, in the units of `planning/work.py`


class Swarm(NamedTuple):
    """Says which particles each series gets."""

    islands: int
    particles: int  # on each island
    is_rough: bool = False


class Filterer:
    """Serves one table and one method. `scored` are those of the `names` by which its filters give slopes."""

    def __init__(self, engine: Engine, experiment: Experiment, data: Data, names: Sequence[str]) -> None:
        _refuse_what_a_filter_lacks(engine, experiment)
        model, is_exact = experiment.model, experiment.method.is_exact
        observed = Observed.of(model, data.formulas, experiment.burn_in > 0, True, is_exact and bool(model.rate_rules))
        self.engine, self.data = engine, data
        self.sensors = sensors_of(data, written_out(model, observed.at_outputs, names))
        # Leaps would bias a score. Its integral needs all digits, and the clock, which stands still in a burn-in.
        may_score = is_exact and experiment.precision == "double" and not experiment.burn_in
        smooth = [name for name in names if all(sensor.is_smooth_in(name) for sensor in self.sensors)]
        self.scored = tuple(name for name in smooth if may_score and has_a_score(model, name))
        self.work, self.backends = 0.0, set[str]()

        self._values, has_row = np.full(data.shape, np.nan), np.zeros(data.shape[:2], bool)
        self._values[data.condition_of_row, data.time_of_row] = data.values
        has_row[data.condition_of_row, data.time_of_row] = True
        self._schedules, self._schedule_of = np.unique(has_row, axis=0, return_inverse=True)

    def likelihoods(self, experiment: Experiment, swarm: Swarm) -> list[Likelihood]:
        """The experiment's points are each series under the first set of values, then under the next, and so on."""
        assert experiment.points is not None
        (series, times, columns), cases = self.data.shape, experiment.points.size
        folds, trials = np.zeros((cases, swarm.islands, 1 + len(experiment.scored))), np.zeros(cases)
        moments, effective = np.full((cases, times, columns, 2), np.nan), np.full((cases, times), np.nan)
        for number, (some, its_times) in enumerate(self._batches(cases, swarm)):
            points = experiment.points._replace(columns={k: v[some] for k, v in experiment.points.columns.items()})
            plan = make_plan(replace(experiment, points=points, stream=(number,) * bool(number)), Design())
            values = self._values[np.ix_(some % series, its_times)]
            process = self._process(
                plan, Observations(self.data.times[its_times], values, self.sensors, swarm.is_rough), swarm
            )
            filtered, places = process.filtered(swarm.islands, swarm.particles), np.ix_(some, its_times)
            folds[some], effective[places] = folds_of(filtered), filtered.effective
            moments[places] = filtered.means.reshape(len(some), len(its_times), columns, 2)
            trials[some] = process.trials / process.moves * len(its_times)
            self.work += process.trials * RunWork.of(plan.groups[0], 1, 1, 0).trial + process.moves * _PER_MOVE
        mean, sd = moments[..., 0], np.sqrt(np.maximum(moments[..., 1] - moments[..., 0] ** 2, 0))
        sets = (slice(first, first + series) for first in range(0, cases, series))
        return [Likelihood(folds[k].sum(axis=0), mean[k], sd[k], effective[k], trials[k].max()) for k in sets]

    def _batches(self, cases: int, swarm: Swarm) -> Iterator[tuple[Positions, Positions]]:
        """Yield cases that can share their launches, with the places of their times."""
        at_once = max(1, MOST_AT_ONCE // (swarm.islands * swarm.particles))
        schedule_of = np.resize(self._schedule_of, cases)
        for schedule, has_row in enumerate(self._schedules):
            alike = np.flatnonzero(schedule_of == schedule)
            parts = np.array_split(alike, math.ceil(len(alike) / at_once))
            yield from zip(parts, itertools.repeat(np.flatnonzero(has_row)))

    def _process(self, plan: Plan, observations: Observations, swarm: Swarm) -> PlanProcess:
        check_feasible(plan)
        particles, watch = plan.round_size * swarm.islands * swarm.particles, self.engine.watch
        backend = self._backend(plan, particles)
        watch.begin(particles, 1)
        return PlanProcess(backend, plan, observations, lambda share: watch.update(share * particles, particles))

    def _backend(self, plan: Plan, particles: int) -> Backend:
        options = self.engine.options
        [backend] = open_backend(options.backend, options.threads, options.devices, particles, plan.groups)
        require_support(backend.name, plan.groups)
        backend.prepare(plan.groups)
        self.backends.add(backend.name)
        return backend


def _refuse_what_a_filter_lacks(engine: Engine, experiment: Experiment) -> None:
    options, model = engine.options, experiment.model
    if model.delays:
        raise RequestError(
            f"A series cannot be filtered with {next(iter(model.delays.values()))}, as a particle holds nothing that "
            "is pending. Write the delay as a chain of reactions."
        )
    if options.client is not None or len(options.devices or ()) > 1:
        raise RequestError(
            "The particles of a series stay on one device. Leave out client=, or give one of the devices=. A cluster "
            "can serve the groups of by=."
        )
