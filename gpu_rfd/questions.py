"""The questions that can be asked of a model. Each is a design, and a way to label its estimates."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd import design
from gpu_rfd.errors import RequestError, listing, warn
from gpu_rfd.estimates import Estimates, Tolerance, estimates, scaled, variance_sensitivity
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords, is_number, one_of, positive_number, whole_number
from gpu_rfd.result import Result
from gpu_rfd.statistics import Summary
from gpu_rfd.steps import DEFAULT_STEP, Step, StepSizes, check_adjustable, choose_steps
from gpu_rfd.study import Study, check_model

_DEFAULT_MAX_RUNS = 1_000_000
_COARSE = 0.05  # the share of an estimate from which its bias is worth a warning


def simulate(model: Model, times: ArrayLike, **options: Unpack[Keywords]) -> Result:
    """The `expectation` and `sd` of each observable at each time. Runs start at time 0.

    With `paths=True`, also `paths` over (run, time, observable). `docs/api.md` lists the options.
    """
    return Study(model, times, design.Design(), options).run(lambda summary, result: None)


def sensitivity(
    model: Model,
    times: ArrayLike,
    parameters: str | Sequence[str] | None = None,
    *,
    difference: str = "central",
    step: StepSizes = DEFAULT_STEP,
    absolute_step: StepSizes | None = None,
    variance: bool = False,
    rtol: float | None = None,
    atol: float | None = None,
    max_runs: int | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """The derivative of each observable's expectation by each parameter: `sensitivity` and `stderr`.

    `parameters` defaults to all of them, and may name species to vary their initial counts. `step`
    is relative, and `absolute_step` is in the parameter's own units. With `rtol` or `atol`, runs are
    added until the 95% intervals are that tight. `docs/api.md` lists the options and the other variables.
    """
    check_model(model)
    one_of(difference, list(design.DIFFERENCES), "difference")
    steps = choose_steps(model, parameters, step, absolute_step)
    tolerance = _tolerance(rtol, atol, max_runs, steps)
    if tolerance:
        options["runs"] = min(whole_number(options.get("runs", 1000), "runs"), tolerance.max_runs)
    study = Study(model, times, design.gradient(steps, difference), options, spreads=bool(variance))
    stride = 2 if difference == "richardson" else 1
    dims = ("time", "observable", "parameter")

    def describe(summary: Summary, result: Result) -> None:
        everything = estimates(summary, study.experiment)
        found = everything.every(stride)
        _add(result, dims, "sensitivity", found)
        _add_steps(result, steps)
        result.attrs["difference"] = difference
        elasticity, error = scaled(summary, stride, found.stderr, result["value"])
        result.add(dims, scaled=elasticity, scaled_stderr=error)
        if variance:
            slope, error = variance_sensitivity(summary, stride)
            result.add(dims, variance_sensitivity=slope, variance_stderr=error)
        if difference == "richardson":
            _add_bias(result, found, everything.every(stride, first=1))
        if tolerance:
            _add_convergence(result, tolerance, summary, found)

    def next_goal(summary: Summary) -> int:
        return tolerance.next_goal(summary, estimates(summary, study.experiment).every(stride)) if tolerance else 0

    return study.run(describe, next_goal, tolerance.max_runs) if tolerance else study.run(describe)


def hessian(
    model: Model,
    times: ArrayLike,
    parameters: str | Sequence[str] | None = None,
    *,
    step: StepSizes = DEFAULT_STEP,
    absolute_step: StepSizes | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """Second derivatives, as `hessian` and `stderr` over (time, observable, parameter, parameter2)."""
    check_model(model)
    steps = choose_steps(model, parameters, step, absolute_step)
    study = Study(model, times, design.second_derivatives(steps), options)
    rows, columns = np.triu_indices(len(steps))
    position = np.zeros((len(steps), len(steps)), dtype=int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))

    def describe(summary: Summary, result: Result) -> None:
        found = Estimates._make(array[..., position] for array in estimates(summary, study.experiment))
        _add(result, ("time", "observable", "parameter", "parameter2"), "hessian", found)
        _add_steps(result, steps)
        result.coords["parameter2"] = result.coords["parameter"]

    return study.run(describe)


def compare(
    model: Model, times: ArrayLike, scenarios: Mapping[str, Mapping[str, float]], **options: Unpack[Keywords]
) -> Result:
    """Each scenario's coupled `difference` from the nominal process, and its `stderr`.

    A scenario gives new values to any parameters and initial counts at once.
    """
    check_model(model)
    if not (isinstance(scenarios, Mapping) and scenarios and all(isinstance(s, Mapping) for s in scenarios.values())):
        raise RequestError(f"scenarios must be like {{'knock-down': {{'c1': 50}}}}, but got {scenarios!r}.")
    variants = [_scenario(model, str(label), changes) for label, changes in scenarios.items()]
    study = Study(model, times, design.differences_from_nominal(variants), options)

    def describe(summary: Summary, result: Result) -> None:
        _add(result, ("time", "observable", "scenario"), "difference", estimates(summary, study.experiment))
        result.coords["scenario"] = [variant.label for variant in variants]
        result.attrs["scenarios"] = json.dumps({variant.label: dict(variant.values) for variant in variants})

    return study.run(describe)


def _scenario(model: Model, label: str, changes: Mapping[str, float]) -> design.Variant:
    if label == design.NOMINAL.label:
        raise RequestError("The name 'nominal' is kept for the unchanged model. Give the scenario another.")
    for name, value in changes.items():
        check_adjustable(model, name)
        if not (is_number(value) and math.isfinite(value)) or (name in model.counted and value != int(value)):
            kind = "a whole number of molecules" if name in model.counted else "a finite number"
            raise RequestError(f"In the scenario {label!r}, {name!r} must be {kind}, but got {value!r}.")
    return design.Variant(label, tuple((name, float(value)) for name, value in changes.items()))


def _tolerance(rtol: float | None, atol: float | None, max_runs: int | None, steps: list[Step]) -> Tolerance | None:
    if rtol is None and atol is None:
        if max_runs is not None:
            raise RequestError("max_runs limits a search for precision. Give rtol or atol too, or use runs=.")
        return None
    return Tolerance(
        0.0 if rtol is None or (rtol == 0 and atol) else positive_number(rtol, "rtol"),
        None if atol is None else 0.0 if atol == 0 and rtol else positive_number(atol, "atol"),
        _DEFAULT_MAX_RUNS if max_runs is None else whole_number(max_runs, "max_runs"),
        np.array([abs(step.nominal) or step.size for step in steps]),
    )


def _add(result: Result, dims: tuple[str, ...], name: str, found: Estimates) -> None:
    result.add(dims, **{name: found.value}, stderr=found.stderr, unresolved=found.unresolved, differed=found.differed)


def _add_steps(result: Result, steps: list[Step]) -> None:
    result.coords["parameter"] = [step.name for step in steps]
    result.add(("parameter",), value=[step.nominal for step in steps], step=[step.size for step in steps])
    result.attrs["absolute_step"] = json.dumps({step.name: step.size for step in steps})


def _add_bias(result: Result, found: Estimates, bias: Estimates) -> None:
    result.add(("time", "observable", "parameter"), bias=bias.value, bias_stderr=bias.stderr)
    # Four standard errors, because a large table has many chances to show a bias that is not there.
    coarse = (np.abs(bias.value) - 4 * bias.stderr > _COARSE * np.abs(found.value)) & ~bias.unresolved
    if names := [name for p, name in enumerate(result.coords["parameter"]) if coarse[..., p].any()]:
        warn(
            f"The step is too coarse for {listing(names)}: the central difference is biased by more than "
            f"{_COARSE:.0%}, so the extrapolation may be off too. Take a smaller step."
        )


def _add_convergence(result: Result, tolerance: Tolerance, summary: Summary, found: Estimates) -> None:
    loose = tolerance.excess(summary, found) > 1
    converged = ~loose & ~found.unresolved & np.isfinite(found.stderr)
    result.add(("time", "observable", "parameter"), converged=converged)
    result.attrs |= {"rtol": tolerance.rtol, "max_runs": tolerance.max_runs}
    result.attrs |= {} if tolerance.atol is None else {"atol": tolerance.atol}
    if loose.any():
        warn(
            f"After {summary.runs:,} runs, {loose.sum():,} of {loose.size:,} entries are not yet as precise as asked; "
            "see `converged`. Raise max_runs or max_seconds, or loosen rtol or atol."
        )
