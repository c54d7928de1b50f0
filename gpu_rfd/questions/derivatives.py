"""From some steps to a design, and from its summary to estimates that say what they are worth."""

import json
import math

import numpy as np

from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.errors import listing, warn
from gpu_rfd.planning.design import Contrast, Design, Step, central_bias, derivative
from gpu_rfd.planning.plan import Plan
from gpu_rfd.results.estimates import Estimates, largest_response, picked
from gpu_rfd.results.estimating import estimates, resolution
from gpu_rfd.results.rare import FEW, runs_to_resolve
from gpu_rfd.results.result import Result
from gpu_rfd.results.zeros import with_proven_zeros
from gpu_rfd.steps.allowances import StepAllowances, bias_floor
from gpu_rfd.steps.automatic import Choice, derivatives
from gpu_rfd.steps.given import differences_text
from gpu_rfd.steps.pilot import pilot_runs
from gpu_rfd.steps.rule import standard_errors
from gpu_rfd.summaries.summary import Summary

_HEADROOM = 2  # steps serve this many times the runs that they were chosen for
_FAR_APART = 10  # molecules
_WORTH_A_WARNING = 0.1  # the share of an observable's largest response that a few runs must be able to carry


class Derivatives:
    """Holds the design for some steps, and gives its estimates as (time, observable, derivative)."""

    def __init__(self, steps: list[Step], order: int, variance: bool, choice: Choice | None = None) -> None:
        self.steps, self.entries = steps, derivatives(len(steps), order)
        self.trust = choice.trust if choice else None
        self.runs_served = _HEADROOM * choice.runs if choice else 0
        self.is_resumed = False  # whether the steps come from a checkpoint
        self.pilot_runs = pilot_runs(choice.runs) if choice else 0
        self._latest: tuple[Summary, Plan, Estimates] | None = None
        contrasts: list[Contrast] = []
        scales: list[float] = []
        self.positions, self.central_bias_positions = np.full((2, len(self.entries)), -1)
        for index, moved in enumerate([steps[i] for i in entry] for entry in self.entries):
            if not any(step.obstacle for step in moved):
                self.positions[index] = len(contrasts)
                contrasts.append(derivative(*moved))
            if order == 1 and moved[0].difference == "richardson" and not choice:
                self.central_bias_positions[index] = len(contrasts)
                contrasts.append(central_bias(moved[0]))
            scales += [math.prod(max(abs(step.nominal), step.size) for step in moved)] * (len(contrasts) - len(scales))
        self.design = Design(contrasts, variance, scales=np.array(scales))
        self.values: Floats = np.array([step.nominal for step in steps])
        self.sizes: Floats = np.array([step.size for step in steps])
        self.divisors: Floats = np.array([self.sizes[list(entry)].prod() for entry in self.entries])

    def estimate(self, summary: Summary, plan: Plan) -> Estimates:
        """A question asks several times for the estimates of one summary, so the latest are kept."""
        if not (self._latest and self._latest[0] is summary and self._latest[1] is plan):
            found = estimates(summary, plan).at(self.positions)
            if self.trust:
                weights = picked(np.abs(plan.contrasts.spread_weight).max(axis=0), self.positions)
                # Four standard errors, because a large table has many chances to show a bias that is not there.
                # Two, once the runs have outgrown the pilot, which can then no longer vouch for the rest.
                evidence = standard_errors(2 if summary.runs > self.runs_served else 4, self.pilot_runs)
                found = StepAllowances(self.trust, self.divisors, weights, self.positions, evidence).added(
                    found, summary
                )
            changes = [[[self.steps[i].name] for i in entry] for entry in self.entries]
            self._latest = summary, plan, with_proven_zeros(found, plan, changes)
        return self._latest[2]

    @property
    def bias_floor(self) -> Floats:
        return bias_floor(self.trust) if self.trust else np.zeros(1)

    def add_steps(self, result: Result) -> None:
        steps = self.steps
        result.coords["parameter"] = [step.name for step in steps]
        result.add(("parameter",), value=[step.nominal for step in steps], step=[step.size for step in steps])
        result.add(("parameter",), discrete=[step.unit > 0 for step in steps], reason=[s.obstacle for s in steps])
        result.attrs["absolute_step"] = json.dumps({step.name: step.size for step in steps if not step.obstacle})
        result.attrs["difference"] = differences_text(steps)
        if stuck := [step for step in steps if step.obstacle]:
            warn(
                f"{listing(step.name for step in stuck)} cannot be moved, so the derivatives are NaN; see `reason`. "
                f"For {stuck[0].name!r}, {stuck[0].obstacle}."
            )

    def warn_of_bias(self, found: Estimates, runs: int) -> None:
        """Say where the bias of automatic steps is above the noise, and what would help."""
        if not (self.trust and (biased := found.is_biased_by_steps).any()):
            return
        remedy = "The response bends too sharply for the steps. More runs= make them smaller, or give step=."
        if runs > self.runs_served and self.is_resumed:
            remedy = "The checkpoint's steps were chosen for fewer runs. A new checkpoint= would get smaller ones."
        if self.trust.is_rough.any():
            remedy = (
                "The mean jumps or has a kink there, as when an output time is that of an event, so there is no "
                'derivative. Move that time or the parameter a little, or ask for one side: difference="forward".'
            )
        warn(
            f"For {self._names_in(biased)}, the bias of {biased.sum():,} entries could not be brought below their "
            f"noise; see `biased`. {remedy}"
        )

    def warn_of_rare_differences(self, found: Estimates, plan: Plan, runs: int) -> None:
        """Warn of the entries in which a few runs matter. The others only get the flag.

        In those, the variants end a few molecules apart, or the observable responds far more at other times, or to
        the same relative change of another parameter.
        """
        is_rare = found.rests_on_few & (found.large >= _FAR_APART * picked(resolution(plan), self.positions))
        scales = np.array([np.fmax(np.abs(self.values), self.sizes)[list(entry)].prod() for entry in self.entries])
        is_rare &= FEW * found.large / runs >= _WORTH_A_WARNING * largest_response(found.value, scales)
        if self.trust is not None and is_rare.any():
            warn(
                f"For {self._names_in(is_rare)}, {is_rare.sum():,} entries rest on a few runs in which the variants "
                "end far apart, as when one epidemic dies out and the other does not; see `unresolved`. About "
                f"{runs_to_resolve(found.met[is_rare], runs):,} runs would resolve them, and rtol= adds runs as needed."
            )

    def _names_in(self, flags: Flags) -> str:
        """List the parameters of the derivatives in which any entry is flagged."""
        flagged = np.flatnonzero(flags.reshape(-1, len(self.entries)).any(axis=0))
        return listing(self.steps[i].name for i in sorted({i for index in flagged for i in self.entries[index]}))
