"""What the objectives that make runs have in common: their budget, their burn-in, and when they settle for less."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import FAILURES
from gpu_rfd.fitting.measured import MeasuredObjective
from gpu_rfd.fitting.objective import Effort, Spent, Value
from gpu_rfd.fitting.problem import Problem
from gpu_rfd.fitting.quadratic import Quadratic
from gpu_rfd.fitting.sampler import Sampler
from gpu_rfd.options import Options
from gpu_rfd.steady.simulated import SCOUTING_RUNS

FEW_TRIALS = 30_000  # that any run may take, which is a fraction of a millisecond
_LONGEST_RUN = 20  # times an average run nearby. With lengths as scattered as an exponential's, 1 in 5e8 takes longer
PROBING_TRIES = 3  # each with probes a third as far
_SHORT_STEP = 0.7  # which changes no rate by more than a factor of 2, so that a steady state's burn-in still holds
CHECK_SHARE = 4  # a check gets one of so many runs
# Without max_trajectories, a search settles for less precision, then for no proof of convergence, and then ends. These
# take one core about ten seconds, half a minute, and ten minutes.
LITTLE_WORK, _MUCH_WORK, _MOST_WORK = 1e10, 3e10, 5e11
_PROFILE_RUNS = 12  # times those of the search. The loss at the end of an interval is then good to about 0.07
_MOST_MISFIT = 10  # by which a model that does not fit may raise the tolerance factor


class SampledObjective(MeasuredObjective):
    """A subclass makes the runs for values and for quadratics. `least_runs` are the fewest behind the prediction."""

    advice = "Allow more with max_trajectories or max_seconds, or narrow the bounds."
    probe_factor = 1.0  # on the distance of the probes from their centre

    def __init__(
        self, problem: Problem, options: Options, seed: int, max_trajectories: int | None, least_runs: int = 0
    ) -> None:
        super().__init__(problem, options)
        self.sampler, self.most = Sampler(problem, options, seed), max_trajectories
        self.watch = self.sampler.watch
        self.why_plain = "variance_reduction is False" if not options.variance_reduction else self.against_controls()
        self.fewest_runs = math.ceil(CHECK_SHARE * least_runs / self.value_runs(Effort(1)))

    @abc.abstractmethod
    def value_runs(self, effort: Effort) -> int:
        """Count the runs behind one value, in each condition."""

    @abc.abstractmethod
    def _values(self, positions: Floats, effort: Effort, near: Sequence[Value], burn_in: float) -> list[Value | None]:
        """Do what `values` does, with one burn-in."""

    @abc.abstractmethod
    def _quadratics(
        self, values: Sequence[Value], effort: Effort, earlier: Sequence[Quadratic | None], burn_in: float
    ) -> list[Quadratic | None]:
        """Do what `quadratics` does, with one burn-in."""

    @abc.abstractmethod
    def against_controls(self) -> str:
        """Say why there can be no control variates, if there is a reason."""

    def described(self, value: Value) -> Mapping[str, Floats]:
        """The details in a checkpoint of an earlier release lack some."""
        details = value.details
        return {"reported_stderr": np.array(np.nan), "mean_stderr": details["sd"] / np.sqrt(details["runs"]), **details}

    def attributes(self, value: Value) -> dict[str, Any]:
        return {
            "method": self.options.method,
            "burn_in": self._burn_in_of(value),
            "backend": "+".join(self.spent.backends),
            "variance_reduction": "on"
            if "edges" in value.details
            else f"off: {self.why_plain or 'they would not have paid'}",
        }

    def _burn_in_of(self, value: Value) -> float:
        return float(value.details.get("burn_in", self.options.burn_in))

    def doubt_about_burn_in(self, value: Value) -> str:
        burn_in = self._burn_in_of(value)
        return self.sampler.scout().doubt_about(burn_in, self.sampler.settings_at(value.position)) if burn_in else ""

    def profiling(self, last: Effort, best: Value) -> tuple[Effort, Effort]:
        return last, Effort(last.runs * max(1, int(_PROFILE_RUNS / self.tolerance_factor(best))))

    @property
    def spent(self) -> Spent:
        return self.sampler.spent

    @spent.setter
    def spent(self, spent: Spent) -> None:
        self.sampler.spent = spent

    @property
    def left(self) -> float:
        """Count the trajectories that may still be run: by the user's limit, or else by the limit on the work."""
        if self.most or not self.spent.work:
            return (self.most or math.inf) - self.spent.trajectories
        return (_MOST_WORK / self.spent.work - 1) * self.spent.trajectories

    def tolerance_factor(self, value: Value) -> float:
        """A long search settles for less, unless the user has set its limit. So does a model that does not fit."""
        misfit = min(self.dispersion(value), _MOST_MISFIT) if self.data.knows_its_noise else 1
        return max(1, misfit, 0 if self.most else self.spent.work / LITTLE_WORK)

    @property
    def weariness(self) -> float:
        return max(1, 0 if self.most else self.spent.work / _MUCH_WORK)

    def values(self, positions: Floats, effort: Effort, near: Sequence[Value] = ()) -> list[Value | None]:
        """Positions share their launches if they have the same burn-in."""
        self.failure, found = None, dict[int, Value | None]()
        for burn_in, some in _sorted_by(self._burn_ins(positions, effort, near)).items():
            its_near = [near[index] for index in some] if near else []
            found |= zip(some, self._values(positions[some], effort, its_near, burn_in), strict=True)
        return [found.get(index) for index in range(len(positions))]

    def _burn_ins(self, positions: Floats, effort: Effort, near: Sequence[Value]) -> list[float | None]:
        """That of a steady state is found anew in each round, and after a long step. Starts get that of the middle."""
        if self.options.burn_in < math.inf:
            return [self.options.burn_in] * len(positions)
        if not near:
            middle = self.space.snapped(self.space.prior[0])
            return [self._steady(middle, effort) or self._steady(positions[0], effort)] * len(positions)
        found: list[float | None] = []
        for position, value in zip(positions, near, strict=True):
            burn_in, distance = self._burn_in_of(value), np.linalg.norm(position - value.position)
            if effort.is_glance:
                found.append(burn_in)
            elif value.details["effort"] != effort.runs or (len(near) == 1 and not distance):
                found.append(self._steady(position, effort, burn_in / 4))
            else:
                found.append(
                    burn_in if effort.is_rough or distance < _SHORT_STEP else self._steady(position, effort, burn_in)
                )
        return found

    def _steady(self, position: Floats, effort: Effort, at_least: float = 0) -> float | None:
        try:
            scout = self.sampler.scout(SCOUTING_RUNS // 4 if effort.is_rough else SCOUTING_RUNS)
            return scout.long_enough(self.sampler.settings_at(position), at_least, is_rough=effort.is_rough)
        except FAILURES as failure:
            self.failure = failure
            return None

    def affordable(self, wanted: int, cost: int) -> int:
        """Return how many of some pieces of work the budget pays for, if each takes so many trajectories."""
        return max(0, min(wanted, int(self.left // cost))) if self.most else wanted

    def quadratics(
        self, values: Sequence[Value], effort: Effort, earlier: Sequence[Quadratic | None]
    ) -> list[Quadratic | None]:
        self.failure, found = None, dict[int, Quadratic | None]()
        for burn_in, some in _sorted_by([*map(self._burn_in_of, values)]).items():
            its = self._quadratics([values[k] for k in some], effort, [earlier[k] for k in some], burn_in)
            found |= zip(some, its, strict=True)
        return [found[index] for index in range(len(values))]


def _sorted_by(burn_ins: Sequence[float | None]) -> dict[float, list[int]]:
    """Return the places of each burn-in in a list."""
    return {each: [k for k, its in enumerate(burn_ins) if its == each] for each in burn_ins if each is not None}


def trial_limit(near: Sequence[Value]) -> float:
    return FEW_TRIALS + _LONGEST_RUN * max(float(value.details["trials"]) for value in near)
