"""Running to a tolerance: when there are enough runs, and which entries made it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_rfd.arguments import positive_number, whole_number
from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.errors import RequestError, warn
from gpu_rfd.planning.plan import Plan
from gpu_rfd.results.estimates import RESOLVED_RUNS, Estimates, largest_response
from gpu_rfd.results.rare import growth_to_resolve
from gpu_rfd.results.result import Z_95, Result
from gpu_rfd.summaries.summary import Summary

_DEFAULT_MAX_RUNS = 1_000_000
_FORESIGHT = 8  # the growth of the runs over which their error can be foreseen
_MOST_ROOM = 0.95  # of an interval, that a bias may take
_SMALL_EFFECT = 0.1  # a scaled sensitivity; smaller ones get the absolute tolerance of one this large


class Tolerance(NamedTuple):
    """Holds how tight the 95% intervals must be."""

    rtol: float
    atol: float | None
    max_runs: int

    @classmethod
    def checked(cls, rtol: float | None, atol: float | None, max_runs: int | None) -> "Tolerance | None":
        if rtol is None and atol is None:
            if max_runs is not None:
                raise RequestError("max_runs limits a search for precision. Give rtol or atol too, or use runs=.")
            return None
        return cls(
            0.0 if rtol is None or (rtol == 0 and atol) else positive_number(rtol, "rtol"),
            None if atol is None else 0.0 if atol == 0 and rtol else positive_number(atol, "atol"),
            _DEFAULT_MAX_RUNS if max_runs is None else whole_number(max_runs, "max_runs"),
        )


@dataclass(frozen=True)
class Search:
    """Holds a tolerance applied to one design, as an ensemble's stopping rule. Arrays are (time, observable, entry)."""

    tolerance: Tolerance
    estimate: Callable[[Summary, Plan], Estimates]
    max_runs: int
    scales: Floats | float = 1  # of each parameter
    bias: Floats | float = 0  # NaN where no number of runs would remove it
    is_of_derivatives: bool = False  # of which an observable has many, to compare each with

    @np.errstate(all="ignore")
    def _allowed(self, summary: Summary, plan: Plan, least: Floats, most: Floats) -> Floats:
        """Return how far each interval may extend from the true value, if the size of that lies in a range."""
        rtol, units = self.tolerance.rtol, plan.observables.units
        atol: Floats | float | None = self.tolerance.atol
        if atol is None:
            mean, sd = np.abs(summary.nominal.mean[0]), np.sqrt(summary.nominal.covariance[0, 0])
            # Nothing can be relative to a mean that may be 0, so then the spread gives the scale. Not so for
            # a rare event, whose spread is far above its mean.
            size = np.where((mean <= 4 * sd / math.sqrt(summary.runs)) & (sd > units / 2), sd, mean)
            negligible = np.maximum(rtol * size[..., None] / self.scales, self._slight(summary, plan))
            # It is enough to know that the whole interval is negligible.
            atol = np.maximum(_SMALL_EFFECT * negligible, negligible - most)
        return np.asarray(np.maximum(atol, rtol * least))

    def _slight(self, summary: Summary, plan: Plan) -> Floats:
        """Return the error that the tolerance allows in each observable's largest response, in each entry's units."""
        if not (self.is_of_derivatives and self.tolerance.atol is None):
            return np.zeros(1)
        found = self.estimate(summary, plan)
        surely = np.where(found.unresolved, 0, np.maximum(np.abs(found.value) - 3 * found.stderr, 0))
        return self.tolerance.rtol * largest_response(surely, self.scales)

    def _is_slight(self, summary: Summary, plan: Plan) -> Flags:
        """Flag the entries whose whole interval is less than that."""
        found = self.estimate(summary, plan)
        return np.asarray(np.abs(found.value) + Z_95 * found.stderr + np.abs(self.bias) < self._slight(summary, plan))

    def surely_allowed(self, summary: Summary, plan: Plan) -> Floats:
        """Return that half-width, wherever further runs may take the estimates."""
        found = self.estimate(summary, plan)
        size, doubt = np.abs(found.value), 3 * found.stderr
        return self._allowed(summary, plan, size - doubt, size + doubt)

    @np.errstate(all="ignore")
    def _excess(self, summary: Summary, plan: Plan, value: Floats, stderr: Floats) -> Floats:
        """Return how far each interval extends from the true value, as a multiple of what is allowed."""
        half_width, size = Z_95 * stderr + np.abs(self.bias), np.abs(value)
        return np.asarray(np.where(half_width == 0, 0, half_width / self._allowed(summary, plan, size, size)))

    def worst_excess(self, summary: Summary, plan: Plan) -> float:
        if summary.runs < RESOLVED_RUNS:
            return math.inf
        found = self.estimate(summary, plan)
        excess = self._excess(summary, plan, found.value, found.stderr)
        if found.lasting_stderr.any():  # where the bias of leaps leaves no room, the noise alone is pursued
            is_hopeless = self._excess(summary, plan, found.value, found.lasting_stderr) > _MOST_ROOM
            excess = np.where(is_hopeless, self._excess(summary, plan, found.value, found.passing_stderr), excess)
        # An entry that rests on a few large differences needs more of them.
        excess = np.where(
            found.rests_on_few & ~self._is_slight(summary, plan),
            np.fmax(excess, np.sqrt(growth_to_resolve(found.met))),
            excess,
        )
        # What no run has met may never happen, and is pursued only if there is nothing else to report.
        unmet = found.unresolved & (found.value == 0) & (summary.nominal.mean[0] == 0)[..., None]
        if unmet.any():
            is_all = (unmet | (found.stderr == 0)).all()
            excess = np.where(unmet, np.inf if is_all and self.tolerance.atol is None else 0, excess)
        return float(np.nan_to_num(excess, posinf=math.inf).max(initial=0))

    def runs_wanted(self, summary: Summary, plan: Plan) -> int:
        worst, room = self.worst_excess(summary, plan), self.max_runs / summary.runs
        # Once it is clear that these steps will not do, the runs are better spent on the next ones.
        has_next = self.max_runs < self.tolerance.max_runs and summary.runs >= RESOLVED_RUNS
        if worst <= 1 or (has_next and room <= _FORESIGHT and worst > 2 * math.sqrt(room)):
            return summary.runs
        return math.ceil(summary.runs * min(4.0, max(1.2, 1.1 * min(worst, 2) ** 2)))

    def add_verdict(self, summary: Summary, plan: Plan, result: Result) -> None:
        found, (rtol, atol, max_runs) = self.estimate(summary, plan), self.tolerance
        excess = self._excess(summary, plan, found.value, found.stderr)
        converged = (excess <= 1) & ~found.unresolved & np.isfinite(found.stderr)
        result.add(result.variables[result.main][0], converged=converged.reshape(result[result.main].shape))
        if self.is_of_derivatives and atol is None:
            negligible = (excess <= 1) & (Z_95 * found.stderr > rtol * np.abs(found.value))
            result.add(result.variables[result.main][0], negligible=negligible.reshape(result[result.main].shape))
        result.attrs |= {"rtol": rtol, "max_runs": max_runs} | ({} if atol is None else {"atol": atol})
        # An unresolved entry may be known to be negligible, but only beside an observable that is itself resolved.
        is_rare = summary.nominal.scatter[0, 0] < RESOLVED_RUNS * plan.observables.units**2
        short = (
            ~converged & ~((excess <= 1) & ~is_rare[..., None] & ~found.rests_on_few) & ~self._is_slight(summary, plan)
        )
        short &= np.isfinite(found.value) & np.isfinite(self.bias)  # the others have their own warnings
        if short.any():
            rare = int((short & found.unresolved & ~found.rests_on_few).sum())
            message = (
                f"After {summary.runs:,} runs, {short.sum():,} of {short.size:,} entries are not yet as precise as "
                "asked; see `converged`. "
            )
            if rare:
                message += f"{rare:,} of them rest on fewer than {RESOLVED_RUNS} runs, so only more runs= can tell. "
            if rare < short.sum():
                message += "Raise max_runs or max_seconds, or loosen rtol or atol."
            if (short & (found.lasting_stderr > found.stderr / 2)).any():
                message += " The bias of the leaps takes up much of that, so a shorter tau= would help."
            warn(message)
