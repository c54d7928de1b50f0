"""Sends a question that the master equation can answer either there or to the runs."""

import contextlib
import warnings
from collections.abc import Callable

from numpy.typing import ArrayLike

from gpu_rfd import limits
from gpu_rfd.arguments import checked_times
from gpu_rfd.errors import RequestError, SimulationError
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords, Options
from gpu_rfd.questions.choice import Choice, Demand, chosen_way_to_run
from gpu_rfd.questions.request import check_model
from gpu_rfd.questions.solved import Solved
from gpu_rfd.results.result import Result

# In the units of `planning/work.py`: for one variant's solution, and for each number of its matrix.
_SOLUTION, _PER_NUMBER = 3e7, 2e4
_SOLUTIONS = 4  # for each derivative


def by_either_way(
    model: Model,
    times: ArrayLike,
    keywords: Keywords,
    demand: Demand,
    solve: Callable[[Solved], Result],
    run: Callable[[Choice | None], Result],
) -> Result:
    """Answer a question from the master equation with `solve`, or from runs with `run`, as its method asks.

    With `method="auto"` the master equation is tried first, for as many states as the work of the runs would pay for.
    """
    check_model(model)
    options = Options.checked(keywords)
    if options.method == "master":
        return solve(Solved(model, times, keywords, demand.tolerance))
    if options.method != "auto":
        return run(None)
    choice = chosen_way_to_run(model, checked_times(times), options, demand)
    numbers = min(
        (choice.work / (1 + _SOLUTIONS * demand.differences) - _SOLUTION) / _PER_NUMBER, limits.MASTER_NUMBERS
    )
    if numbers > 0 and not options.of_runs_alone:
        with contextlib.suppress(RequestError, SimulationError):  # runs meet any fault of the model again, and say so
            with warnings.catch_warnings(record=True) as caught:
                result = solve(Solved(model, times, keywords, demand.tolerance, numbers))
            for each in caught:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
            result.attrs["why_this_method"] = "the master equation takes less work than runs"
            return result
    return run(choice)
