"""The one way to have runs made: parameter sets and a number of runs go in, and a summary of each set comes out."""

from dataclasses import dataclass

from gpu_rfd.diagnosis.feasibility import check_feasible
from gpu_rfd.ensemble.ensemble import Ensemble, Keeper
from gpu_rfd.ensemble.pilots import PilotMemory
from gpu_rfd.ensemble.progress import Purpose, Watch
from gpu_rfd.options import Options
from gpu_rfd.planning.plan import Plan
from gpu_rfd.summaries.by_point import Summaries


@dataclass(frozen=True)
class Engine:
    """Knows where runs are made and who watches them. What is simulated comes with each plan."""

    options: Options
    watch: Watch
    pilots: PilotMemory | None = None  # if a pilot's runs may be needed again

    def ensemble(self, plan: Plan, runs: int, keeper: Keeper | None = None) -> Ensemble:
        """Return an ensemble that is to grow to so many runs at each of a plan's points."""
        check_feasible(plan)
        return Ensemble(plan, self.options, runs, keeper)

    def evaluate(self, plan: Plan, runs: int, purpose: Purpose | None = None) -> Summaries:
        """Make those runs. A pilot gives its `purpose`."""
        place = self.pilots.place_for(plan, runs) if self.pilots and purpose and purpose.serves else None
        return self.ensemble(plan, runs, place).grow(self.watch, purpose=purpose)
