"""The log-likelihood and its gradient at the model's own values, from the objective that a fit would take."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import SimulationError
from gpu_rfd.filtering.collapse import CollapseError
from gpu_rfd.filtering.islands import standard_errors
from gpu_rfd.fitting.measured import MeasuredObjective, log_likelihood_of
from gpu_rfd.fitting.objective import Effort, Value
from gpu_rfd.fitting.optimiser import GROWTH
from gpu_rfd.fitting.quadratic import Quadratic
from gpu_rfd.fitting.sampled import LITTLE_WORK, SampledObjective
from gpu_rfd.fitting.series import SeriesObjective
from gpu_rfd.fitting.solved import POLISHING, SCORING, SCREENING, SolvedObjective

_PRECISE = 0.05  # a standard error of the log-likelihood
_FIRST_RUNS, _MOST_RUNS = 2048, 2**22
_FOLDS = 16


class Evaluation(NamedTuple):
    log_likelihood: float
    stderr: float
    gradient: Floats  # by the parameters themselves. It is NaN if it was not asked for
    gradient_stderr: Floats
    attributes: dict[str, Any]
    doubts: list[str]


def by_solving(objective: SolvedObjective, wants_gradient: bool) -> Evaluation:
    with objective.watch.displayed():
        value = _value(objective, SCORING, _value(objective, SCREENING))
        gradient = np.full(objective.space.size, np.nan)
        if wants_gradient:
            gradient = _quadratic(objective, value, POLISHING, None).gradient
        return _evaluation(objective, value._replace(details=objective.described(value)), gradient, 0 * gradient)


def by_runs(objective: SampledObjective, runs: int | None, wants_gradient: bool) -> Evaluation:
    """Estimate the log-likelihood, and perhaps its gradient, from simulated runs.

    Without a number of `runs`, they grow until the value is precise or that has taken long.
    """
    unknown = np.full(objective.space.size, np.nan)
    if isinstance(objective, SeriesObjective) and not wants_gradient:
        objective.scored = ()
    with objective.watch.displayed():
        try:
            value, effort = _precise_value(objective, runs)
        except CollapseError as collapse:
            return Evaluation(-math.inf, math.nan, unknown, unknown, {}, [str(collapse)])
        gradient, stderr = _gradient(objective, value, effort) if wants_gradient else (unknown, unknown)
        found = _evaluation(objective, value, gradient, stderr)
        if objective.options.method == "leap":  # whose bias is a third more than what half as long leaps change
            objective.sampler.shorten_leaps(2)
            gap = log_likelihood_of(objective.data, _value(objective, effort).details).value - found.log_likelihood
            bias = 4 / 3 * math.sqrt(max(0, gap**2 - 2 * found.stderr**2))
            found = found._replace(stderr=math.hypot(found.stderr, bias))
    return found


def _precise_value(objective: SampledObjective, runs: int | None) -> tuple[Value, Effort]:
    each = objective.value_runs(Effort(1))
    effort = Effort(_FOLDS * math.ceil((runs or _FIRST_RUNS) / each / _FOLDS))
    while True:
        is_last = runs or GROWTH * objective.spent.work > LITTLE_WORK or GROWTH * each * effort.runs > _MOST_RUNS
        try:
            value = _value(objective, effort)
            if is_last or log_likelihood_of(objective.data, value.details).stderr <= _PRECISE:
                return value, effort
        except CollapseError:
            if is_last or each * effort.runs > GROWTH * _FIRST_RUNS:
                raise
        effort = Effort(GROWTH * effort.runs)


def _gradient(objective: SampledObjective, value: Value, effort: Effort) -> tuple[Floats, Floats]:
    """Return that of the loss, with its standard errors. Scores give it where there are any, and otherwise probes do.

    Those are made again at half the distance. A third of what that changes is then the bias that is left.
    """
    folds = value.details.get("folds", np.full((2, 1 + objective.space.size), np.nan))[:, 1:]
    if np.isfinite(folds).all():
        return folds.mean(axis=0), standard_errors(folds)
    first = _quadratic(objective, value, effort, None)  # which shows how far the probes may lie
    wide = _quadratic(objective, value, effort, first)
    objective.probe_factor = 1 / 2
    near = _quadratic(objective, value, effort, first)
    return near.gradient, np.hypot(np.sqrt(np.diag(near.gradient_noise)), (near.gradient - wide.gradient) / 3)


def _value(objective: MeasuredObjective, effort: Effort, near: Value | None = None) -> Value:
    position = objective.space.position(objective.space.given)
    [value] = objective.values(position[None], effort, [near] if near else [])
    if not value:
        raise objective.failure or SimulationError("The model cannot be solved with these values.")
    return value


def _quadratic(objective: MeasuredObjective, value: Value, effort: Effort, earlier: Quadratic | None) -> Quadratic:
    [quadratic] = objective.quadratics([value], effort, [earlier])
    if not quadratic:
        raise objective.failed("There is no gradient, as the model fails right beside these values.")
    return quadratic


def _evaluation(objective: MeasuredObjective, value: Value, gradient: Floats, stderr: Floats) -> Evaluation:
    """The gradient and its errors are those of the loss, by the coordinates."""
    details, found = value.details, log_likelihood_of(objective.data, value.details)
    doubts = [objective.doubt_about_burn_in(value), objective.doubt_about_data(value)]
    if unreached := int(details.get("unreached", 0)):
        doubts.append(f"The model hardly gives {unreached:,} of the cells, so their likelihood is only a guess.")
    factors, attributes = found.per_loss / objective.space.slopes(value.position), objective.attributes(value)
    attributes["runs"] = int(details["runs"])
    return Evaluation(
        found.value, found.stderr, -factors * gradient, factors * stderr, attributes, [*filter(None, doubts)]
    )
