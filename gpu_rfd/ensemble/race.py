"""Finds which of some methods needs the least work, by counting the trials of a few nominal runs.

No clock is read, so every back end finds the same. A method that loses is never run to its end.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.ensemble.progress import Purpose
from gpu_rfd.errors import SimulationError, TrialLimitError
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment, Folding
from gpu_rfd.planning.methods import Method
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.summaries.statistics import POINT_TALLIES

_STREAM = 2**32 + 2  # beyond those of the other pilots
_RUNS = 4
_GROWTH = 8  # of the work that is allowed, from one heat to the next
_MOST_TRIALS = 3e6  # of a run, beyond which a race would itself take long


class Entrant(NamedTuple):
    method: Method
    cost: float  # of a trial, in any unit that all entrants share


class Winner(NamedTuple):
    method: Method
    work: float  # of a run, which is infinite if none got to its end


def quickest(
    engine: Engine, experiment: Experiment, entrants: Sequence[Entrant], little_work: float, like: Design | None = None
) -> Winner:
    """The first entrant wins if it needs only a little work, or if all fail. The runs are planned `like` a design."""
    left, allowed, winner = list(entrants), little_work, Winner(entrants[0].method, math.inf)
    while left and winner.work == math.inf:
        for entrant in list(left):
            most = entrant.cost * _MOST_TRIALS
            try:
                work = work_of(engine, experiment, entrant, min(allowed, most, winner.work), like)
            except SimulationError:
                work, most = math.inf, 0
            if entrant is entrants[0] and work <= little_work:
                return Winner(entrant.method, work)
            if work < winner.work:
                winner = Winner(entrant.method, work)
            if most <= allowed:
                left.remove(entrant)
        allowed *= _GROWTH
    return winner


def work_of(engine: Engine, experiment: Experiment, entrant: Entrant, most: float, like: Design | None = None) -> float:
    """Return the work of an average run, or infinity if any takes over `most`."""
    pilot = replace(experiment.as_pilot(_STREAM, like=like), method=entrant.method, trial_limit=most / entrant.cost)
    if entrant.method.is_stiff and like and like.contrasts:  # whose variants spend nothing on the noise of fast counts
        pilot = replace(pilot, labels=["0"])
    plan = make_plan(replace(pilot, bins=None, folding=Folding(1)), Design())  # which tallies each point by itself
    try:
        summaries = engine.evaluate(plan, math.ceil(_RUNS / plan.round_size), Purpose("to count the work", serves=None))
    except TrialLimitError:
        return math.inf
    is_abandoned = summaries.summary[POINT_TALLIES][..., -1].any()
    return math.inf if is_abandoned else float(entrant.cost * summaries.tallies[0] / summaries.runs)
