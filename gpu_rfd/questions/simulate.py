"""How the nominal process behaves."""

from typing import Unpack

from numpy.typing import ArrayLike

from gpu_rfd.model import Model
from gpu_rfd.options import Keywords
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.plan import Plan
from gpu_rfd.questions.choice import Choice, Demand
from gpu_rfd.questions.documentation import documented
from gpu_rfd.questions.request import Request
from gpu_rfd.questions.solved import Solved
from gpu_rfd.questions.tolerance import Search, Tolerance
from gpu_rfd.questions.ways import by_either_way
from gpu_rfd.results.estimating import expectations
from gpu_rfd.results.result import Result
from gpu_rfd.summaries.summary import Summary


@documented
def simulate(
    model: Model,
    times: ArrayLike,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_runs: int | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """Find the mean and the standard deviation of each observable over time.

    Args:
        {model_and_times}
        {tolerance}

    Keyword Args:
        {observing}
        {options}

    Returns:
        An `xarray.Dataset`.

        {means}

        With `paths=True`, `paths` is over (run, time, observable). With leaps, `bias`, `bias_stderr`, `leap_bias` and
        `biased` are as in `sensitivity`.
    """
    tolerance = Tolerance.checked(rtol, atol, max_runs)
    demand = Demand(0, tolerance)

    def by_runs(choice: Choice | None) -> Result:
        return nominal_behaviour(Request(model, times, options, demand=demand, choice=choice), tolerance)

    return by_either_way(model, times, options, demand, Solved.simulate, by_runs)


def nominal_behaviour(request: Request, tolerance: Tolerance | None) -> Result:
    search = tolerance and Search(tolerance, expectations, tolerance.max_runs)

    def describe(summary: Summary, plan: Plan, result: Result) -> None:
        means = expectations(summary, plan).at(0)
        if request.options.variance_reduction not in ("auto", False):
            result.add(("time", "observable"), variance_ratio=means.variance_ratio)
        means.add_bias_to(result, ("time", "observable"))
        if search:
            search.add_verdict(summary, plan, result)

    return request.ask(Design(), describe, search)
