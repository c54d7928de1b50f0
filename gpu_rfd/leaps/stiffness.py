"""Chooses between plain leaps and stiff ones."""

from dataclasses import replace

import numpy as np

from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.ensemble.race import Entrant, quickest
from gpu_rfd.lowering.jacobian import obstacle_to_stiff_leaps
from gpu_rfd.planning import costs
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.methods import Leaping
from gpu_rfd.planning.planner import make_plan

# Plain leaps are the truer in the tails, so they are kept while a run takes few operations and few trials.
_FEW_OPERATIONS, _FEW_TRIALS = 3e6, (2_000, 10_000)
_HANDICAP = 2  # since plain leaps have whole counts and control variates, and average nothing


def with_suitable_leaps(engine: Engine, experiment: Experiment) -> Experiment:
    """Turn to stiff leaps if they take much less work. An experiment that does not leap stays as it is."""
    if not isinstance(experiment.method, Leaping):
        return experiment
    entrants = kinds_of_leap(experiment, replace(experiment.method, is_stiff=False))
    if len(entrants) == 1:
        return experiment
    trials = float(np.clip(_FEW_OPERATIONS / entrants[0].cost, *_FEW_TRIALS)) + len(experiment.times)
    little_work = trials * entrants[0].cost
    return replace(experiment, method=quickest(engine, experiment, entrants, little_work).method)


def kinds_of_leap(experiment: Experiment, plain: Leaping) -> list[Entrant]:
    """Return those that can serve, with the operations of a trial in one variant."""
    network = make_plan(replace(experiment, method=plain), Design()).network
    entrants = [Entrant(plain, costs.leaping_trial(network, 1))]
    if not obstacle_to_stiff_leaps(network):
        entrants.append(Entrant(replace(plain, is_stiff=True), _HANDICAP * costs.stiff_trial(network, 1)))
    return entrants
