"""The starts of a search: a few runs at each of many positions show which are worth a descent."""

import math

import numpy as np

from gpu_rfd.errors import FAILURES, TrialLimitError
from gpu_rfd.fitting.budget import FIRST_RUNS, USUAL_STEPS, Budget
from gpu_rfd.fitting.descent import FEW_TRIALS, Candidate, ranked
from gpu_rfd.fitting.objective import Objective
from gpu_rfd.fitting.sampler import Sampler, Terms

_STARTS, _RUNS = 30, 4  # for each parameter with bounds, and at each start
_SHARE, _MOST_SHARE = 0.06, 0.2  # of all trajectories: usually, and if starts with long runs must be tried again


def screened(sampler: Sampler, objective: Objective, budget: Budget) -> tuple[Candidate, ...]:
    """As many of the best as the first round can afford. One whose runs are long is left out, unless most are."""
    bounded, each = int(sampler.space.is_bounded.sum()), _RUNS * budget.conditions
    count = int(max(1, min(_STARTS * bounded, _SHARE * budget.most / each)))
    starts = list(sampler.space.starts(count, np.random.default_rng(sampler.seed)))
    affordable = budget.allowance(FIRST_RUNS) / (USUAL_STEPS * budget.cost(FIRST_RUNS, is_rough=True))
    wanted, enough = int(max(1, min(affordable, 4 + 2 * bounded, len(starts) / 4))), len(starts) / 3

    found: list[Candidate] = []
    failure: Exception | None = None
    trial_limit = FEW_TRIALS if len(starts) > 1 else math.inf
    while starts and len(found) < enough and (not found or budget.spent < _MOST_SHARE * budget.most):
        too_long = []
        for start in starts[: int(min(len(starts), budget.left / 2 / each))]:
            try:
                sample = sampler.sample(objective, start, _RUNS, Terms(trial_limit))
                found.append(Candidate.at(start, sample, objective.fitness(sample.folds)))
            except FAILURES as error:
                failure = failure or error
                if isinstance(error, TrialLimitError):
                    too_long.append(start)
        starts, trial_limit = too_long, 10 * trial_limit
    if failure and not found:
        raise type(failure)(f"The fit found no start at which the model runs. {failure}") from None
    return ranked(found)[:wanted]
