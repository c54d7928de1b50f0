"""Moves the particles of some cases on a back end, and weighs them by the data."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cpu_reference.densities import NOISES, heavy_tailed
from cpu_reference.particles import Filtered, Moved, ParticleFilter
from cpu_reference.rows import block
from gpu_rfd.arrays import Array, Flags, Floats, Positions
from gpu_rfd.backends.base import Backend
from gpu_rfd.backends.moving import moved_on
from gpu_rfd.expressions.tree import TIME, Expression, element, evaluate, names_in, substitute, walk
from gpu_rfd.filtering.sensors import Sensor
from gpu_rfd.lowering.scores import scores_of
from gpu_rfd.planning.plan import Plan
from gpu_rfd.planning.readouts import Readouts

_NUDGE = 1e-5  # of a parameter, for the slope of a density


class Observations(NamedTuple):
    """Holds the data of some cases, which were all measured at the same times."""

    times: Floats
    values: Floats  # (case, time, column), with NaN where one is missing
    sensors: Sequence[Sensor]
    is_rough: bool  # whether the noise is replaced by one with heavy tails


class PlanProcess:
    """The plan has one variant, and each of its points is a case.

    The state of a particle is the rows of the network and then its *origin*, which is its place in the tables of what
    stays constant along a run. Those have an entry for each case, or for each first particle if any value is random.
    """

    def __init__(self, backend: Backend, plan: Plan, observations: Observations, show: Callable[[float], None]) -> None:
        self.backend, self.xp, self.plan, self.network = backend, backend.memory.xp, plan, plan.network
        self.observations, self.show = observations, show
        rows = Readouts.summing([[(row, 1.0)] for row in range(self.network.rows.size - 1)])
        self.group = replace(plan.groups[0], readouts=rows)
        self.random = np.random.default_rng(self.group.key)
        self.scored, self.scores = plan.experiment.scored, scores_of(plan.experiment.model, plan.experiment.scored)
        self.row_of = self.network.row_of | {tracker.name: tracker.row for tracker in self.network.trackers}
        self.trials, self.moves = 0, 0
        self._coefficients, self._constants = self.xp.zeros((0,)), dict[str, Array]()

    @functools.cached_property
    def is_exact(self) -> Flags:
        _, values, sensors, is_rough = self.observations
        return np.asarray((~np.isnan(values) & [each.is_exact and not is_rough for each in sensors]).any(axis=2).T)

    def filtered(self, islands: int, particles: int) -> Filtered:
        """Filter with so many particles on each island. It watches the mean and the mean square of each column."""
        with self.backend.activated():
            states = self._first_states(islands, particles)
            run = ParticleFilter(self, self.random, self.xp, self.backend.memory.download).run
            return run(states, len(self.scored), 2 * len(self.observations.sensors))

    def _first_states(self, islands: int, particles: int) -> Array:
        """Set up the tables too. The runs of a plan go round its points."""
        group, upload, cases = self.group, self.backend.memory.upload, self.plan.round_size
        assert group.starts is not None
        runs = range(cases * (islands * particles if self.plan.experiment.model.scope.random else 1))
        initial, coefficients = (
            np.broadcast_to(table[:, 0].T, (len(runs), len(table))) for table in group.values_for(runs)
        )
        formulas = [*self.scores.formulas, *(each for sensor in self.observations.sensors for each in sensor.arguments)]
        values, names = group.starts.values(runs), {*names_in(*formulas)} - self.row_of.keys()
        self._constants = {name: upload(np.broadcast_to(values[name][0], len(runs)).copy()) for name in names}
        self._coefficients = upload(np.ascontiguousarray(coefficients))
        origins = self.xp.arange(cases * islands * particles).reshape(islands, particles, cases) % len(runs)
        states = upload(np.column_stack([initial, np.array(runs)]))
        return self.xp.take(states, self.xp.transpose(origins, (2, 0, 1)), axis=0)

    def moved(self, observation: int, cases: Positions, states: Array) -> Moved:
        xp, times = self.xp, self.observations.times
        start, end = times[observation - 1] if observation else self.group.start, times[observation]
        origins = states[..., -1].astype(np.intp)
        rows = states[..., :-1].reshape(-1, self.network.rows.size)
        if counters := self.network.rows.draw_counters:  # or the copies of a particle would draw alike in events
            positions = 2.0**52 + self.random.integers(2**51, size=(len(rows), len(counters)))
            rows[:, block(counters)] = self.backend.memory.upload(positions)
        group = replace(self.group, start=start, times=np.array([end]), key=int(self.random.integers(2**63)))
        coefficients = xp.take(self._coefficients, origins.reshape(-1), axis=0)
        show = functools.partial(self.show, observation / len(times))
        rows, trials = moved_on(self.backend, group, rows, coefficients, show)
        show()
        self.trials += int(self.backend.memory.download(xp.minimum(trials, group.trial_limit).sum()))
        self.moves += len(rows)

        after = xp.concatenate([rows.reshape(*origins.shape, -1), states[..., -1:]], axis=3)
        constants = {name: xp.take(table, origins) for name, table in self._constants.items()}
        before, now = _Snapshot(self, states, start, constants), _Snapshot(self, after, end, constants)
        earlier = before if observation else None  # firings count from time 0, and so the first are all new
        weigh = functools.partial(self._weighed, self.observations.values[cases, observation], earlier)
        log_weights, watched = weigh(now)
        log_weights = xp.where(trials.reshape(origins.shape) > group.trial_limit, -np.inf, log_weights)
        scores = [b - a for a, b in zip(before.of(self.scores.formulas), now.of(self.scores.formulas), strict=True)]
        for index, name in enumerate(self.scored):
            if any(name in names_in(*sensor.arguments) for sensor in self.observations.sensors):
                nudge = _NUDGE * constants[name]
                above, below = (weigh(now.with_value(name, constants[name] + side * nudge))[0] for side in (1, -1))
                scores[index] = scores[index] + (above - below) / (2 * nudge)
        return Moved(after, log_weights, _stacked(xp, scores, origins), _stacked(xp, watched, origins))

    def _weighed(self, values: Floats, earlier: "_Snapshot | None", now: "_Snapshot") -> tuple[Array, list[Array]]:
        """Return the log-weights for values (case, column), and the mean and the mean square of each measurement."""
        xp, log_weights, watched = self.xp, 0.0, []
        for sensor, column in zip(self.observations.sensors, values.T, strict=True):
            arguments, value = now.of(sensor.arguments, earlier), xp.asarray(column[:, None, None])
            mean, variance = NOISES[sensor.noise].moments(xp, *arguments)
            watched += [mean, variance + mean * mean]
            if self.observations.is_rough:
                spread = variance + sensor.grain**2 + sensor.is_exact * xp.absolute(value)
                density = heavy_tailed(xp, value, mean, spread)
            else:
                density = NOISES[sensor.noise].log_density(xp, value, *arguments)
            log_weights = log_weights + xp.where(xp.isnan(value), 0.0, density)
        return log_weights, watched

    @functools.cached_property
    def _essential_rows(self) -> list[int]:
        """Return those that a particle's future weights may depend on. The last is its origin."""
        arguments = [each for sensor in self.observations.sensors for each in sensor.arguments]
        news = {node for node in walk(arguments) if node.op == "new"}
        read = {node.value for node in walk(arguments, done=news) if node.op == "symbol"}
        tallying = {*self.network.own_starts.keys() & self.network.row_names[: len(self.network.rows.counts)]}
        tallying |= {tracker.name for tracker in self.scores.trackers}
        idle = {*(self.row_of[name] for name in tallying - read), *self.network.rows.draw_counters}
        return [row for row in range(self.network.rows.size + 1) if row not in idle]

    def essence(self, states: Array) -> Array:
        """It is a sum with random weights, in which two different states hardly ever agree."""
        weights = np.random.default_rng(0).uniform(1, 2, states.shape[3]).tolist()
        return sum(weights[row] * states[..., row] for row in self._essential_rows)


class _Snapshot(NamedTuple):
    """Evaluates formulas in the particles at one time."""

    process: PlanProcess
    states: Array
    time: float
    constants: Mapping[str, Array]

    def with_value(self, name: str, value: Array) -> "_Snapshot":
        return self._replace(constants={**self.constants, name: value})

    def of(self, formulas: Sequence[Expression], earlier: "_Snapshot | None" = None) -> list[Array]:
        """Return each as (case, island, particle). What is "new" has come since the `earlier` one."""
        xp, rises = self.process.xp, {}
        for index, node in enumerate(node for node in walk(formulas) if node.op == "new"):
            rises[element("new", index)] = self.of(node.args)[0] - (earlier.of(node.args)[0] if earlier else 0)
            formulas = substitute(formulas, {node: element("new", index)})
        values = evaluate(formulas, lambda leaf: rises[leaf] if leaf in rises else self._leaf(leaf), xp)
        return [value if hasattr(value, "reshape") and value.shape else self._everywhere(value) for value in values]

    def _everywhere(self, number: float) -> Array:
        return self.process.xp.zeros(self.states.shape[:3]) + number

    def _leaf(self, node: Expression) -> Array:
        process = self.process
        if node is TIME:
            return self._everywhere(self.time)
        if node.value in self.constants:
            return self.constants[node.value]
        row = process.row_of[node.value]
        if process.plan.experiment.method.is_stiff and row in process.network.rows.counts:  # which are real numbers
            return process.xp.maximum(process.xp.rint(self.states[..., row]), 0)
        return self.states[..., row]


def _stacked(xp: Array, arrays: Sequence[Array], like: Array) -> Array:
    return xp.stack(arrays, axis=3) if arrays else xp.zeros((*like.shape, 0))
