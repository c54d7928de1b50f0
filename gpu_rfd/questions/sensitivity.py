"""First derivatives by the parameters."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.errors import listing, warn
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords
from gpu_rfd.planning.plan import Plan
from gpu_rfd.questions.choice import Choice, Demand
from gpu_rfd.questions.derivatives import Derivatives
from gpu_rfd.questions.differentiation import Differentiation
from gpu_rfd.questions.documentation import documented
from gpu_rfd.questions.request import Request
from gpu_rfd.questions.tolerance import Search, Tolerance
from gpu_rfd.questions.ways import by_either_way
from gpu_rfd.results.estimates import Estimates
from gpu_rfd.results.estimating import estimates, scaled, variance_estimates
from gpu_rfd.results.result import Result
from gpu_rfd.steps.given import Differences, RelativeSteps, StepSizes, Wishes
from gpu_rfd.summaries.statistics import SPREADS
from gpu_rfd.summaries.summary import Summary

_DIMS = ("time", "observable", "parameter")
_COARSE = 0.05  # the share of an estimate from which its bias is worth a warning


@documented
def sensitivity(
    model: Model,
    times: ArrayLike,
    parameters: str | Sequence[str] | None = None,
    *,
    difference: Differences = None,
    step: RelativeSteps = None,
    absolute_step: StepSizes | None = None,
    variance: bool = False,
    rtol: float | None = None,
    atol: float | None = None,
    max_runs: int | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """Find how much the mean of each observable changes with each parameter, with error bars.

    Args:
        {model_and_times}
        parameters: The names of those to vary. A species' name stands for its initial count. By default, all parameters
            that are not 0.
        {steps}
        variance: Whether to give the derivative of the variance too, in `variance_sensitivity` and `variance_stderr`.
        {tolerance}

    Keyword Args:
        {observing}
        {options}

    Returns:
        An `xarray.Dataset`, with `sensitivity` over (time, observable, parameter). That is the change of the mean for
        each unit of the parameter, through every rate, initial amount and definition that uses it. `scaled`, with
        `scaled_stderr`, is the change in % for a change of the parameter by 1%, and NaN where the mean is 0.

        {errors}

        {bias}
        With `difference="richardson"`, `bias` is that of the plain central difference.

        {of_steps}

        {means}

        With `paths=True`, `paths` is over (run, variant, time, observable). A variant is one of the parameter sets that
        are simulated: "nominal", "k+", "k-", or "k++" for a double step. If there are many, they are split into groups,
        and only those of one group are coupled. One that several groups need recurs, as in "nominal (2)".
    """
    wishes, tolerance = Wishes(parameters, step, absolute_step, difference), Tolerance.checked(rtol, atol, max_runs)
    demand = Demand(wishes.count_in(model), tolerance)

    def by_runs(choice: Choice | None) -> Result:
        request = Request(model, times, options, demand=demand, choice=choice)
        return Differentiation(request, 1, describe_gradient, bool(variance), tolerance).answer(wishes)

    return by_either_way(
        model, times, options, demand, lambda solved: solved.sensitivity(wishes, bool(variance)), by_runs
    )


def describe_gradient(chosen: Derivatives, search: Search | None, summary: Summary, plan: Plan, result: Result) -> None:
    found = chosen.estimate(summary, plan)
    found.add_to(result, _DIMS, "sensitivity")
    chosen.add_steps(result)
    elasticity, error = scaled(summary, plan, found, chosen.positions, chosen.values)
    result.add(_DIMS, scaled=elasticity, scaled_stderr=error)
    if SPREADS in summary:
        slopes = variance_estimates(summary, plan).at(chosen.positions)
        result.add(_DIMS, variance_sensitivity=slopes.value, variance_stderr=slopes.stderr)
    if (chosen.central_bias_positions >= 0).any():
        _add_central_bias(result, found, estimates(summary, plan).at(chosen.central_bias_positions))
    if search:
        search.add_verdict(summary, plan, result)
    else:
        chosen.warn_of_rare_differences(found, plan, summary.runs)
    chosen.warn_of_bias(found, summary.runs)
    found.add_bias_to(result, _DIMS)


def _add_central_bias(result: Result, found: Estimates, bias: Estimates) -> None:
    result.add(_DIMS, bias=bias.value, bias_stderr=bias.stderr)
    # Four standard errors, because a large table has many chances to show a bias that is not there.
    coarse = (np.abs(bias.value) - 4 * bias.stderr > _COARSE * np.abs(found.value)) & ~bias.unresolved
    if names := [name for p, name in enumerate(result.coords["parameter"]) if coarse[..., p].any()]:
        warn(
            f"The step is too coarse for {listing(names)}: the central difference is biased by more than "
            f"{_COARSE:.0%}, so the extrapolation may be off too. Take a smaller step."
        )
