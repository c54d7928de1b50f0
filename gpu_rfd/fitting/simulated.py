"""An objective whose values come from single runs, and whose slopes come from coupled runs at probes on either side."""

import abc
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cpu_reference.controls import Schedule
from gpu_rfd.arrays import Floats
from gpu_rfd.controls.grid import Grid
from gpu_rfd.controls.outlook import OUTLOOK_RUNS
from gpu_rfd.controls.work import SURVEY_RUNS
from gpu_rfd.errors import FAILURES, TrialLimitError
from gpu_rfd.fitting.comparison import Comparison, Fitness, Folds
from gpu_rfd.fitting.leaps import greatest_shift
from gpu_rfd.fitting.measured import MeasuredObjective
from gpu_rfd.fitting.objective import Effort, Spent, Value
from gpu_rfd.fitting.probes import principal_axes, probes_around
from gpu_rfd.fitting.problem import Problem
from gpu_rfd.fitting.quadratic import Quadratic
from gpu_rfd.fitting.sampler import Order, Sample, Sampler
from gpu_rfd.options import Options
from gpu_rfd.steady.simulated import SCOUTING_RUNS

_FEW_TRIALS = 30_000  # that any run may take, which is a fraction of a millisecond
_LONGEST_RUN = 20  # times an average run nearby. With lengths as scattered as an exponential's, 1 in 5e8 takes longer
_PROBING_TRIES = 3  # each with probes a third as far
_SHORT_STEP = 0.7  # which changes no rate by more than a factor of 2, so that a steady state's burn-in still holds
_CHECK_SHARE = 4  # a check gets one of so many runs
# Without max_trajectories, a search settles for less precision, then for no proof of convergence, and then ends. These
# take one core about ten seconds, half a minute, and ten minutes.
_LITTLE_WORK, _MUCH_WORK, _MOST_WORK = 1e10, 3e10, 5e11
_PROFILE_RUNS = 12  # times those of the search. The loss at the end of an interval is then good to about 0.07
_MOST_MISFIT = 10  # by which a model that does not fit may raise the tolerance factor


class SimulatedObjective(MeasuredObjective):
    """A subclass says how runs and data are compared. `least_runs` are the fewest behind the prediction."""

    advice = "Allow more with max_trajectories or max_seconds, or narrow the bounds."

    def __init__(
        self, problem: Problem, options: Options, seed: int, max_trajectories: int | None, least_runs: int = 0
    ) -> None:
        super().__init__(problem, options)
        self.sampler, self.most = Sampler(problem, options, seed), max_trajectories
        self.watch = self.sampler.watch
        self.why_plain = "variance_reduction is False" if not options.variance_reduction else self.against_controls()
        self.fewest_runs = math.ceil(_CHECK_SHARE * least_runs / self._value_runs(Effort(1)))
        self._comparison = functools.lru_cache(2)(self.comparison)

    @abc.abstractmethod
    def comparison(self, runs: int, is_rough: bool) -> Comparison:
        """Return one that suits so many single runs."""

    @abc.abstractmethod
    def against_controls(self) -> str:
        """Say why there can be no control variates, if there is a reason."""

    def described(self, value: Value) -> Mapping[str, Floats]:
        """The details in a checkpoint of an earlier release lack some."""
        details = value.details
        return {"reported_stderr": np.array(np.nan), "mean_stderr": details["sd"] / np.sqrt(details["runs"]), **details}

    def attributes(self, value: Value) -> dict[str, Any]:
        return {
            "method": self.options.method,
            "burn_in": self._burn_in_of(value),
            "backend": "+".join(self.spent.backends),
            "variance_reduction": "on"
            if "edges" in value.details
            else f"off: {self.why_plain or 'they would not have paid'}",
        }

    def _burn_in_of(self, value: Value) -> float:
        return float(value.details.get("burn_in", self.options.burn_in))

    def doubt_about_burn_in(self, value: Value) -> str:
        burn_in = self._burn_in_of(value)
        return self.sampler.scout().doubt_about(burn_in, self.sampler.settings_at(value.position)) if burn_in else ""

    def profiling(self, last: Effort, best: Value) -> tuple[Effort, Effort]:
        return last, Effort(last.runs * max(1, int(_PROFILE_RUNS / self.tolerance_factor(best))))

    def shift_by_leaps(self, value: Value, dispersion: float) -> float:
        if self.options.method != "leap":
            return 0
        return greatest_shift(self.sampler, value.position, self._burn_in_of(value), dispersion)

    @property
    def spent(self) -> Spent:
        return self.sampler.spent

    @spent.setter
    def spent(self, spent: Spent) -> None:
        self.sampler.spent = spent

    @property
    def left(self) -> float:
        """Without a limit on the trajectories, count those that the limit on the work still allows."""
        if self.most or not self.spent.work:
            return (self.most or math.inf) - self.spent.trajectories
        return (_MOST_WORK / self.spent.work - 1) * self.spent.trajectories

    def tolerance_factor(self, value: Value) -> float:
        """A long search settles for less, unless the user has set its limit. So does a model that does not fit."""
        misfit = min(self.dispersion(value), _MOST_MISFIT) if self.data.knows_its_noise else 1
        return max(1, misfit, 0 if self.most else self.spent.work / _LITTLE_WORK)

    @property
    def weariness(self) -> float:
        return max(1, 0 if self.most else self.spent.work / _MUCH_WORK)

    def _value_runs(self, effort: Effort) -> int:
        """In the end the residuals get as many trajectories as the slopes, and at least those of three parameters."""
        runs = effort.runs * (4 if effort.is_rough else max(6, self.sampler.probing_variants))
        return runs // _CHECK_SHARE if effort.is_check else runs

    def _may_control(self, effort: Effort) -> bool:
        return not (self.why_plain or effort.is_rough)

    def cost(self, effort: Effort) -> tuple[int, int]:
        surveyed, looked_at = (SURVEY_RUNS, OUTLOOK_RUNS) if self._may_control(effort) else (0, 0)
        of_value = self._value_runs(effort) + surveyed + looked_at
        of_quadratic = (effort.runs + surveyed) * self.sampler.probing_variants
        return of_value * self.sampler.conditions, of_quadratic * self.sampler.conditions

    def _sampled(self, sets: Floats, order: Order, cost: int) -> list[Sample | Exception | None]:
        """Sample as many of the sets as the budget pays for."""
        count = min(len(sets), int(self.left // cost)) if self.most else len(sets)
        results = self.sampler.sample(sets[:count], order) if count > 0 else []
        self.failure = next((result for result in results if isinstance(result, Exception)), self.failure)
        return [*results, *[None] * (len(sets) - len(results))]

    def _compared(self, effort: Effort) -> Comparison:
        return self._comparison(0 if effort.is_rough else self._value_runs(Effort(effort.runs)), effort.is_rough)

    def values(self, positions: Floats, effort: Effort, near: Sequence[Value] = ()) -> list[Value | None]:
        """Positions share their launches if they have the same burn-in."""
        self.failure, found = None, dict[int, Value | None]()
        for burn_in, some in _sorted_by(self._burn_ins(positions, effort, near)).items():
            its_near = [near[index] for index in some] if near else []
            found |= zip(some, self._values(positions[some], effort, its_near, burn_in), strict=True)
        return [found.get(index) for index in range(len(positions))]

    def _burn_ins(self, positions: Floats, effort: Effort, near: Sequence[Value]) -> list[float | None]:
        """That of a steady state is found anew in each round, and after a long step. Starts get that of the middle."""
        if self.options.burn_in < math.inf:
            return [self.options.burn_in] * len(positions)
        if not near:
            middle = self.space.snapped(self.space.prior[0])
            return [self._steady(middle, effort) or self._steady(positions[0], effort)] * len(positions)
        found: list[float | None] = []
        for position, value in zip(positions, near, strict=True):
            burn_in, distance = self._burn_in_of(value), np.linalg.norm(position - value.position)
            if effort.is_glance:
                found.append(burn_in)
            elif value.details["effort"] != effort.runs or (len(near) == 1 and not distance):
                found.append(self._steady(position, effort, burn_in / 4))
            else:
                found.append(
                    burn_in if effort.is_rough or distance < _SHORT_STEP else self._steady(position, effort, burn_in)
                )
        return found

    def _steady(self, position: Floats, effort: Effort, at_least: float = 0) -> float | None:
        try:
            scout = self.sampler.scout(SCOUTING_RUNS // 4 if effort.is_rough else SCOUTING_RUNS)
            return scout.long_enough(self.sampler.settings_at(position), at_least, is_rough=effort.is_rough)
        except FAILURES as failure:
            self.failure = failure
            return None

    def _values(self, positions: Floats, effort: Effort, near: Sequence[Value], burn_in: float) -> list[Value | None]:
        comparison, cost = self._compared(effort), self.cost(effort)[0]
        order = Order(self._value_runs(effort), burn_in, self.display_bins.before(comparison.for_report.histograms))
        if not near:
            samples = self._sampled_starts(positions, order, cost)
        elif (effort.is_glance or near[0].details["effort"] == effort.runs) and self._burn_in_of(near[0]) == burn_in:
            order = order._replace(trial_limit=_trial_limit(near), grid=_grid_of(near[0].details))
            samples = self._sampled(positions[:, None], order, cost)
        else:  # a new round, whose positions are known to run
            if self._may_control(effort) and self.left >= cost:
                order = order._replace(grid=self.sampler.grid_at(positions[0], order, len(positions)))
            samples = self._sampled(positions[:, None], order, cost)
        return [
            self._value(position, sample, effort, order) if isinstance(sample, Sample) else None
            for position, sample in zip(positions, samples, strict=True)
        ]

    def _sampled_starts(self, positions: Floats, order: Order, cost: int) -> list[Sample | Exception | None]:
        """A start whose runs are long is left out, unless most are.

        They are then tried again with ten times the limit, for as long as that is little work or no start has run.
        """
        limit = _FEW_TRIALS if len(positions) > 1 else math.inf
        samples = self._sampled(positions[:, None], order._replace(trial_limit=limit), cost)
        while too_long := [index for index, sample in enumerate(samples) if isinstance(sample, TrialLimitError)]:
            have_run = sum(isinstance(sample, Sample) for sample in samples)
            if 3 * have_run >= len(samples) or (have_run and 10 * self.spent.work > _LITTLE_WORK):
                break
            limit *= 10
            again = self._sampled(positions[too_long, None], order._replace(trial_limit=limit), cost)
            samples = [again[too_long.index(k)] if k in too_long else sample for k, sample in enumerate(samples)]
        return samples

    def _value(self, position: Floats, sample: Sample, effort: Effort, order: Order) -> Value:
        probability, shares = self.display_bins.split(sample.shares)
        comparison, sample = self._compared(effort), sample._replace(shares=shares)
        features = comparison.features(sample)[:, 0]
        fitness = comparison.fitness(Folds(features, order.runs))
        if (finer := comparison.for_report) is not comparison:
            fitness = fitness.refined_by(finer.fitness(Folds(finer.features(sample)[:, 0], order.runs)))
        details = {
            "effort": effort.runs,
            "runs": order.runs,
            "trials": sample.trials,
            "features": features,
            "burn_in": order.burn_in,
            **{name: getattr(fitness, name) for name in Fitness._fields[2:]},
            "mean": sample.means[:, 0].mean(axis=0),
            "sd": sample.sd,
            "probability": probability,
            **_grid_arrays(order.grid),
        }
        if order.grid:  # the controls leave less noise than the spread between runs would suggest
            details["mean_stderr"] = sample.means[:, 0].std(axis=0, ddof=1) / math.sqrt(len(sample.means))
        return Value(position, fitness.loss, fitness.stderr, {name: np.asarray(each) for name, each in details.items()})

    def quadratics(
        self, values: Sequence[Value], effort: Effort, earlier: Sequence[Quadratic | None]
    ) -> list[Quadratic | None]:
        self.failure, found = None, dict[int, Quadratic | None]()
        for burn_in, some in _sorted_by([*map(self._burn_in_of, values)]).items():
            its = self._quadratics([values[k] for k in some], effort, [earlier[k] for k in some], burn_in)
            found |= zip(some, its, strict=True)
        return [found[index] for index in range(len(values))]

    def _quadratics(
        self, values: Sequence[Value], effort: Effort, earlier: Sequence[Quadratic | None], burn_in: float
    ) -> list[Quadratic | None]:
        comparison = self._compared(effort)
        centres = [Folds(value.details["features"], int(value.details["runs"])) for value in values]
        axes = [
            principal_axes(quadratic, comparison.linear_range(centre), effort.runs, self.space)
            for quadratic, centre in zip(earlier, centres, strict=True)
        ]
        found: list[Quadratic | None] = [None] * len(values)
        for attempt in range(_PROBING_TRIES):
            if not (lacking := [index for index, quadratic in enumerate(found) if quadratic is None]):
                break
            probes = np.array([probes_around(values[k].position, axes[k] / 3**attempt, self.space) for k in lacking])
            # Coupled runs take the trials of their busiest variant, which may be twice as busy as the centre.
            order = Order(
                effort.runs, burn_in, comparison.histograms, 2 * _trial_limit(values), _grid_of(values[0].details)
            )
            samples = self._sampled(probes, order, self.cost(effort)[1])
            for index, its_probes, sample in zip(lacking, probes, samples, strict=True):
                if isinstance(sample, Sample):
                    probed = Folds(comparison.features(sample), effort.runs)
                    found[index] = comparison.quadratic(centres[index], probed, its_probes)
        return found


def _sorted_by(burn_ins: Sequence[float | None]) -> dict[float, list[int]]:
    """Return the places of each burn-in in a list."""
    return {each: [k for k, its in enumerate(burn_ins) if its == each] for each in burn_ins if each is not None}


def _trial_limit(near: Sequence[Value]) -> float:
    return _FEW_TRIALS + _LONGEST_RUN * max(float(value.details["trials"]) for value in near)


def _grid_arrays(grid: Grid | None) -> dict[str, Floats]:
    """A value keeps the grid of its control variates, so that its round goes on with it, also from a checkpoint."""
    if grid is None:
        return {}
    return {**grid.schedule._asdict(), "grid_flags": np.array([grid.is_forward, grid.misses_the_fastest])}


def _grid_of(details: Mapping[str, Floats]) -> Grid | None:
    if "edges" not in details:
        return None
    return Grid(Schedule(details["edges"], details["output_of_stop"].astype(np.intp)), *details["grid_flags"].tolist())
