"""`method="auto"`: which of the exact method, leaps and the master equation takes the least work.

Work is counted as in `planning/work.py`, and no clock is read, so one question always gets one method.
"""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from gpu_rfd.arrays import Floats
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.ensemble.progress import OutOfTimeError, Watch
from gpu_rfd.ensemble.race import Entrant, Winner, quickest, work_of
from gpu_rfd.errors import RequestError, RfdError, RfdWarning, SimulationError
from gpu_rfd.leaps.length import first_accuracy
from gpu_rfd.leaps.saturation import saturated_counts
from gpu_rfd.leaps.stiffness import kinds_of_leap
from gpu_rfd.leaps.twins import MOST_FOR_MEANS, STIFF_COST
from gpu_rfd.model import Model
from gpu_rfd.options import Options
from gpu_rfd.planning.design import Design, Variant
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.methods import Leaping, Method, method_of
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.planning.starts import Points
from gpu_rfd.planning.work import RunWork
from gpu_rfd.questions.tolerance import Tolerance

_LITTLE_WORK = 1e9  # about what it takes to prepare another method
_APPROXIMATE = 2  # times as much counts the work of leaps, which must measure their bias and may have to shorten
_DOUBTFUL = 4  # times as much again, if stiff leaps may misjudge a count
_PILOTS = 2  # times its own work takes an ensemble with those
_ADVICE_SECONDS = 4
_FEWEST_RUNS = 64  # from which control variates serve


class Demand(NamedTuple):
    """Says how much a question asks for, before its design is known."""

    differences: int = 0
    tolerance: Tolerance | None = None

    def runs(self, options: Options) -> float:
        """Estimate how many runs the question will take.

        For a relative tolerance, the noise of one run is taken to be as large as the value that it estimates.
        """
        if not (self.tolerance and self.tolerance.rtol):
            return options.runs
        return min(max(options.runs, (2 / self.tolerance.rtol) ** 2), self.tolerance.max_runs)

    @property
    def design(self) -> Design:
        """Return a stand-in with as many variants."""
        return Design([{Variant(f"{k}-"): -1, Variant(f"{k}+"): 1} for k in range(self.differences)])


class Choice(NamedTuple):
    method: str
    work: float  # of the whole question
    reason: str


def chosen_way_to_run(
    model: Model, times: Floats, options: Options, demand: Demand, points: Points | None = None
) -> Choice:
    """Choose between the exact method and leaps. Neither the seed nor a checkpoint's further runs change the choice."""
    options = dataclasses.replace(options, method="rfd", runs=Options.runs if options.checkpoint else options.runs)
    experiment = _stand_in(model, times, options, points)
    try:
        method, work = _race(Engine(options, Watch(options).silent()), experiment, demand)
    except OutOfTimeError:
        return Choice("rfd", math.inf, "max_seconds passed before the methods were compared")
    if not method.is_exact:
        return Choice("leap", work, "leaps take less work than the exact method")
    if work == math.inf:
        return Choice("rfd", work, "no method got to the end of a few runs soon")
    return Choice("rfd", work, "the exact method takes little work, or less than leaps")


def advice_on_long_runs(engine: Engine, experiment: Experiment, demand: Demand) -> str:
    """Say whether leaps would be quicker than the exact method, if a few seconds can tell."""
    if engine.options.backend == "jax":
        return ""
    # On the processor, since a GPU or a cluster is busy with the runs themselves.
    options = dataclasses.replace(engine.options, max_seconds=_ADVICE_SECONDS, backend="cpu", devices=None, client=None)
    try:
        is_quickest = _race(Engine(options, Watch(options).silent()), experiment, demand).method.is_exact
    except (OutOfTimeError, RfdError):
        return ' With large counts or fast reactions, method="auto" may be far quicker.'
    return "" if is_quickest else ' method="auto" (--method auto) would take leaps here, which are quicker.'


def first_runs(model: Model, times: Floats, options: Options, demand: Demand, points: Points | None = None) -> int:
    """Return the runs from which a search for precision starts: the usual number, or fewer where that would be dear."""
    experiment, usual = _stand_in(model, times, options, points), options.runs
    try:
        entrant = _entrant(experiment, experiment.method, demand, 1)
        work = work_of(
            Engine(options, Watch(options).silent()), experiment, entrant, _LITTLE_WORK / _FEWEST_RUNS, demand.design
        )
    except (OutOfTimeError, RfdError):  # which the question itself meets again
        return usual
    return next(
        runs for runs in (usual, usual // 4, _FEWEST_RUNS) if runs * work <= _LITTLE_WORK or runs == _FEWEST_RUNS
    )


def _stand_in(model: Model, times: Floats, options: Options, points: Points | None) -> Experiment:
    """Return an experiment that is the same for every seed, and that needs no steady state to be found."""
    with warnings.catch_warnings(action="ignore", category=RfdWarning):  # the question itself gives them
        experiment = Experiment.of(model, times, options, seed=0, points=points)
    return experiment.with_finite_burn_in()


def _entrant(experiment: Experiment, method: Method, demand: Demand, runs: float) -> Entrant:
    plan = make_plan(dataclasses.replace(experiment, method=method), demand.design)
    trial = RunWork.of(plan.groups[0], len(plan.variants), len(plan.groups), demand.differences).trial
    return Entrant(method, runs * plan.round_size * trial)


def _runs_in_all(method: Method, runs: float, demand: Demand) -> float:
    """Return as how many runs an ensemble counts, with all that its method needs beforehand."""
    if method.is_exact:
        return runs * _PILOTS
    twins_of_means = 2 * STIFF_COST * min(runs, MOST_FOR_MEANS) if method.is_stiff else 0
    return runs * _PILOTS * _APPROXIMATE + twins_of_means / (1 + 2 * demand.differences)


def _race(engine: Engine, experiment: Experiment, demand: Demand) -> Winner:
    runs, entrants, refusals = demand.runs(engine.options), [], []
    for method in _methods(engine.options, experiment, runs):
        try:
            entrants.append(_entrant(experiment, method, demand, _runs_in_all(method, runs, demand)))
        except RequestError as refusal:
            refusals.append(refusal)
    if not entrants:
        raise refusals[0]
    winner = quickest(engine, experiment, entrants, _LITTLE_WORK, like=demand.design)
    if winner.method.is_stiff and entrants[0].method.is_exact:
        with contextlib.suppress(SimulationError):  # which the question itself meets again
            if saturated_counts(engine, dataclasses.replace(experiment, method=winner.method)):
                work = work_of(engine, experiment, entrants[0], _DOUBTFUL * winner.work, demand.design)
                winner = Winner(entrants[0].method, work) if work < math.inf else winner
    return winner


def _methods(options: Options, experiment: Experiment, runs: float) -> Iterator[Method]:
    yield experiment.method
    if options.backend != "jax":
        with contextlib.suppress(RequestError):  # for an option or a part of the model that leaps do not take
            method_of(dataclasses.replace(options, method="leap"))
            yield from (each.method for each in kinds_of_leap(experiment, Leaping(accuracy=first_accuracy(int(runs)))))
