"""The whole distribution of one observable."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.arguments import unwrapped
from gpu_rfd.errors import RequestError
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords
from gpu_rfd.planning.bins import Bins
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.plan import Plan
from gpu_rfd.questions.choice import Choice, Demand
from gpu_rfd.questions.derivatives import Derivatives
from gpu_rfd.questions.differentiation import Differentiation
from gpu_rfd.questions.documentation import documented
from gpu_rfd.questions.request import Request
from gpu_rfd.questions.tolerance import Search
from gpu_rfd.questions.ways import by_either_way
from gpu_rfd.results.estimates import Estimates, picked
from gpu_rfd.results.fisher import fisher_information
from gpu_rfd.results.result import Result
from gpu_rfd.steps.given import Differences, RelativeSteps, StepSizes, Wishes
from gpu_rfd.steps.pilot import Pilot
from gpu_rfd.summaries.statistics import FOLD_SUMS
from gpu_rfd.summaries.summary import Summary

_SCOUTS = 128  # runs; a fixed number, so that a longer ensemble has the same bins


@documented
def distribution(
    model: Model,
    times: ArrayLike,
    observable: str,
    parameters: str | Sequence[str] | None = None,
    *,
    difference: Differences = None,
    step: RelativeSteps = None,
    absolute_step: StepSizes | None = None,
    **options: Unpack[Keywords],
) -> Result:
    """Find the probability of each value of one observable, and if asked how the parameters change it.

    Args:
        {model_and_times}
        observable: A name or a formula. It takes the place of `observables`.
        parameters: The names of those whose sensitivities and Fisher information are wanted. By default, none.
        {steps}

    Keyword Args:
        {observing}
        {options}

    Returns:
        An `xarray.Dataset`, with `probability` and `probability_stderr` over (time, value). Wide ranges are put into
        bins, from `lower_edge` to `upper_edge`.

        With `parameters` it has the variables of `sensitivity` over (time, value, parameter), but for `scaled`, and
        with `parameter_value` for `value`. `fisher` and `fisher_stderr`, over (time, parameter, parameter2), are the
        information on the parameters in the measurement of one cell.
    """
    if not isinstance(observable := unwrapped(observable), str) or options.get("observables") is not None:
        raise RequestError(f"distribution takes one observable as text, and no observables=, but got {observable!r}.")
    options, wishes = {**options, "observables": [observable]}, Wishes(parameters, step, absolute_step, difference)
    if parameters is None:
        wishes.refuse_without_parameters()
    demand = Demand(0 if parameters is None else wishes.count_in(model))

    def by_runs(choice: Choice | None) -> Result:
        request = _BinnedRequest(model, times, options, demand=demand, choice=choice)
        if parameters is None:
            return request.ask(Design(), _describe)
        return Differentiation(request, 1, _describe_with_gradient).answer(wishes)

    return by_either_way(model, times, options, demand, lambda solved: solved.distribution(wishes), by_runs)


class _BinnedRequest(Request):
    is_binned = True

    def answer(self, work: Callable[[], object]) -> Result:
        def with_bins() -> None:
            self.plan(Design(), self.options.runs)
            saved = self.checkpoint and self.checkpoint.bins
            bins = saved or Bins.around(
                Pilot(self.engine, self.experiment, 0, None, "to choose the bins").observed(_SCOUTS)
            )
            self.experiment = dataclasses.replace(self.experiment, bins=bins)
            if self.checkpoint:
                self.checkpoint.bins = bins
            work()

        return super().answer(with_bins)


def _describe(summary: Summary, plan: Plan, result: Result) -> None:
    """Add the probabilities. Of all variables over the value, keep the stretch of bins that some variant met."""
    bins, probability, runs = plan.observables.bins, summary.nominal.mean[0], summary.runs
    assert bins is not None
    met = np.flatnonzero((probability[:, 1:] > 0).any(axis=0) | summary.differed[:, 1:].any(axis=(0, 2)))
    kept = np.arange(met[0], met[-1] + 1) if met.size else np.zeros(1, int)
    # A bin that no run has met is not known to be empty.
    stderr = np.fmax(np.sqrt(summary.nominal.covariance[0, 0] / runs), plan.observables.is_random / runs)
    found = Estimates.plain(probability[..., None], stderr[..., None]).with_leaps(plan.leap_bias.of_means).at(0)
    result.add(("time", "value"), probability=probability, probability_stderr=found.stderr)
    if result.main == "probability":
        found.add_bias_to(result, ("time", "value"))
    for name, (dims, array) in result.variables.items():
        result.variables[name] = dims, array[:, 1 + kept] if "value" in dims else array
    result.coords["value"] = bins.centres[kept]
    result.add(("value",), lower_edge=bins.edges[kept], upper_edge=bins.edges[kept + 1])


def _describe_with_gradient(
    chosen: Derivatives, search: Search | None, summary: Summary, plan: Plan, result: Result
) -> None:
    found, dims = chosen.estimate(summary, plan), ("time", "value", "parameter")
    found.add_to(result, dims, "sensitivity")
    chosen.add_steps(result)
    result.variables["parameter_value"] = result.variables.pop("value")
    chosen.warn_of_bias(found, summary.runs)
    found.add_bias_to(result, dims)
    information, stderr = (
        picked(picked(array, chosen.positions).swapaxes(1, 2), chosen.positions)
        for array in fisher_information(summary[FOLD_SUMS], summary.runs)
    )
    result.coords["parameter2"] = result.coords["parameter"]
    result.add(("time", "parameter", "parameter2"), fisher=information, fisher_stderr=stderr)
    _describe(summary, plan, result)
