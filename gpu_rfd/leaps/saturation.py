"""Finds the counts that stiff leaps cannot be trusted with, although their twins may show nothing.

A scarce count that a saturated law consumes has little to pull it back, so it wanders far, and then meets the law's
bend near 0. Leaps take the law for a line across that noise. Their twins do much the same, and lose their coupling.
"""

import math
from dataclasses import replace

import numpy as np

from cpu_reference.limits import GRAIN, SCARCE
from gpu_rfd.arrays import Floats
from gpu_rfd.controls.survey import survey
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.planner import make_plan

_STREAM = 2**32 + 3  # beyond those of the other pilots
_RUNS, _LOOKS = 8, 20  # and the times at which each is looked at, which are as far apart as the longest leaps
_SATURATED = 1.5  # what a law gains if its count doubles. Michaelis and Menten's does so at half of its constant
_SELDOM_THERE = 0.2  # molecules, under which a count is 0 or 1, so that any law is a line
_OFTEN = 0.1  # of the looks


@np.errstate(all="ignore")
def saturated_counts(engine: Engine, experiment: Experiment) -> list[str]:
    """Name the species that are often scarce while a saturated law consumes them too quickly to stay exact."""
    plan = make_plan(replace(experiment.as_pilot(_STREAM), labels=["0"], bins=None), Design())
    network, start, end = plan.network, plan.groups[0].start, experiment.times[-1]
    consumed = [(j, row) for j in network.laws for row in network.changed_rows[j][network.stoichiometry[j] < 0]]
    if not (consumed and end > start):
        return []
    times, runs = np.linspace(start, end, _LOOKS + 1)[1:], math.ceil(_RUNS / plan.round_size)
    [seen] = survey(engine, plan, times, runs, only_nominal=True, purpose="to look for saturated laws")
    formulas, x, t = seen.at(seen.times)

    def rate(j: int, row: int, multiple: int) -> Floats:
        state = x.copy()
        state[network.rows.counts] = np.maximum(x[network.rows.counts], 0)
        state[row] = multiple * np.maximum(x[row], 1)
        return np.asarray(formulas.values([network.laws[j].propensity], state, t)[0])

    found = []
    for j, row in consumed:
        if (is_scarce := (x[row] > _SELDOM_THERE) & (x[row] < SCARCE)).any():
            here = rate(j, row, 1)
            is_fast = here * (end - start) / _LOOKS > 1 / GRAIN
            if ((is_scarce & is_fast & (rate(j, row, 2) < _SATURATED * here)).mean(axis=-1) > _OFTEN).any():
                found.append(network.row_names[row])
    return list(dict.fromkeys(found))
