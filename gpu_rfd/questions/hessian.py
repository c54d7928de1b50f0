"""Second derivatives by the parameters."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.model import Model
from gpu_rfd.options import Keywords
from gpu_rfd.planning.plan import Plan
from gpu_rfd.questions.choice import Demand
from gpu_rfd.questions.derivatives import Derivatives
from gpu_rfd.questions.differentiation import Differentiation
from gpu_rfd.questions.documentation import documented
from gpu_rfd.questions.request import Request
from gpu_rfd.questions.tolerance import Search
from gpu_rfd.results.result import Result
from gpu_rfd.steps.given import Differences, RelativeSteps, StepSizes, Wishes
from gpu_rfd.summaries.summary import Summary


@documented
def hessian(
    model: Model,
    times: ArrayLike,
    parameters: str | Sequence[str] | None = None,
    *,
    difference: Differences = None,
    step: RelativeSteps = None,
    absolute_step: StepSizes | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """Find the second derivatives of each mean by the parameters. P parameters take 2P² + 1 trajectories in each run.

    Args:
        {model_and_times}
        parameters: The names of those to vary. A species' name stands for its initial count. By default, all parameters
            that are not 0.
        {steps}

    Keyword Args:
        {observing}
        {options}

    Returns:
        An `xarray.Dataset`, with `hessian` over (time, observable, parameter, parameter2).

        {errors}

        {bias}

        {of_steps}

        {means}
    """
    wishes = Wishes(parameters, step, absolute_step, difference)
    request = Request(model, times, options, demand=Demand(wishes.count_in(model) ** 2))
    return Differentiation(request, 2, _describe).answer(wishes)


def _describe(chosen: Derivatives, search: Search | None, summary: Summary, plan: Plan, result: Result) -> None:
    rows, columns = np.transpose(chosen.entries)
    layout = np.zeros((len(chosen.steps),) * 2, dtype=np.intp)
    layout[rows, columns] = layout[columns, rows] = np.arange(len(rows))
    found = chosen.estimate(summary, plan)
    chosen.warn_of_rare_differences(found, plan, summary.runs)
    matrix, dims = found.at(layout), ("time", "observable", "parameter", "parameter2")
    matrix.add_to(result, dims, "hessian")
    chosen.add_steps(result)
    result.coords["parameter2"] = result.coords["parameter"]
    chosen.warn_of_bias(found, summary.runs)
    matrix.add_bias_to(result, dims)
