"""How far whole scenarios move the expectations."""

import json
import math
from collections.abc import Mapping
from typing import Unpack

from numpy.typing import ArrayLike

from gpu_rfd.arguments import as_mapping, is_number
from gpu_rfd.errors import RequestError
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords
from gpu_rfd.planning import design
from gpu_rfd.planning.plan import Plan
from gpu_rfd.questions.choice import Demand
from gpu_rfd.questions.documentation import documented
from gpu_rfd.questions.request import Request, check_model
from gpu_rfd.questions.tolerance import Search, Tolerance
from gpu_rfd.results.estimates import Estimates
from gpu_rfd.results.estimating import estimates
from gpu_rfd.results.result import Result
from gpu_rfd.results.zeros import with_proven_zeros
from gpu_rfd.steps.given import adjustable_id
from gpu_rfd.summaries.summary import Summary


@documented
def compare(
    model: Model,
    times: ArrayLike,
    scenarios: Mapping[str, Mapping[str, float]],
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_runs: int | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """Find how far each of some scenarios, such as a knock-down or a treatment, moves the means.

    Args:
        {model_and_times}
        scenarios: For each label, new values of any parameters and initial counts, as in {"knock-down": {"k": 5}}.
        {tolerance}

    Keyword Args:
        {observing}
        {options}

    Returns:
        An `xarray.Dataset`, with `difference` from the unchanged model over (time, observable, scenario).

        {errors}

        {means}

        With leaps, `bias`, `bias_stderr`, `leap_bias` and `biased` are as in `sensitivity`.
    """
    check_model(model)
    if isinstance(scenarios := as_mapping(scenarios), Mapping):
        scenarios = {label: as_mapping(changes) for label, changes in scenarios.items()}
    if not (isinstance(scenarios, Mapping) and scenarios and all(isinstance(s, Mapping) for s in scenarios.values())):
        raise RequestError(f"scenarios must be like {{'knock-down': {{'c1': 50}}}}, but got {scenarios!r}.")
    variants = [_scenario(model, str(label), changes) for label, changes in scenarios.items()]
    tolerance = Tolerance.checked(rtol, atol, max_runs)
    settings, demand = [dict(variant.values) for variant in variants], Demand((len(variants) + 1) // 2, tolerance)
    request = Request(model, times, options, scenarios=settings, demand=demand)

    def differences(summary: Summary, plan: Plan) -> Estimates:
        return with_proven_zeros(estimates(summary, plan), plan, [[list(dict(each.values))] for each in variants])

    search = tolerance and Search(tolerance, differences, tolerance.max_runs)

    def describe(summary: Summary, plan: Plan, result: Result) -> None:
        found, dims = differences(summary, plan), ("time", "observable", "scenario")
        found.add_to(result, dims, "difference")
        found.add_bias_to(result, dims)
        result.coords["scenario"] = [variant.label for variant in variants]
        result.attrs["scenarios"] = json.dumps({variant.label: dict(variant.values) for variant in variants})
        if search:
            search.add_verdict(summary, plan, result)

    return request.ask(design.differences_from_nominal(variants), describe, search)


def _scenario(model: Model, label: str, changes: Mapping[str, float]) -> design.Variant:
    if label == design.NOMINAL.label:
        raise RequestError("The name 'nominal' is kept for the unchanged model. Give the scenario another.")
    for name, value in changes.items():
        name = adjustable_id(model, name)
        if not (is_number(value) and math.isfinite(value)) or (name in model.counted and value != int(value)):
            kind = "a whole number of molecules" if name in model.counted else "a finite number"
            raise RequestError(f"In the scenario {label!r}, {name!r} must be {kind}, but got {value!r}.")
    return design.Variant(label, tuple((model.id_of(name), float(value)) for name, value in changes.items()))
