"""How likely some measurements are under given values of the parameters."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from gpu_rfd.arguments import as_mapping, is_number, name_list
from gpu_rfd.diagnosis.surprises import warn_of_surprises
from gpu_rfd.ensemble.progress import OutOfTimeError
from gpu_rfd.errors import RequestError, SimulationError, warn
from gpu_rfd.expressions.tree import names_in
from gpu_rfd.fitting.evaluation import Evaluation, by_runs, by_solving
from gpu_rfd.fitting.problem import Problem
from gpu_rfd.lowering.lower import lower
from gpu_rfd.measurements.data import Data
from gpu_rfd.measurements.units import as_formula, is_a_name
from gpu_rfd.model import Model
from gpu_rfd.options import EnsembleKeywords, Options
from gpu_rfd.questions.documentation import documented
from gpu_rfd.questions.fit import data_of
from gpu_rfd.questions.objectives import leaves_the_method_open, sampled_objective, solved_objective, with_values_before
from gpu_rfd.questions.request import check_model
from gpu_rfd.results.result import VERSIONS, Result
from gpu_rfd.steps.given import Wishes, adjustable_id, asked_steps


@documented
def log_likelihood(
    model: Model,
    data: Any,
    parameters: Mapping[str, float] | Sequence[str] | str | None = None,
    *,
    observables: Mapping[str, str] | Sequence[str] | str | None = None,
    kind: Literal["cells", "means", "series"] | None = None,
    series: str | None = None,
    conditions: Any = None,
    units: Literal["counts", "model"] | None = None,
    burn_in: float | Literal["steady"] = 0,
    before: Mapping[str, float] | None = None,
    gradient: bool = True,
    **options: Unpack[EnsembleKeywords],
) -> Result:
    """Find the log-likelihood of some measurements, and its gradient, with error bars. It is the one that `fit` states.

    Args:
        model: It gives the values of all that is not among the parameters.
        {data}
        parameters: A mapping from names to values, or a list of names that keep the model's values. The gradient is by
            these. By default, all parameters that are not 0.
        {meaning}
        burn_in: "steady" if the cells start from a steady state, or else how long the model runs before time 0.
        before: Values of parameters and species for the burn-in, such as {"dose": 0}.
        gradient: Whether to find the gradient too.

    Keyword Args:
        runs: The fewest runs in each condition, or particles in each series. By default they grow until the standard
            error is 0.05, or for about ten seconds of one core.
        paths: It must be False.
        {options}

    Returns:
        An `xarray.Dataset`, with `log_likelihood` and `log_likelihood_stderr`. Over the parameter it has `value`,
        and the `gradient` for each unit of it, with `gradient_stderr`.

        If no particle can explain an observation of a series, the log-likelihood is minus infinity, and a warning
        names that. With a given number of `runs`, the likelihood itself has no bias, as pseudo-marginal MCMC needs.
    """
    check_model(model)
    keywords: Any = {**options, "burn_in": burn_in, "before": before}
    checked = Options.checked(keywords)
    if checked.paths or checked.checkpoint is not None:
        raise RequestError("A log-likelihood keeps neither paths nor a checkpoint. Leave out paths= and checkpoint=.")
    measured = data_of(model, data, observables, kind, conditions, units, series=series)
    assert isinstance(measured, Data)
    problem, checked = _problem_at(model, measured, parameters), with_values_before(model, checked, measured)
    warn_of_surprises(model, lower(model))
    seed, runs = checked.given_or_new_seed(), checked.runs if "runs" in options else None
    try:
        found = _solved(problem, checked, leaves_the_method_open(options, checked), gradient)
        found = found or by_runs(sampled_objective(problem, checked, seed), runs, gradient)
    except OutOfTimeError:
        raise SimulationError(f"It was not done within max_seconds={checked.max_seconds}. Allow more time.") from None
    for doubt in found.doubts:
        warn(doubt)

    attrs = {"model": model.name, "model_fingerprint": model.fingerprint, "seed": seed, "kind": measured.kind}
    result = Result({"parameter": problem.space.labels}, attrs | found.attributes | VERSIONS)
    result.add((), log_likelihood=found.log_likelihood, log_likelihood_stderr=found.stderr)
    result.add(("parameter",), value=problem.space.given)
    if gradient:
        result.add(("parameter",), gradient=found.gradient, gradient_stderr=found.gradient_stderr)
    return result


def _solved(problem: Problem, options: Options, may_solve: bool, wants_gradient: bool) -> Evaluation | None:
    """Take the master equation where a fit would."""
    if options.method == "master":
        return by_solving(solved_objective(problem, options), wants_gradient)
    if may_solve and problem.is_of_counts:
        with contextlib.suppress(RequestError, SimulationError):  # runs meet any fault of the model again, and say so
            return by_solving(solved_objective(problem, options), wants_gradient)
    return None


def _problem_at(model: Model, data: Data, parameters: Any) -> Problem:
    """Return a problem whose parameters have no bounds, and stand at the values that are asked about."""
    given = as_mapping(parameters)
    if parameters is None:
        steps = asked_steps(model, Wishes(None, None, None, None), automatic=True)
        given = [step.name for step in steps if step.name not in data.conditions]
    values = dict(given) if isinstance(given, Mapping) else {}
    labels = name_list(list(values) if isinstance(given, Mapping) else given, "parameters")
    for label, value in values.items():
        if not (is_number(value) and math.isfinite(value)):
            raise RequestError(f"The value of {label!r} must be a finite number, but got {value!r:.80}.")
    new = {label: float(value) for label, value in values.items() if not is_a_name(model, label)}
    for label in new.keys() - {*names_in(*(as_formula(model, text) for text in data.formulas))}:
        adjustable_id(model, label)  # which says that it is unknown
    model = model.extended(new) if new else model
    model = model.with_values({adjustable_id(model, label): float(value) for label, value in values.items()})
    own = {**model.parameters, **model.species}
    at_0 = {label: (0.0, 1.0) for label in labels if own[adjustable_id(model, label)] == 0}
    return Problem.of(model, data, dict.fromkeys(labels) | at_0)
