"""An objective whose values are exact, as they come from the master equation."""

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_rfd import limits
from gpu_rfd.arrays import Floats, Positions
from gpu_rfd.ensemble.progress import CountingWatch
from gpu_rfd.errors import FAILURES, TooManyStatesError, VariantError
from gpu_rfd.fitting.differences import SecondDifferences, forward_probes, from_first_differences
from gpu_rfd.fitting.exact_terms import ROUGH, CellTerms, Loss, MeanTerms
from gpu_rfd.fitting.measured import MeasuredObjective
from gpu_rfd.fitting.objective import Effort, Value
from gpu_rfd.fitting.predictions import chi_square_of
from gpu_rfd.fitting.problem import Problem
from gpu_rfd.fitting.quadratic import Quadratic
from gpu_rfd.master.generator import LEAST_NEGLIGIBLE, Accuracy
from gpu_rfd.master.readings import Observed
from gpu_rfd.master.solver import Solver
from gpu_rfd.master.system import System
from gpu_rfd.model.scope import Values
from gpu_rfd.options import Options
from gpu_rfd.planning.experiment import as_simulated, variant_values
from gpu_rfd.steady.solved import doubt_about

# The efforts. Only the last finds the curvature from second differences.
SCREENING, DESCENDING, SCORING, POLISHING = Effort(0, True), Effort(1, True), Effort(2), Effort(3)

_MOST_TRIES = {False: 7, True: 3}  # of a step in ever wider boxes, by whether it is rough
_HELD = 0.1  # of the probability, that a start may lose and still count as held by its box
_SMALL = 2**18  # numbers in the matrices of the positions that share a solution
_STRICTER = 0.1  # than the last position needed, is the accuracy with which the next is first tried
_HOPELESS = 10  # units of log-likelihood, by which a step must be worse not to be solved more closely


class SolvedObjective(MeasuredObjective):
    """Among the details of a value are the `reach` of its box, and the probability that was `negligible` for it.

    A small steady state takes less time to solve than to set up. So all positions and probes share a solution.
    Over time they do not, as all would have to take the steps that any of them needs.
    """

    watch: CountingWatch
    negligible = 1e-6
    advice = "Allow more time, or narrow the bounds."

    def __init__(self, problem: Problem, options: Options, most_numbers: float = limits.MASTER_NUMBERS) -> None:
        super().__init__(problem, options)
        data, self.model = problem.data, as_simulated(problem.model, options)
        system = System.of(self.model, problem.formulas, frozenset(data.conditions))
        self.watch = CountingWatch(options, "solutions")
        self.solver = Solver(system, data.times, options.burn_in, most_numbers, self.watch.tick)
        self.terms = CellTerms(data, self.solver) if data.is_of_cells else MeanTerms(data, self.solver)
        self._conditions = [{name: its[k] for name, its in data.conditions.items()} for k in range(data.shape[0])]
        self.has_met_too_many_states = False

    def cost(self, effort: Effort) -> tuple[int, int]:
        return 0, 0

    @property
    def left(self) -> float:
        return math.inf

    def _start_values(self, positions: Floats) -> Values:
        settings = [dict(zip(self.space.names, row, strict=True)) for row in self.space.values(positions).tolist()]
        variants = [condition | setting for setting in settings for condition in self._conditions]
        return variant_values(self.model, variants, [""] * len(variants))

    def _observed(self, positions: Floats, accuracy: Accuracy, reach: Any) -> Observed:
        values, solver = self._start_values(positions), self.solver
        self.spent = self.spent._replace(ensembles=self.spent.ensembles + 1)
        self.watch.count(self.spent.ensembles)
        solution = solver.in_box(values, accuracy, reach)
        return Observed(solver.system, self.data.times, solution, values, accuracy.negligible)

    def _accuracy(self, effort: Effort, negligible: Any) -> Accuracy:
        negligible = max(float(negligible), LEAST_NEGLIGIBLE)
        return ROUGH if effort.is_rough else self.terms.accuracy._replace(negligible=negligible)

    def _terms(self, observed: Observed, effort: Effort) -> Floats:
        if not np.isfinite(terms := self.terms.of(observed, effort.is_rough)).all():
            raise VariantError("An observable is undefined in some states.")
        return terms

    def values(self, positions: Floats, effort: Effort, near: Sequence[Value] = ()) -> list[Value | None]:
        self.failure = None
        if not near:
            return self._screened(positions)
        largest = max(value.details["numbers"] for value in near) * self.data.shape[0]
        is_small = not self.solver.is_integrated and int(largest) * len(near) * (1 + self.space.size) <= _SMALL
        if is_small:
            with contextlib.suppress(*FAILURES):  # the culprit is found when it stands alone
                return self._together(positions, effort, near, is_small)
        found = list[Value | None]()
        for position, before in zip(positions, near, strict=True):
            try:
                found += self._together(position[None], effort, [before], is_small=False)
            except FAILURES as failure:
                self.failure = failure
                self.has_met_too_many_states |= isinstance(failure, TooManyStatesError)
                found.append(None)
        return found

    def _together(self, positions: Floats, effort: Effort, near: Sequence[Value], is_small: bool) -> list[Value | None]:
        """Return the values of some positions from one solution, with None for those that are given up.

        For those that need it and are not hopeless, it is repeated in a wider box, or more accurately.
        """
        has_probes = is_small and not effort.is_check
        sets = forward_probes(positions, self.space) if has_probes else positions[:, None]
        accuracy = self._accuracy(effort, _STRICTER * min(value.details["needed"] for value in near))
        reach = np.max([value.details["next_reach"] for value in near], axis=0)
        found, pending = list[Value | None]([None] * len(near)), list(range(len(near)))
        for tries in itertools.count(1):
            observed = self._observed(sets[pending].reshape(-1, self.space.size), accuracy, reach)
            terms = self._terms(observed, effort).reshape(len(pending), sets.shape[1], -1)
            losts = observed.solution.lost.max(axis=0).reshape(len(pending), -1).max(axis=1).tolist()
            tolerated = self.terms.roughly_tolerated if effort.is_rough else accuracy.negligible
            shared, unfinished = self._details(observed, tolerated), dict[int, float]()
            for index, its_terms, lost in zip(pending, terms, losts, strict=True):
                loss = self.terms.loss(its_terms[0], lost, accuracy)
                if lost <= tolerated and (effort.is_rough or accuracy.negligible <= loss.needed):
                    slopes = from_first_differences(self.terms, its_terms, sets[index]) if has_probes else ()
                    own = dict(zip(("own_gradient", "own_curvature"), slopes, strict=False))
                    found[index] = self._value(positions[index], effort, loss, shared | own)
                elif not self._is_hopeless(loss, effort, near[index]):
                    unfinished[index] = accuracy.negligible if lost > tolerated else _STRICTER * loss.needed
            may_give_up = near[0].details["effort"] == effort.runs or (effort.is_rough and any(found))
            if not (pending := list(unfinished)) or (may_give_up and tries >= _MOST_TRIES[effort.is_rough]):
                break
            reach = observed.solution.widened(tolerated) if max(losts) > tolerated else reach
            accuracy = self._accuracy(effort, max(min(unfinished.values()), accuracy.negligible**2))
        return found

    def _is_hopeless(self, loss: Loss, effort: Effort, near: Value) -> bool:
        if near.details["effort"] != effort.runs:
            return False
        return bool(loss.at_best > near.details["own_loss"] + _HOPELESS * self.unit(near))

    def _details(self, observed: Observed, tolerated: float) -> dict[str, Any]:
        solution = observed.solution
        details = {"reach": solution.reach, "negligible": observed.negligible, "numbers": solution.numbers}
        return details | {"next_reach": self.solver.narrowed(observed.values, solution, tolerated)}

    def _value(self, position: Floats, effort: Effort, loss: Loss, details: Mapping[str, Any]) -> Value:
        needed = self.terms.accuracy.negligible if effort.is_rough else loss.needed
        details = {**loss.details, **details, "effort": effort.runs, "needed": needed, "own_loss": loss.loss}
        return Value(position, loss.loss, loss.stderr, {name: np.asarray(each) for name, each in details.items()})

    def _screened(self, positions: Floats) -> list[Value | None]:
        """All starts get one box. It holds the data, and is widened until it holds a third of the starts too.

        The others are left out.
        """
        reach = self._reach_of_data()
        while True:
            found = self._in_one_box(positions, reach)
            lost = np.array([each.details["lost"] for each in found if each])  # (start, side, species)
            if not lost.size or 3 * (lost.sum(axis=(1, 2)) < _HELD).sum() >= len(lost):
                return [each if each and each.details["lost"].sum() < _HELD else None for each in found]
            shares = (lost >= lost.max(axis=(1, 2), keepdims=True) / 10).mean(axis=0)  # of the starts that a wall stops
            reach = reach + 2 * (shares >= shares.max() / 2)

    def _reach_of_data(self) -> Positions:
        system, values = self.solver.system, self.model.scope.initial_values([{}])
        counts = np.array([[values[name][0] for name in system.species]] * 2)
        for formula, column in zip(system.observables, self.data.values.T, strict=True):
            if formula.op == "symbol" and formula.value in system.species:
                counts[:, system.species.index(formula.value)] = max(np.nanmin(column), 0), np.nanmax(column)
        return self.solver.reach_for(values, counts) + 1

    def _in_one_box(self, positions: Floats, reach: Positions) -> list[Value | None]:
        """The first start shows how many may share a solution. After a failure, each stands alone."""
        found, size, conditions = list[Value | None](), 1, self.data.shape[0]
        while len(some := positions[len(found) : len(found) + size]):
            try:
                observed = self._observed(some, ROUGH, reach)
                losses = self.terms.losses(self._terms(observed, SCREENING))
            except FAILURES as failure:
                if isinstance(failure, TooManyStatesError) and size == 1:
                    raise
                found += [None] * (size == 1)
                self.failure, size = failure, 1
                continue
            numbers = observed.solution.numbers
            lost = observed.solution.lost_by_wall().reshape(*reach.shape, len(some), conditions).max(axis=-1)
            box = {"reach": reach, "next_reach": reach, "numbers": numbers}
            details = box | {"effort": 0, "needed": 1, "negligible": 1}
            arrays = {name: np.asarray(each) for name, each in details.items()}
            found += [Value(some[k], losses[k], 0, arrays | {"lost": lost[..., k]}) for k in range(len(some))]
            size = 1 if self.solver.is_integrated or self.failure else max(1, _SMALL // (numbers * conditions))
        return found

    def quadratics(
        self, values: Sequence[Value], effort: Effort, earlier: Sequence[Quadratic | None]
    ) -> list[Quadratic | None]:
        self.failure, found = None, list[Quadratic | None]()
        for value, before in zip(values, earlier, strict=True):
            try:
                gradient, curvature = self._gradient_and_curvature(value, effort, before)
                found.append(Quadratic(gradient, curvature, *np.zeros((2, *curvature.shape))))
            except FAILURES as failure:
                self.failure = failure
                found.append(None)
        return found

    def _gradient_and_curvature(self, value: Value, effort: Effort, earlier: Quadratic | None) -> tuple[Floats, Floats]:
        details, accuracy = value.details, self._accuracy(effort, value.details["negligible"])
        if effort == POLISHING and earlier and not self.space.units.any():
            with contextlib.suppress(TooManyStatesError, VariantError):  # so many variants may be too large, or invalid
                stencil = SecondDifferences(value.position, earlier.curvature / self.unit(value), self.space)
                terms = self._terms(self._observed(stencil.positions, accuracy, details["reach"]), effort)
                return stencil.gradient_and_curvature(self.terms.losses(terms))
        if "own_gradient" in details:
            return details["own_gradient"], details["own_curvature"]
        try:
            [probes] = forward_probes(value.position[None], self.space)
            terms = self._terms(self._observed(probes, accuracy, details["reach"]), effort)
        except VariantError:  # as when a probability starts at 1
            [probes] = forward_probes(value.position[None], self.space, side=-1)
            terms = self._terms(self._observed(probes, accuracy, details["reach"]), effort)
        return from_first_differences(self.terms, terms, probes)

    def described(self, value: Value) -> Mapping[str, Floats]:
        """This is done even if the time is up, since a result needs it."""
        details, columns, unknown = value.details, range(self.data.shape[2]), np.array(np.nan)
        accuracy = self._accuracy(SCORING if details["effort"] >= SCORING.runs else DESCENDING, details["negligible"])
        with self.watch.suspended():
            observed = self._observed(value.position[None], accuracy, details["reach"])
        mean, variance, *_ = np.transpose([observed.moments(column) for column in columns], (1, 3, 2, 0))
        error = 10 * (accuracy.relative * self.solver.is_integrated + observed.solution.lost.max())
        found = {
            "mean": mean,
            "sd": np.sqrt(variance),
            "mean_stderr": error * (np.abs(mean) + np.sqrt(variance)),
            "runs": np.zeros(()),
        }
        found["states"] = np.array(observed.solution.projection.size)
        if self.data.is_of_cells:
            by_column = [observed.in_bins(column, self.display_bins.edges[column]) for column in columns]
            found["probability"] = np.transpose(by_column, (3, 1, 0, 2)).clip(0)
            found["chi_square"], found["terms"] = chi_square_of(self.display_bins, found["probability"])
        return {**dict.fromkeys(("reported", "reported_stderr", "chi_square", "terms"), unknown), **details, **found}

    def attributes(self, value: Value) -> dict[str, Any]:
        attrs = {"method": "master", "burn_in": self.options.burn_in, "backend": "cpu"}
        return attrs | {"states": int(value.details["states"]), "variance_reduction": "off: there are no runs"}

    def profiling(self, last: Effort, best: Value) -> tuple[Effort, Effort]:
        return SCORING, SCORING

    def doubt_about_burn_in(self, value: Value) -> str:
        return doubt_about(self.solver, self._start_values(value.position[None]))
