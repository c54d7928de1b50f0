"""The gradient at every point of a sweep."""

import dataclasses
import functools
import json
from collections.abc import Sequence

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import RequestError, listing, warn
from gpu_rfd.expressions.tree import names_in
from gpu_rfd.planning.design import NOMINAL, Step
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.plan import Plan
from gpu_rfd.planning.starts import PointError, Starts
from gpu_rfd.questions.derivatives import Derivatives
from gpu_rfd.questions.differentiation import Choosing, Differentiation
from gpu_rfd.results.estimates import Estimates
from gpu_rfd.results.result import Result
from gpu_rfd.steps.anchors import Neighbourhoods, StepTable
from gpu_rfd.steps.automatic import FREE_WORK, Choice, Chooser, Wanted
from gpu_rfd.steps.given import Wishes, absolute_sizes
from gpu_rfd.steps.trust import Trust
from gpu_rfd.summaries.summary import Summary

_FEWEST_PILOTS, _RUNS_FOR_A_PILOT = 32, 20_000
_SHARING_PILOTS = 8  # at most, that share the work which one pilot has for free


class _SweptDerivatives(Derivatives):
    def __init__(self, table: StepTable, variance: bool, choice: Choice | None = None) -> None:
        super().__init__(list(table.steps[0]), 1, variance, choice)
        self.table, (self.design, movable) = table, table.design(variance)
        self.positions[:] = self.central_bias_positions[:] = -1
        self.positions[movable] = np.arange(len(movable))
        self.values, self.sizes = table.values[:, None, None], table.sizes[:, None, None]
        self.divisors = self.sizes

    def estimate(self, summary: Summary, plan: Plan) -> Estimates:
        found, stuck = super().estimate(summary, plan), np.isnan(self.sizes)
        return dataclasses.replace(
            found, value=np.where(stuck, np.nan, found.value), noise=np.where(stuck, np.nan, found.noise)
        )

    def add_steps(self, result: Result) -> None:
        table, names = self.table, [step.name for step in self.steps]
        result.coords["parameter"] = names
        result.add(("parameter",), value=table.values, step=table.sizes, discrete=table.borrowed("unit").astype(bool))
        result.add(("parameter",), reason=table.borrowed("obstacle"))
        kinds = {name: sorted({of_anchor[j].difference for of_anchor in table.steps}) for j, name in enumerate(names)}
        result.attrs["differences"] = json.dumps(kinds)
        if stuck := [name for name, sizes in zip(names, table.sizes.T, strict=True) if np.isnan(sizes).any()]:
            warn(f"At some points {listing(stuck)} cannot be moved, so the derivatives there are NaN; see `reason`.")


class SweptDifferentiation(Differentiation):
    """It is its own chooser, which asks one for each anchor."""

    def answer(self, wishes: Wishes) -> Result:
        assert self.request.experiment.points is not None
        self.wishes, self.points = wishes, self.request.experiment.points
        self._choosers: dict[int, Chooser] = {}
        return super().answer(wishes)

    def _experiment_at(self, point: int) -> Experiment:
        return self.request.experiment.at_point(point)

    def _wanted(self, wishes: Wishes, automatic: bool, point: int = 0) -> Wanted:
        try:
            return super()._wanted(wishes, automatic, point)
        except RequestError as error:
            raise RequestError(f"At point {point}: {error}" if point else str(error)) from None

    def _steps_at(self, point: int, automatic: bool) -> list[Step]:
        return self._wanted(self.wishes, automatic, point).asked

    @functools.cached_property
    def _names(self) -> list[str]:
        return [step.name for step in self._steps_at(0, automatic=True)]

    @functools.cached_property
    def _values(self) -> Floats:
        starts = Starts(self.request.experiment.model, [NOMINAL], 0, self.points)
        parts = ((starts.values(runs), len(runs)) for runs in starts.chunks(self.points.size))
        return np.hstack([[np.broadcast_to(values[name][0], size) for name in self._names] for values, size in parts]).T

    def _table(self, steps: Sequence[Sequence[Step]], nearest: np.ndarray, automatic: bool) -> StepTable:
        """A borrowed step keeps its share of the value. One that a pilot chose may only shrink with it."""
        table = StepTable(steps, nearest, self._values)
        is_absolute = np.isin(
            self._names, list(absolute_sizes(self.request.experiment.model, self.wishes, self._names))
        )
        table.sizes *= np.where(is_absolute, 1, np.minimum(table.ratio, 1) if automatic else table.ratio)
        return table

    def _given(self, wishes: Wishes) -> Derivatives:
        model, anchors, nearest = self.request.experiment.model, [0], np.zeros(self.points.size, np.intp)
        first, amounts, *_ = self._wanted(wishes, automatic=False)
        if any(step.unit for step in first):  # then each distinct set of amounts is rounded by itself
            used = {*names_in(*(amount for kind in amounts for amount in kind))}
            columns = [
                c for name, c in self.points.columns.items() if not used.isdisjoint(model.scope.dependents(name))
            ]
            found = np.unique([nearest, *columns], axis=1, return_index=True, return_inverse=True)
            anchors, nearest = found[1].tolist(), found[2].ravel()
        table = self._table([self._steps_at(point, False) for point in anchors], nearest, automatic=False)
        for point in np.flatnonzero((table.sizes == 0).any(axis=1)):
            self._steps_at(int(point), False)  # which explains why there is no step
        return _SweptDerivatives(table, self.variance)

    def _chooser(self, wanted: Wanted) -> Choosing:
        return self

    def _chosen(self, choice: Choice) -> Derivatives:
        count, nearest = len(self._names), Neighbourhoods(self.points, choice.anchors).nearest
        table = self._table([choice.steps[at : at + count] for at in range(0, len(choice.steps), count)], nearest, True)
        places = np.array(list(self.points.columns.values()))
        is_anchor = (places == places[:, np.take(choice.anchors, nearest)]).all(axis=0)[:, None, None, None]
        unknown = Trust.unknown(choice.trust.bias.shape[1:])
        trust = Trust._make(
            np.where(is_anchor, known[nearest], none) for known, none in zip(choice.trust, unknown, strict=True)
        )
        # A bias is known only where it was measured, but what widens the bars of an anchor does so for its neighbours.
        shared = {
            name: getattr(choice.trust, name)[nearest] for name in ("large", "widest", "likely_bias", "enough", "scale")
        }
        trust = trust._replace(**shared)
        return _SweptDerivatives(table, self.variance, choice._replace(trust=trust))

    def choose(self, runs: int, is_a_guess: bool = False) -> Choice:
        around, choices = Neighbourhoods(self.points), list[Choice]()
        around.spread(max(_FEWEST_PILOTS, self.points.size * runs // _RUNS_FOR_A_PILOT))
        while True:
            choices += [self._chooser_at(point).choose(runs, is_a_guess) for point in around.anchors[len(choices) :]]
            trust = Trust._make(map(np.stack, zip(*(each.trust for each in choices), strict=True)))
            choice = Choice([step for each in choices for step in each.steps], trust, runs, anchors=around.anchors)
            if (point := self._misfit(self._chosen(choice))) is None or not around.distance[point]:
                return choice
            around.add(point)

    def _chooser_at(self, point: int) -> Chooser:
        if point not in self._choosers:
            wanted, aims = self._wanted(self.wishes, True, point), functools.partial(self.aiming.aim, point)
            free_work = FREE_WORK / min(self.points.size, _SHARING_PILOTS)
            self._choosers[point] = Chooser(self.request.engine, self._experiment_at(point), wanted, aims, free_work)
        return self._choosers[point]

    def _misfit(self, chosen: Derivatives) -> int | None:
        """Return a point at which a borrowed step is 0, or goes beyond a limit."""
        if (chosen.sizes == 0).any():
            return int(np.nonzero(chosen.sizes == 0)[0][0])
        try:
            self.request.plan(chosen.design)
        except PointError as error:
            return error.point
        return None

    def retreat(self, choice: Choice, runs: int, failure: Exception) -> None:
        raise failure
