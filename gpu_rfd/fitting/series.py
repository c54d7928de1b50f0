"""The objective for single series: their likelihood from particle filters, after a rough one that leads there."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import FAILURES
from gpu_rfd.filtering.collapse import CollapseError, unexplained
from gpu_rfd.filtering.filterer import Filterer, Swarm
from gpu_rfd.filtering.islands import Likelihood
from gpu_rfd.fitting.objective import Effort, Value
from gpu_rfd.fitting.probes import principal_axes, probes_around
from gpu_rfd.fitting.problem import Problem
from gpu_rfd.fitting.quadratic import Quadratic
from gpu_rfd.fitting.sampled import FEW_TRIALS, LITTLE_WORK, PROBING_TRIES, SampledObjective, trial_limit
from gpu_rfd.fitting.surface import quadratic_through
from gpu_rfd.options import Options

_PARTICLES = 8  # of each series, for each run of an effort
_MOST_ISLANDS, _SMALL_ISLAND = 16, 128  # and the particles with which one is still a fair filter
_PROBING_SHARE = 4  # a probe gets one of so many particles if it serves only the curvature
_USUAL_FALL, _TOO_FAR = 1, 12  # of the log-likelihood at a probe. Beyond the second it is no parabola
_MOST_TRIALS = 1e9  # from one observation to the next, at a start
_STRICTER = 0.4  # times the usual variance may the particles leave in an estimate, as they are cheap
_PROFILE_ERROR = 0.07  # of the loss at the end of an interval


class SeriesObjective(SampledObjective):
    """The details of a value have the `folds` of its likelihood, with slopes by the coordinates, or NaN for those."""

    first_runs = rough_runs = 64

    def __init__(
        self, problem: Problem, options: Options, seed: int, max_trajectories: int | None, least_runs: int = 0
    ) -> None:
        super().__init__(problem, options, seed, max_trajectories, least_runs)
        self.filterer = Filterer(self.sampler.engine, self.sampler.experiment, self.data, self.space.names)
        self.scored = self.filterer.scored

    def against_controls(self) -> str:
        return "the likelihood of a series has no control variates"

    def dispersion(self, value: Value) -> float:
        return 1

    def tolerance_factor(self, value: Value) -> float:
        return _STRICTER * super().tolerance_factor(value)

    def profiling(self, last: Effort, best: Value) -> tuple[Effort, Effort]:
        wanted = 2 * (best.stderr / _PROFILE_ERROR) ** 2 / max(1, self.tolerance_factor(best))
        return last, Effort(last.runs * math.ceil(np.clip(wanted, 1, 16)))

    def doubt_about_data(self, value: Value) -> str:
        return unexplained(self.data, *(value.details[name] for name in ("effective", "mean", "sd")))

    def value_runs(self, effort: Effort) -> int:
        return _PARTICLES * effort.runs

    @property
    def _lacks_scores(self) -> int:
        return self.space.size - len(self.scored)

    def _swarm(self, effort: Effort, is_probing: bool = False) -> Swarm:
        islands = min(max(self.value_runs(effort) // _SMALL_ISLAND, 2), _MOST_ISLANDS)
        share = _PROBING_SHARE if is_probing and not self._lacks_scores else 1
        return Swarm(islands, max(2, self.value_runs(effort) // (share * islands)), effort.is_rough)

    def cost(self, effort: Effort) -> tuple[int, int]:
        size, series = self.space.size, self.data.shape[0]
        probes = 2 * size + size * (size - 1) * (self._lacks_scores > 1)
        of_value, of_probe = (math.prod(self._swarm(effort, is_probing)[:2]) for is_probing in (False, True))
        return of_value * series, probes * of_probe * series

    def _filtered(self, positions: Floats, swarm: Swarm, burn_in: float, limit: float) -> list[Likelihood | None]:
        """A failure stops all the filters. The positions are then taken in halves, until the culprits stand alone."""
        experiment = self.sampler.experiment_at(positions, burn_in)
        experiment = dataclasses.replace(experiment, scored=self.scored, trial_limit=limit)
        self.filterer.work = self.spent.work
        try:
            found = self.filterer.likelihoods(experiment, swarm)
        except FAILURES as failure:
            if len(positions) > 1:
                return [
                    its for half in np.array_split(positions, 2) for its in self._filtered(half, swarm, burn_in, limit)
                ]
            self.failure, found = failure, []
        backends = tuple(sorted({*self.spent.backends, *self.filterer.backends}))
        self.spent = self.spent._replace(
            trajectories=self.sampler.watch.trajectories, work=self.filterer.work, backends=backends
        )
        for each in (each for each in found if each.has_collapsed):
            self.failure = CollapseError(unexplained(self.data, each.effective, each.mean, each.sd))
        return [None if each.has_collapsed else each for each in found] or [None]

    def _folds(self, found: Likelihood, position: Floats) -> Floats:
        """Return the loss and its slopes by the coordinates, as (island, 1 + parameter)."""
        folds = np.full((len(found.folds), 1 + self.space.size), np.nan)
        folds[:, [0, *(1 + self.space.names.index(name) for name in self.scored)]] = -found.folds
        return np.asarray(folds * np.append(1, self.space.slopes(position)))

    def _values(self, positions: Floats, effort: Effort, near: Sequence[Value], burn_in: float) -> list[Value | None]:
        """A particle that takes far more trials than those nearby is taken to be far from the data."""
        count, swarm = self.affordable(len(positions), self.cost(effort)[0]), self._swarm(effort)
        limit = trial_limit(near) if near else FEW_TRIALS if len(positions) > 1 else math.inf
        found = self._filtered(positions[:count], swarm, burn_in, limit) if count else []
        while not near and 3 * sum(map(bool, found)) < count and limit < _MOST_TRIALS and self.spent.work < LITTLE_WORK:
            found = self._filtered(positions[:count], swarm, burn_in, limit := 10 * limit)
        values = [its and self._value(its, at, effort, burn_in) for its, at in zip(found, positions, strict=False)]
        return [*values, *[None] * (len(positions) - count)]

    def _value(self, found: Likelihood, position: Floats, effort: Effort, burn_in: float) -> Value:
        details = {
            "effort": effort.runs,
            "runs": math.prod(self._swarm(effort)[:2]),
            "trials": found.trials,
            "burn_in": burn_in,
            "folds": self._folds(found, position),
            "reported": -found.value,
            "reported_stderr": found.stderr,
            "mean": found.mean,
            "sd": found.sd,
            "mean_stderr": found.sd / np.sqrt(found.effective[..., None]),
            "effective": found.effective,
            **dict.fromkeys(("chi_square", "terms"), 0),  # which leaves open whether the model fits
        }
        return Value(position, -found.value, found.stderr, {name: np.asarray(each) for name, each in details.items()})

    def _axes(self, value: Value, earlier: Quadratic | None) -> Floats:
        """The probes lie where the log-likelihood has fallen by about 1, or by more if it is noisy."""
        known = earlier and earlier._replace(curvature=earlier.information)
        return principal_axes(known, 4 * max(_USUAL_FALL, 3 * value.stderr), None, self.space) * self.probe_factor

    def _probes(self, position: Floats, axes: Floats) -> Floats:
        """Two parameters without scores show their mixed curvature only between the axes."""
        probes = probes_around(position, axes, self.space)
        if self._lacks_scores < 2:
            return probes
        middle, reach = probes.mean(axis=0), (probes[1::2] - probes[::2]) / 2
        between = [
            middle + side * (a + b) / math.sqrt(2) for a, b in itertools.combinations(reach, 2) for side in (-1, 1)
        ]
        return np.vstack([probes, self.space.snapped(np.array(between))])

    def _quadratics(
        self, values: Sequence[Value], effort: Effort, earlier: Sequence[Quadratic | None], burn_in: float
    ) -> list[Quadratic | None]:
        axes, size = [self._axes(*each) for each in zip(values, earlier, strict=True)], self.space.size
        found: list[Quadratic | None] = [None] * len(values)
        lacking = list(range(len(values)))
        for _ in range(PROBING_TRIES):
            if not (lacking := lacking[: self.affordable(len(lacking), self.cost(effort)[1])]):
                break
            probes = np.array([self._probes(values[k].position, axes[k]) for k in lacking])
            probed = iter(
                self._filtered(np.vstack(list(probes)), self._swarm(effort, True), burn_in, 2 * trial_limit(values))
            )
            for index, its_probes in zip(list(lacking), probes, strict=True):
                value, theirs = values[index], list(itertools.islice(probed, len(its_probes)))
                losses = np.array([-each.value if each else np.inf for each in theirs[: 2 * size]])
                is_too_far = losses.reshape(size, 2).mean(axis=1) > value.loss + _TOO_FAR * max(1, 3 * value.stderr)
                if np.isfinite(losses).all():
                    seen = [(at, self._folds(each, at)) for at, each in zip(its_probes, theirs, strict=True) if each]
                    found[index] = quadratic_through((value.position, value.details["folds"]), seen)
                axes[index][is_too_far] /= 3
                if not is_too_far.any():
                    lacking.remove(index)
        return found

    def shift_by_leaps(self, value: Value, dispersion: float, quadratic: Quadratic | None = None) -> float:
        """It is what half as long leaps change in the gradient, beyond its noise. They count towards no limit."""
        if self.options.method != "leap" or not quadratic:
            return 0
        spent, most, effort = self.spent, self.most, Effort(int(value.details["effort"]))
        self.most = None
        self.sampler.shorten_leaps(2)
        with self.watch.suspended():
            [finer] = self._values(value.position[None], effort, [value], self._burn_in_of(value))
            [its] = self.quadratics([finer], effort, [quadratic]) if finer else [None]
        self.sampler.shorten_leaps(1 / 2)
        self.spent, self.most = spent, most
        if not its:
            return 0
        both = quadratic._replace(gradient_noise=quadratic.gradient_noise + its.gradient_noise)
        squared = float(its.gradient @ np.linalg.solve(both.damped(1), its.gradient))
        return 4 / 3 * math.sqrt(max(0, squared - 3 * 2 * both.gain_by_chance(1)))
