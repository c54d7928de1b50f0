"""Chooses the objective that suits the data and the options, for `fit` and for `log_likelihood`."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from gpu_rfd import limits
from gpu_rfd.errors import RequestError
from gpu_rfd.fitting.cells import CellsObjective
from gpu_rfd.fitting.means import MeansObjective
from gpu_rfd.fitting.problem import Problem
from gpu_rfd.fitting.sampled import SampledObjective
from gpu_rfd.fitting.series import SeriesObjective
from gpu_rfd.fitting.solved import SolvedObjective
from gpu_rfd.measurements.data import Data
from gpu_rfd.model import Model
from gpu_rfd.options import NEEDS_A_BURN_IN, Options
from gpu_rfd.planning.starts import Points
from gpu_rfd.questions.choice import Demand, chosen_way_to_run

_USUAL_RUNS = 10_000  # of each variant, in a whole search
# Unasked, the master equation is taken if its matrix has up to so many numbers. With more, runs are quicker.
_QUICK_OVER_TIME, _QUICK_AT_STEADY_STATE = 40_000, 1_000_000
_USUAL_CELLS = 3000  # for which that holds. The runs must outnumber the cells, so with more it grows in proportion


def leaves_the_method_open(given: Mapping[str, Any], options: Options) -> bool:
    """Say whether the keywords that were `given` allow the master equation, without asking for any method."""
    wants_runs = options.of_runs_alone or options.batch_size or options.variance_reduction is True or "runs" in given
    return not wants_runs and given.get("method", "auto") == "auto"


def with_values_before(model: Model, options: Options, data: Data) -> Options:
    """Add the values of the burn-in that the table gives. Each condition then puts its own in their place."""
    for name in (name for name in options.before or () if model.id_of(name) in data.before):
        raise RequestError(f"{name!r} is in before=, and the table gives it for the burn-in too. Leave one out.")
    if data.before and not options.burn_in:
        raise RequestError(NEEDS_A_BURN_IN)
    return dataclasses.replace(options, before={**(options.before or {}), **data.before})


def solved_objective(problem: Problem, options: Options) -> SolvedObjective:
    """Unless the master equation is asked for, it may only be as large as is quicker than runs."""
    if problem.data.series:
        raise RequestError('method="master" does not support a series. Use "rfd", or "leap" for large counts.')
    if options.method == "master":
        return SolvedObjective(problem, options, limits.MASTER_NUMBERS)
    is_steady = not problem.data.times.any() and options.burn_in in (0, math.inf)
    most = _QUICK_AT_STEADY_STATE if is_steady else _QUICK_OVER_TIME
    return SolvedObjective(problem, options, most * max(1, len(problem.data.values) // _USUAL_CELLS))


def sampled_objective(
    problem: Problem, options: Options, seed: int, max_trajectories: int | None = None, least_runs: int = 0
) -> SampledObjective:
    """Return the objective that judges this kind of data by simulated runs.

    With `method="auto"`, the middle of the bounds decides between the exact method and leaps.
    """
    if options.method == "auto":
        space, times = problem.space, problem.data.times
        middle = Points(dict(zip(space.names, space.values(space.middle[None]).T, strict=True)), space.names)
        usual = dataclasses.replace(options, observables=None, runs=_USUAL_RUNS)
        method = chosen_way_to_run(problem.model, times, usual, Demand(space.size), middle).method
        options = dataclasses.replace(options, method=method)
    if problem.data.series:
        return SeriesObjective(problem, options, seed, max_trajectories, least_runs)
    simulated = CellsObjective if problem.data.is_of_cells else MeansObjective
    return simulated(problem, options, seed, max_trajectories, least_runs)
