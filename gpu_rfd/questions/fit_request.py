"""The path that the fit of one table takes: problem → objective → search → report."""

import contextlib
import dataclasses
import json
import time
import warnings
from dataclasses import dataclass
from typing import Any

from gpu_rfd.diagnosis.surprises import warn_of_surprises
from gpu_rfd.ensemble.progress import OutOfTimeError
from gpu_rfd.errors import RequestError, RfdWarning, SimulationError, warn
from gpu_rfd.fitting.checkpoint import FitCheckpoint
from gpu_rfd.fitting.descent import Descent
from gpu_rfd.fitting.labelled import result_of
from gpu_rfd.fitting.measured import MeasuredObjective
from gpu_rfd.fitting.optimiser import Optimiser, State, least_budget
from gpu_rfd.fitting.penalties import checked_priors
from gpu_rfd.fitting.problem import Problem
from gpu_rfd.fitting.quantities import derived_formulas, of_formula
from gpu_rfd.fitting.report import Extras, Report
from gpu_rfd.fitting.solved import SolvedObjective
from gpu_rfd.lowering.lower import lower
from gpu_rfd.measurements.data import Data
from gpu_rfd.model import Model
from gpu_rfd.options import Options
from gpu_rfd.questions.assembly import warn_of_means
from gpu_rfd.questions.interrupts import Interrupted, sigterm_interrupts
from gpu_rfd.questions.objectives import sampled_objective, solved_objective, with_values_before
from gpu_rfd.results.result import VERSIONS, Result


@dataclass(frozen=True)
class FitRequest:
    """Holds the arguments of a fit, apart from its data."""

    model: Model
    parameters: Any
    options: Options
    may_solve: bool  # whether the choice of method is ours
    max_trajectories: int | None
    least_runs: int
    derived: Any
    priors: Any
    wants_profiles: bool

    def problem_and_extras(self, data: Data, has_knees: bool = True) -> tuple[Problem, Extras]:
        """Check the arguments against some data."""
        problem = Problem.of(self.model, data, self.parameters, has_knees)
        formulas = derived_formulas(problem, self.derived)
        derived = [of_formula(problem, label, formula) for label, formula in formulas.items()]
        return problem, Extras(checked_priors(problem, self.priors, formulas), derived, self.wants_profiles)

    def deciding(self, problem: Problem, extras: Extras) -> dict[str, Any]:
        """Return all that a checkpoint's search must share with one that goes on from it."""
        request = {"model": self.model.fingerprint, "data": problem.data.digest, "observables": problem.formulas}
        priors = [(each.quantity.label, each.quantity.ends, each.centre, each.sd) for each in extras.priors]
        return request | {
            "parameters": [*problem.bounds.items()],
            "priors": priors or None,
            **self.options.deciding_paths,
        }

    def fitted(self, data: Data) -> Result:
        problem, extras = self.problem_and_extras(data)
        options, checkpoint = with_values_before(self.model, self.options, data), None
        seed = options.given_or_new_seed()
        if options.checkpoint is not None:
            request = self.deciding(problem, extras) | options.deciding_paths
            checkpoint = FitCheckpoint(options.checkpoint, request, options.seed, data.is_of_cells)
            seed = seed if checkpoint.seed is None else checkpoint.seed
            if not checkpoint.has_knees:
                problem, extras = self.problem_and_extras(data, has_knees=False)
        warn_of_surprises(self.model, lower(self.model))
        result = _Fit(self, problem, extras, options, seed, checkpoint).result()
        for finding in result.attrs["findings"].splitlines():
            warn(finding)
        self._warn_of_fitted_model(problem, result)
        return result

    def _warn_of_fitted_model(self, problem: Problem, result: Result) -> None:
        """Give the warnings that `simulate` would, for the estimate in the first condition."""
        model, data = problem.model, problem.data
        is_plain = model.origin.is_ode and not self.options.burn_in
        if (is_plain or model.events) and not data.series:
            values = {name: float(each[0]) for name, each in data.conditions.items() if name in model.scope.definitions}
            values |= zip(problem.space.names, result["estimate"].tolist(), strict=True)
            with warnings.catch_warnings(action="ignore", category=RfdWarning):
                model = model.with_values(values)
            mean, sd, stderr = (result[k].reshape(data.shape)[0] for k in ("expectation", "sd", "expectation_stderr"))
            warn_of_means(model, problem.formulas, data.times, mean, sd, stderr, is_plain)


@dataclass(frozen=True)
class _Fit:
    request: FitRequest
    problem: Problem
    extras: Extras
    options: Options
    seed: int
    checkpoint: FitCheckpoint | None

    def result(self) -> Result:
        options, request, was_solved = self.options, self.request, self.checkpoint and self.checkpoint.is_solved
        if options.method == "master":
            return self._answer(solved_objective(self.problem, options))
        if self.checkpoint and was_solved and not request.may_solve:
            self.checkpoint.refuse_other("method")
        if request.may_solve and was_solved is not False and self.problem.is_of_counts:
            began = time.perf_counter()
            if result := self._solved_if_quick():
                return result
            if options.max_seconds:
                options = dataclasses.replace(options, max_seconds=options.max_seconds + began - time.perf_counter())
        objective = sampled_objective(self.problem, options, self.seed, request.max_trajectories, request.least_runs)
        if objective.most and objective.most < (least := least_budget(objective)):
            raise RequestError(f"max_trajectories={objective.most:,} is too few for this fit. Allow {least:,} or more.")
        return self._answer(objective)

    def _solved_if_quick(self) -> Result | None:
        """Return None if the master equation cannot follow the model, or if its size kept the search from its end."""
        try:
            objective = solved_objective(self.problem, self.options)
            result = self._answer(objective)
        except (RequestError, SimulationError):  # runs meet any fault of the model itself again, and say so
            return None
        is_fenced_in = objective.has_met_too_many_states and not (result["converged"] or result.attrs["partial"])
        return None if is_fenced_in else result

    def _answer(self, objective: MeasuredObjective) -> Result:
        is_solved, checkpoint, watch = isinstance(objective, SolvedObjective), self.checkpoint, objective.watch
        search = (Descent if is_solved else Optimiser)(self.extras.searched(objective), self.seed)
        state = checkpoint.state_for(is_solved) if checkpoint else State()
        try:
            with sigterm_interrupts() if checkpoint else contextlib.nullcontext(), watch.displayed():
                try:
                    while search.can_go_on(state):
                        watch.planned = (not is_solved and self.request.max_trajectories) or search.expected_work(state)
                        state = search.advanced(state)
                        if checkpoint and checkpoint.is_due:
                            checkpoint.save(state, self.seed)
                finally:
                    if checkpoint and state.candidates:
                        checkpoint.save(state, self.seed)
                return self._reported(objective, state)
        except OutOfTimeError:
            if not state.candidates:
                raise SimulationError(
                    f"The fit had no start within max_seconds={self.request.options.max_seconds}. Allow more time."
                ) from None
        except KeyboardInterrupt as interrupt:
            partial = self._reported(objective, state._replace(outcome="")) if state.candidates else None
            raise Interrupted.by(interrupt, partial) from None
        return self._reported(objective, state._replace(outcome=""))

    def _reported(self, objective: MeasuredObjective, state: State) -> Result:
        model, data, objective.spent = self.request.model, self.problem.data, state.spent
        shared = {name: value for name, value in (self.options.before or {}).items() if name not in data.before}
        attrs = {
            "model": model.name,
            "model_fingerprint": model.fingerprint,
            "seed": self.seed,
            "precision": self.options.precision,
            **({"before": json.dumps(shared)} if shared else {}),
            "reading": data.account,
            "partial": int(not state.outcome),
            **VERSIONS,
        }
        return result_of(Report(objective, state, self.extras), attrs)
