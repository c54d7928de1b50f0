"""First derivatives by the parameters."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.arguments import one_of, whole_number
from gpu_rfd.ensemble.moments import Summary
from gpu_rfd.errors import listing, warn
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords
from gpu_rfd.planning import design
from gpu_rfd.questions.request import Request, check_model
from gpu_rfd.questions.steps import DEFAULT_STEP, StepSizes, add_steps, choose_steps
from gpu_rfd.questions.tolerance import add_convergence, checked_tolerance
from gpu_rfd.results.estimates import Estimates, estimates, scaled, variance_sensitivity
from gpu_rfd.results.result import Result

_COARSE = 0.05  # the share of an estimate from which its bias is worth a warning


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
    stride = 2 if difference == "richardson" else 1
    tolerance = checked_tolerance(rtol, atol, max_runs, steps, stride)
    if tolerance:
        options["runs"] = min(whole_number(options.get("runs", 1000), "runs"), tolerance.max_runs)
    request = Request(model, times, design.gradient(steps, difference, bool(variance)), options)
    dims = ("time", "observable", "parameter")

    def describe(summary: Summary, result: Result) -> None:
        everything = estimates(summary, request.plan)
        found = everything.every(stride)
        found.add_to(result, dims, "sensitivity")
        add_steps(result, steps)
        result.attrs["difference"] = difference
        elasticity, error = scaled(summary, stride, found.stderr, result["value"])
        result.add(dims, scaled=elasticity, scaled_stderr=error)
        if variance:
            slope, error = variance_sensitivity(summary, stride)
            result.add(dims, variance_sensitivity=slope, variance_stderr=error)
        if difference == "richardson":
            _add_bias(result, found, everything.every(stride, first=1))
        if tolerance:
            add_convergence(result, tolerance, summary, found)

    return request.answer(describe, tolerance)


def _add_bias(result: Result, found: Estimates, bias: Estimates) -> None:
    result.add(("time", "observable", "parameter"), bias=bias.value, bias_stderr=bias.stderr)
    # Four standard errors, because a large table has many chances to show a bias that is not there.
    coarse = (np.abs(bias.value) - 4 * bias.stderr > _COARSE * np.abs(found.value)) & ~bias.unresolved
    if names := [name for p, name in enumerate(result.coords["parameter"]) if coarse[..., p].any()]:
        warn(
            f"The step is too coarse for {listing(names)}: the central difference is biased by more than "
            f"{_COARSE:.0%}, so the extrapolation may be off too. Take a smaller step."
        )
