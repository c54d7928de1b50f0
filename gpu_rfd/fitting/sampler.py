"""Has the engine simulate many parameter sets at once for a fit, and keeps count of what that has cost."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpu_reference.sums import Histogram
from gpu_rfd.arrays import Floats
from gpu_rfd.controls.controller import Controller
from gpu_rfd.controls.grid import Grid
from gpu_rfd.controls.policy import RuledOutError
from gpu_rfd.diagnosis.feasibility import check_feasible
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.ensemble.progress import OutOfTimeError, Purpose, Watch
from gpu_rfd.errors import FAILURES, TrialLimitError, VariantError
from gpu_rfd.fitting.objective import Spent
from gpu_rfd.fitting.problem import Problem
from gpu_rfd.leaps.length import first_accuracy, with_leaps
from gpu_rfd.leaps.stiffness import with_suitable_leaps
from gpu_rfd.options import Options
from gpu_rfd.planning.design import NOMINAL, Design, Variant
from gpu_rfd.planning.experiment import Experiment, Folding
from gpu_rfd.planning.methods import Leaping
from gpu_rfd.planning.plan import Contrasts, Plan
from gpu_rfd.planning.planner import make_plan, stream_key, variant_count
from gpu_rfd.planning.starts import Points
from gpu_rfd.planning.work import RunWork
from gpu_rfd.steady.simulated import SCOUTING_RUNS, Scout, Setting, extreme_settings
from gpu_rfd.summaries.statistics import HISTOGRAMS, POINT_TALLIES, VARIANT_FOLDS, VARIANT_MOMENTS
from gpu_rfd.summaries.summary import Summary

_FOLDS = 16
_MOST_SUMS = 2**23  # of one ensemble, beyond which the parameter sets are taken in several


class Sample(NamedTuple):
    """Holds what the runs of one parameter set have shown. A set has several variants if it is a set of probes."""

    means: Floats  # (fold, variant, condition, time, column), with any control variates
    shares: Floats  # (fold, variant, condition, bin): the histograms over their runs
    sd: Floats  # (condition, time, column), between the runs of the first variant
    trials: float  # of an average run, in the condition where those are longest


class Order(NamedTuple):
    """Says which runs each parameter set gets in each condition."""

    runs: int
    burn_in: float
    histograms: Sequence[Sequence[Histogram]] = ()  # by condition
    trial_limit: float = math.inf
    grid: Grid | None = None  # of the control variates, if there are any


class _FitWatch(Watch):
    """Counts and shows the trajectories of the whole fit. It makes no forecast, as the pace changes with the values."""

    trajectories = 0
    _variants, _shown = 1, 0.0

    def begin(self, runs: int, variants: int, purpose: Purpose | None = None) -> None:
        self._variants = variants
        self.trajectories += runs * variants

    def update(self, done: float, planned: int) -> None:
        self._shown = max(self._shown, self.trajectories - (planned - done) * self._variants)
        super().update(self._shown, max(self.planned, self.trajectories + 1, math.ceil(self._shown)))


class Sampler:
    """Each condition of each parameter set is one point of a sweep."""

    def __init__(self, problem: Problem, options: Options, seed: int) -> None:
        data, self.watch = problem.data, _FitWatch(options)
        self.problem, self.conditions = problem, data.shape[0]
        self.engine, self.spent = Engine(options, self.watch), Spent()
        experiment = Experiment.of(problem.model, data.times, options, seed)
        self.experiment = dataclasses.replace(experiment, labels=problem.formulas, may_draw=True)
        if options.method == "leap":
            accuracy = first_accuracy(len(data.values) if data.is_of_cells else 1)
            self.experiment = with_leaps(self.experiment, accuracy=accuracy)
            self.experiment = with_leaps(self.experiment, is_stiff=self._is_stiff_in_the_middle())
        self._probes = [NOMINAL, *(Variant(f"probe {k + 1}") for k in range(1, 2 * problem.space.size))]
        pairs = zip(self._probes[::2], self._probes[1::2], strict=True)
        self._probing = Design([{below: -1, above: 1} for below, above in pairs])
        self.probing_variants = variant_count(self.experiment, self._probing)

    def _is_stiff_in_the_middle(self) -> bool:
        """One kind of leap serves the whole search, which would take a change of its bias for a slope."""
        columns = {**self.problem.data.conditions, **self._columns(self.problem.space.middle[None])}
        middle = dataclasses.replace(self.experiment.with_finite_burn_in(), points=Points(columns, list(columns)))
        with contextlib.suppress(OutOfTimeError, *FAILURES):  # which the search meets again
            return with_suitable_leaps(Engine(self.engine.options, self.watch.silent()), middle).method.is_stiff
        return False

    def shorten_leaps(self, factor: float) -> None:
        """Make the leaps of all further runs so many times shorter."""
        leaps = self.experiment.method
        assert isinstance(leaps, Leaping)
        tau = leaps.tau and leaps.tau / factor
        self.experiment = with_leaps(self.experiment, accuracy=leaps.accuracy / factor, tau=tau)

    def _columns(self, positions: Floats) -> dict[str, Floats]:
        values = np.repeat(self.problem.space.values(positions), self.conditions, axis=0)
        return dict(zip(self.problem.space.names, values.T, strict=True))

    def scout(self, runs: int = SCOUTING_RUNS) -> Scout:
        """Return one for the burn-in. Its runs do not count as spent."""
        return Scout(Engine(self.engine.options, self.watch.silent()), self.experiment, runs)

    def settings_at(self, position: Floats) -> list[Setting]:
        """Return the values there, in those conditions that a scout looks at."""
        fitted = dict(zip(self.problem.space.names, self.problem.space.values(position).tolist(), strict=True))
        return [{**condition, **fitted} for condition in extreme_settings(self.problem.data.conditions)]

    def experiment_at(self, positions: Floats, burn_in: float) -> Experiment:
        """Return a sweep over some positions, with random streams that no other has."""
        seed = stream_key(self.experiment.seed, self.spent.ensembles)
        self.spent = self.spent._replace(ensembles=self.spent.ensembles + 1)
        self.watch.trajectories = self.spent.trajectories  # which forgets those of an ensemble that failed
        columns = {name: np.tile(levels, len(positions)) for name, levels in self.problem.data.conditions.items()}
        columns |= self._columns(positions)
        return dataclasses.replace(self.experiment, seed=seed, burn_in=burn_in, points=Points(columns, list(columns)))

    def grid_at(self, position: Floats, order: Order, sets: int) -> Grid | None:
        """Return a grid for control variates, if they pay for the runs of each of so many sets."""
        experiment = self.experiment_at(position[None], order.burn_in)
        is_demanded = self.engine.options.variance_reduction != "auto"
        try:
            outlook = Controller(self.engine, experiment).outlook(experiment, Design(), order.runs, is_demanded)
            outlook.require_room(sets * self.probing_variants)
            return outlook.grid
        except RuledOutError:
            return None
        finally:
            self.spent = self.spent._replace(trajectories=self.watch.trajectories)

    def sample(self, sets: Floats, order: Order) -> list[Sample | Exception]:
        """Simulate positions (set, variant, parameter), with one variant or with all the probes in each set.

        A failure stops an ensemble, and with it all its sets. They are then taken in halves, until the culprits stand
        alone. Only those count as spent, because a failure mostly comes early.
        """
        bins = max((sum(histogram.size for histogram in each) for each in order.histograms), default=0)
        sums = _FOLDS * sets[..., 0].size * (math.prod(self.problem.data.shape) + self.conditions * bins)
        if sums <= _MOST_SUMS or len(sets) == 1:
            try:
                return self._sampled_together(sets, order)
            except FAILURES as failure:
                if len(sets) == 1:
                    self.spent = self.spent._replace(trajectories=self.watch.trajectories)
                    return [failure]
        return [result for half in np.array_split(sets, 2) for result in self.sample(half, order)]

    def _sampled_together(self, sets: Floats, order: Order) -> list[Sample | Exception]:
        folding, variants = Folding(math.gcd(order.runs, _FOLDS), order.histograms), self._probes[: sets.shape[1]]
        experiment = self.experiment_at(sets[:, 0], order.burn_in)
        experiment = dataclasses.replace(experiment, folding=folding, trial_limit=order.trial_limit)
        moves = {variant: self._columns(sets[:, index]) for index, variant in enumerate(variants) if index}
        design = dataclasses.replace(self._probing, moves_by_point=moves) if moves else Design()
        plan = self._plan(experiment, design, order)
        ensemble = self.engine.ensemble(plan, order.runs)
        summaries, group = ensemble.grow(self.watch), plan.groups[0]

        run_work = RunWork.of(group, len(plan.variants), len(plan.groups), contrasts=0)
        trials = summaries.tallies[0] / len(plan.groups) / summaries.runs
        work = self.spent.work + summaries.runs * run_work.total(trials, len(group.times), len(experiment.labels))
        backends = tuple(sorted({*self.spent.backends, *ensemble.backends_used}))
        self.spent = Spent(self.spent.ensembles, self.watch.trajectories, float(work), backends)
        return self._samples(summaries.summary, plan, [plan.variants.index(variant) for variant in variants])

    def _plan(self, experiment: Experiment, design: Design, order: Order) -> Plan:
        """The design's contrasts say which variants must be coupled. Each variant is summed by itself."""
        plan = make_plan(experiment, design)
        if order.grid:
            check_feasible(plan)  # before the controls' survey runs it
            with contextlib.suppress(RuledOutError):
                plan = Controller(self.engine, experiment).controlled_plan(experiment, design, order.grid)
        return dataclasses.replace(plan, contrasts=Contrasts.of([]))

    def _samples(self, summary: Summary, plan: Plan, variants: list[int]) -> list[Sample | Exception]:
        def by_set(array: Floats, axis: int = 0) -> Floats:
            """Split an axis of points into the set, which comes first, and the condition, which stays."""
            sets, before, after = plan.round_size // self.conditions, array.shape[:axis], array.shape[axis + 1 :]
            return np.moveaxis(array.reshape(*before, sets, self.conditions, *after), axis, 0)

        fold_runs = summary.runs / summary[HISTOGRAMS].shape[0]
        means = by_set(np.moveaxis(_controlled_sums(summary)[..., variants], -1, 1), axis=2) / fold_runs
        shares = by_set(summary[HISTOGRAMS][:, :, variants].swapaxes(1, 2), axis=2) / fold_runs
        sds = by_set(np.sqrt(summary.nominal.covariance[0, 0]))
        trials, *_, abandoned = by_set(summary[POINT_TALLIES]).max(axis=1).T
        is_defined = np.isfinite(means).all(axis=(1, 2, 3, 4))

        def result(index: int) -> Sample | Exception:
            if abandoned[index]:
                return TrialLimitError(f"A run takes more than {plan.experiment.trial_limit:,.0f} steps.")
            for column in np.flatnonzero(~is_defined[index]):
                return VariantError(f"The observable {self.problem.formulas[column]!r} is undefined in some runs.")
            average = trials[index] / summary.runs / len(plan.groups)
            return Sample(means[index], shares[index], sds[index], average)

        return [result(index) for index in range(len(means))]


@np.errstate(all="ignore")
def _controlled_sums(summary: Summary) -> Floats:
    """Return the folds' sums, with the share of the corrections that leaves the least noise over all variants.

    Unlike an estimate's, the share comes from the same runs. The bias of that falls as 1/runs, far below their noise.
    """
    plain, *controlled = summary[VARIANT_FOLDS]
    if not controlled:
        return np.asarray(plain)
    (of_plain, cross), (_, of_controlled) = summary[VARIANT_MOMENTS].scatter.sum(axis=-1, keepdims=True)
    share = ((of_plain - cross) / (of_plain + of_controlled - 2 * cross)).clip(0, 1)
    return np.asarray(np.where(share > 0, plain + share * (controlled[0] - plain), plain))
