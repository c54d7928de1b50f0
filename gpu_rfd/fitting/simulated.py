"""An objective whose values come from single runs, and whose slopes come from coupled runs at probes on either side."""

import abc
import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cpu_reference.controls import Schedule
from gpu_rfd.arrays import Floats
from gpu_rfd.controls.grid import Grid
from gpu_rfd.controls.outlook import OUTLOOK_RUNS
from gpu_rfd.controls.work import SURVEY_RUNS
from gpu_rfd.errors import TrialLimitError
from gpu_rfd.fitting.comparison import Comparison, Fitness, Folds
from gpu_rfd.fitting.leaps import greatest_shift
from gpu_rfd.fitting.objective import Effort, Value
from gpu_rfd.fitting.probes import principal_axes, probes_around
from gpu_rfd.fitting.quadratic import Quadratic
from gpu_rfd.fitting.sampled import CHECK_SHARE, FEW_TRIALS, LITTLE_WORK, PROBING_TRIES, SampledObjective, trial_limit
from gpu_rfd.fitting.sampler import Order, Sample


class SimulatedObjective(SampledObjective):
    """A subclass says how runs and data are compared."""

    @functools.cached_property
    def _comparison(self) -> Callable[[int, bool], Comparison]:
        return functools.lru_cache(2)(self.comparison)

    @abc.abstractmethod
    def comparison(self, runs: int, is_rough: bool) -> Comparison:
        """Return one that suits so many single runs."""

    def shift_by_leaps(self, value: Value, dispersion: float, quadratic: Quadratic | None = None) -> float:
        if self.options.method != "leap":
            return 0
        return greatest_shift(self.sampler, value.position, self._burn_in_of(value), dispersion)

    def value_runs(self, effort: Effort) -> int:
        """In the end the residuals get as many trajectories as the slopes, and at least those of three parameters."""
        runs = effort.runs * (4 if effort.is_rough else max(6, self.sampler.probing_variants))
        return runs // CHECK_SHARE if effort.is_check else runs

    def _may_control(self, effort: Effort) -> bool:
        return not (self.why_plain or effort.is_rough)

    def cost(self, effort: Effort) -> tuple[int, int]:
        surveyed, looked_at = (SURVEY_RUNS, OUTLOOK_RUNS) if self._may_control(effort) else (0, 0)
        of_value = self.value_runs(effort) + surveyed + looked_at
        of_quadratic = (effort.runs + surveyed) * self.sampler.probing_variants
        return of_value * self.sampler.conditions, of_quadratic * self.sampler.conditions

    def _sampled(self, sets: Floats, order: Order, cost: int) -> list[Sample | Exception | None]:
        """Sample as many of the sets as the budget pays for."""
        count = self.affordable(len(sets), cost)
        results = self.sampler.sample(sets[:count], order) if count > 0 else []
        self.failure = next((result for result in results if isinstance(result, Exception)), self.failure)
        return [*results, *[None] * (len(sets) - len(results))]

    def _compared(self, effort: Effort) -> Comparison:
        return self._comparison(0 if effort.is_rough else self.value_runs(Effort(effort.runs)), effort.is_rough)

    def _values(self, positions: Floats, effort: Effort, near: Sequence[Value], burn_in: float) -> list[Value | None]:
        comparison, cost = self._compared(effort), self.cost(effort)[0]
        order = Order(self.value_runs(effort), burn_in, self.display_bins.before(comparison.for_report.histograms))
        if not near:
            samples = self._sampled_starts(positions, order, cost)
        elif (effort.is_glance or near[0].details["effort"] == effort.runs) and self._burn_in_of(near[0]) == burn_in:
            order = order._replace(trial_limit=trial_limit(near), grid=_grid_of(near[0].details))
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
        limit = FEW_TRIALS if len(positions) > 1 else math.inf
        samples = self._sampled(positions[:, None], order._replace(trial_limit=limit), cost)
        while too_long := [index for index, sample in enumerate(samples) if isinstance(sample, TrialLimitError)]:
            have_run = sum(isinstance(sample, Sample) for sample in samples)
            if 3 * have_run >= len(samples) or (have_run and 10 * self.spent.work > LITTLE_WORK):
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

    def _quadratics(
        self, values: Sequence[Value], effort: Effort, earlier: Sequence[Quadratic | None], burn_in: float
    ) -> list[Quadratic | None]:
        comparison = self._compared(effort)
        centres = [Folds(value.details["features"], int(value.details["runs"])) for value in values]
        axes = [
            principal_axes(quadratic, comparison.linear_range(centre), effort.runs, self.space) * self.probe_factor
            for quadratic, centre in zip(earlier, centres, strict=True)
        ]
        found: list[Quadratic | None] = [None] * len(values)
        for attempt in range(PROBING_TRIES):
            if not (lacking := [index for index, quadratic in enumerate(found) if quadratic is None]):
                break
            probes = np.array([probes_around(values[k].position, axes[k] / 3**attempt, self.space) for k in lacking])
            # Coupled runs take the trials of their busiest variant, which may be twice as busy as the centre.
            order = Order(
                effort.runs, burn_in, comparison.histograms, 2 * trial_limit(values), _grid_of(values[0].details)
            )
            samples = self._sampled(probes, order, self.cost(effort)[1])
            for index, its_probes, sample in zip(lacking, probes, samples, strict=True):
                if isinstance(sample, Sample):
                    probed = Folds(comparison.features(sample), effort.runs)
                    found[index] = comparison.quadratic(centres[index], probed, its_probes)
        return found


def _grid_arrays(grid: Grid | None) -> dict[str, Floats]:
    """A value keeps the grid of its control variates, so that its round goes on with it, also from a checkpoint."""
    if grid is None:
        return {}
    return {**grid.schedule._asdict(), "grid_flags": np.array([grid.is_forward, grid.misses_the_fastest])}


def _grid_of(details: Mapping[str, Floats]) -> Grid | None:
    if "edges" not in details:
        return None
    return Grid(Schedule(details["edges"], details["output_of_stop"].astype(np.intp)), *details["grid_flags"].tolist())
