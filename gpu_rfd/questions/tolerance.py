"""Running to a precision: when there are enough runs, and which entries made it."""

import math
from dataclasses import dataclass

import numpy as np

from gpu_rfd.arguments import positive_number, whole_number
from gpu_rfd.ensemble.moments import Summary
from gpu_rfd.errors import RequestError, warn
from gpu_rfd.planning.design import Step
from gpu_rfd.planning.network import Floats
from gpu_rfd.planning.plan import Plan
from gpu_rfd.results.estimates import RESOLVED_RUNS, Estimates, estimates
from gpu_rfd.results.result import Z_95, Result

_DEFAULT_MAX_RUNS = 1_000_000
_SMALL_EFFECT = 0.1  # a scaled sensitivity; smaller ones get the absolute precision of one this large


@dataclass(frozen=True)
class Tolerance:
    """How tight the 95% intervals must be."""

    rtol: float
    atol: float | None
    max_runs: int
    scales: Floats  # of each parameter
    stride: int  # contrasts for each parameter, of which the first is judged

    def excess(self, summary: Summary, found: Estimates) -> Floats:
        """Each interval's half-width, as a multiple of what is allowed. Undefined entries count as 0."""
        atol: Floats | float | None = self.atol
        if atol is None:
            mean, variance = np.abs(summary.nominal.mean[0]), summary.nominal.covariance[0, 0]
            # Nothing can be relative to a mean that may be 0, so then the spread gives the scale.
            size = np.where(mean**2 > 16 * variance / summary.runs, mean, np.sqrt(variance))[..., None]
            # The error bar of an unresolved entry is in units of one molecule.
            negligible = self.rtol * np.where(found.unresolved, np.maximum(size, 1), size) / self.scales
            # It is enough to know that the whole interval is negligible.
            atol = np.maximum(_SMALL_EFFECT * negligible, negligible - np.abs(found.value))
        with np.errstate(all="ignore"):
            excess = Z_95 * found.stderr / np.maximum(atol, self.rtol * np.abs(found.value))
        return np.where(np.isnan(excess), 0, excess)

    def runs_wanted(self, summary: Summary, plan: Plan) -> int:
        found = estimates(summary, plan).every(self.stride)
        worst = float(self.excess(summary, found).max()) if summary.runs >= RESOLVED_RUNS else math.inf
        if worst <= 1:
            return summary.runs
        return min(self.max_runs, math.ceil(summary.runs * min(4.0, max(1.2, 1.1 * min(worst, 2) ** 2))))


def checked_tolerance(
    rtol: float | None, atol: float | None, max_runs: int | None, steps: list[Step], stride: int
) -> Tolerance | None:
    if rtol is None and atol is None:
        if max_runs is not None:
            raise RequestError("max_runs limits a search for precision. Give rtol or atol too, or use runs=.")
        return None
    return Tolerance(
        0.0 if rtol is None or (rtol == 0 and atol) else positive_number(rtol, "rtol"),
        None if atol is None else 0.0 if atol == 0 and rtol else positive_number(atol, "atol"),
        _DEFAULT_MAX_RUNS if max_runs is None else whole_number(max_runs, "max_runs"),
        np.array([abs(step.nominal) or step.size for step in steps]),
        stride,
    )


def add_convergence(result: Result, tolerance: Tolerance, summary: Summary, found: Estimates) -> None:
    loose = tolerance.excess(summary, found) > 1
    converged = ~loose & ~found.unresolved & np.isfinite(found.stderr)
    result.add(("time", "observable", "parameter"), converged=converged)
    result.attrs |= {"rtol": tolerance.rtol, "max_runs": tolerance.max_runs}
    result.attrs |= {} if tolerance.atol is None else {"atol": tolerance.atol}
    if loose.any():
        warn(
            f"After {summary.runs:,} runs, {loose.sum():,} of {loose.size:,} entries are not yet as precise as asked; "
            "see `converged`. Raise max_runs or max_seconds, or loosen rtol or atol."
        )
