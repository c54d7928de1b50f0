"""Many parameter sets at once."""

import os
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import RequestError, listing
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.starts import Points
from gpu_rfd.questions.choice import Demand
from gpu_rfd.questions.documentation import documented
from gpu_rfd.questions.request import Request, check_model
from gpu_rfd.questions.sensitivity import describe_gradient
from gpu_rfd.questions.simulate import nominal_behaviour
from gpu_rfd.questions.swept_derivatives import SweptDifferentiation
from gpu_rfd.questions.tolerance import Tolerance
from gpu_rfd.results.result import Result
from gpu_rfd.steps.given import Differences, RelativeSteps, StepSizes, Wishes, adjustable_id


@documented
def sweep(
    model: Model,
    times: ArrayLike,
    points: Any,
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
    """Find the means, and if asked the sensitivities, at many parameter sets.

    Args:
        {model_and_times}
        points: The parameter sets: a mapping from names of parameters and species to arrays of one length, a DataFrame,
            or the path of a table. `runs` is for each point, and may be 1.
        parameters: The names of those whose sensitivities are wanted at each point. By default, none.
        {steps}
        variance: Whether to give the derivative of the variance too.
        {tolerance}

    Keyword Args:
        {observing}
        {options}

    Returns:
        The result of `simulate`, or with `parameters` that of `sensitivity`, with a first dimension `point`. The swept
        values are coordinates along it.
    """
    check_model(model)
    wishes, tolerance = Wishes(parameters, step, absolute_step, difference), Tolerance.checked(rtol, atol, max_runs)
    demand = Demand(0 if parameters is None else wishes.count_in(model), tolerance)
    request = Request(model, times, options, _points(model, points), demand=demand)
    if parameters is None:
        wishes.refuse_without_parameters(variance)
        return nominal_behaviour(request, tolerance)
    request.plan(Design())  # so that a bad point is not blamed on a step
    return SweptDifferentiation(request, 1, describe_gradient, bool(variance), tolerance).answer(wishes)


def _points(model: Model, points: Any) -> Points:
    if isinstance(points, str | os.PathLike) or hasattr(points, "columns"):
        from gpu_rfd.tables.points import columns_of_points  # as pandas takes a while to import

        points = columns_of_points(points, model)
    given = list(points.items()) if hasattr(points, "items") else []
    if not given or not all(isinstance(label, str) for label, _ in given):
        raise RequestError(
            f"points must map names to arrays, as in {{'c1': [50, 100]}}, or be a table, but got {points!r:.80}."
        )
    names = [adjustable_id(model, label) for label, _ in given]
    if len(set(names)) < len(names):
        raise RequestError(f"points has {max(names, key=names.count)!r} twice. Keep one of the columns.")
    columns = [_column(label, values) for label, values in given]
    if len({len(column) for column in columns}) > 1:
        lengths = listing(f"{label}: {len(column)}" for (label, _), column in zip(given, columns, strict=True))
        raise RequestError(
            f"The arrays in points must have one length, but have {lengths}. Each position is one point; "
            "for all combinations, flatten the arrays of numpy.meshgrid."
        )
    return Points(dict(zip(names, columns, strict=True)), [str(label) for label, _ in given])


def _column(label: str, values: Any) -> Floats:
    try:
        column = np.array(values, dtype=float)
    except (TypeError, ValueError):
        column = np.empty(0)
    if column.ndim != 1 or not column.size:
        raise RequestError(f"In points, {label!r} must be a flat list of one or more numbers, but got {values!r:.80}.")
    for point in np.flatnonzero(~np.isfinite(column)):
        raise RequestError(
            f"At point {point}, {label!r} is {column[point]}. Give it a finite value, or drop the point."
        )
    return column
