"""Second derivatives by the parameters."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.ensemble.moments import Summary
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords
from gpu_rfd.planning import design
from gpu_rfd.questions.request import Request, check_model
from gpu_rfd.questions.steps import DEFAULT_STEP, StepSizes, add_steps, choose_steps
from gpu_rfd.results.estimates import Estimates, estimates
from gpu_rfd.results.result import Result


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
    request = Request(model, times, design.second_derivatives(steps), options)
    rows, columns = np.triu_indices(len(steps))
    position = np.zeros((len(steps), len(steps)), dtype=int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))

    def describe(summary: Summary, result: Result) -> None:
        found = Estimates._make(array[..., position] for array in estimates(summary, request.plan))
        found.add_to(result, ("time", "observable", "parameter", "parameter2"), "hessian")
        add_steps(result, steps)
        result.coords["parameter2"] = result.coords["parameter"]

    return request.answer(describe)
