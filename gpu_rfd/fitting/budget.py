"""What a fit may spend, and how that is shared out among its rounds. All is counted in trajectories."""

import math

from gpu_rfd.controls.outlook import OUTLOOK_RUNS
from gpu_rfd.controls.work import SURVEY_RUNS
from gpu_rfd.errors import RequestError
from gpu_rfd.fitting.descent import Effort
from gpu_rfd.fitting.sampler import Sampler

FIRST_RUNS, GROWTH = 8, 3  # coupled runs of the first round, and by how much each round has more
MOST_RUNS = 2**19  # coupled ones of a round
USUAL_STEPS = 5  # of a candidate in the first round
_LAST_SHARE = 0.25  # of all trajectories, for the last round
_LITTLE_WORK, _MOST_WORK = 1e10, 5e11  # without max_trajectories, in the units of `planning/work.py`


def in_folds(runs: float) -> int:
    """Rounded down, so that all folds have equally many."""
    return 16 * int(runs / 16) or 8


class Budget:
    """A round is known by its `runs`: the coupled ones of each of its steps."""

    def __init__(self, sampler: Sampler, max_trajectories: int | None) -> None:
        self.sampler, self.most, self.conditions = sampler, max_trajectories or math.inf, sampler.data.shape[0]
        surveys = SURVEY_RUNS * (sampler.coupled_variants + 2)
        self._for_controls = sampler.may_control * (OUTLOOK_RUNS + surveys) * self.conditions  # in a round of one step
        if self.most < (least := 4 * self.cost(FIRST_RUNS) + self._for_controls):
            raise RequestError(f"max_trajectories={self.most:,} is too few for this fit. Allow {least:,} or more.")

    def effort(self, runs: int, is_rough: bool = False) -> Effort:
        """In the end the residuals get as many trajectories as the slopes, and the last check only a few."""
        single = runs * (4 if is_rough else max(6, self.sampler.coupled_variants))
        return Effort(runs, single, in_folds(single / 4), self.sampler.may_control and not is_rough)

    def cost(self, runs: int, is_rough: bool = False) -> int:
        """Of one step."""
        return (runs * self.sampler.coupled_variants + self.effort(runs, is_rough).single) * self.conditions

    @property
    def spent(self) -> int:
        return self.sampler.spent.trajectories

    @property
    def left(self) -> float:
        """Without a limit on the trajectories, those that the limit on the work still allows."""
        work = self.sampler.spent.work
        if self.most < math.inf or not work:
            return self.most - self.spent
        return (_MOST_WORK - work) / work * self.spent

    @property
    def is_exhausted(self) -> bool:
        return self.left < 2 * self.cost(FIRST_RUNS) + self._for_controls

    @property
    def free(self) -> float:
        """What is left beside the last round's share."""
        return (1 - _LAST_SHARE) * self.left - _LAST_SHARE * self.spent

    def allowance(self, runs: int) -> float:
        """For a round: an equal share among those that can follow before the last."""
        further_rounds = math.log(max(1, min(self.free / (4 * self.cost(runs)), MOST_RUNS)), GROWTH)
        return self.free / (1 + further_rounds)

    @property
    def last_runs(self) -> int:
        """Of a round of one step that takes all that is left."""
        each_run = self.cost(1) + self.effort(1).single / 4 * self.conditions
        return in_folds((0.98 * self.left - self._for_controls) / each_run)

    @property
    def impatience(self) -> float:
        """Without a limit of the user's, a long search settles for so many times the variance of a short one."""
        return 1 if self.most < math.inf else max(1, self.sampler.spent.work / _LITTLE_WORK)

    def planned(self, runs: int) -> int:
        """For the progress, which without a limit is a guess."""
        if self.most < math.inf:
            return int(self.most)
        return self.spent + USUAL_STEPS * self.cost(max(100, GROWTH * runs))
