"""From moments to what is reported: estimates, error bars, and whether they are tight enough."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.experiment import Experiment
from gpu_rfd.network import Floats
from gpu_rfd.statistics import Summary

Z_95 = 1.959963984540054
RESOLVED_RUNS = 10  # that must differ before a standard error means much
_SMALL_EFFECT = 0.1  # a scaled sensitivity; smaller ones get the absolute precision of one this large


class Estimates(NamedTuple):
    """Each is (time, observable, contrast)."""

    value: Floats
    stderr: Floats
    differed: NDArray[np.int64]
    unresolved: NDArray[np.bool_]

    def every(self, stride: int, first: int = 0) -> "Estimates":
        return Estimates._make(array[..., first::stride] for array in self)


def estimates(summary: Summary, experiment: Experiment) -> Estimates:
    stderr = np.sqrt(summary.contrasts.covariance[0, 0] / summary.runs)
    is_random = (experiment.times > 0)[:, None] & experiment.observables.is_random
    exact = ~is_random[..., None] & (summary.contrasts.scatter[0, 0] == 0)
    # If no run differed, the error is not 0 but unknown. Give what one run that differed by 1 would make it.
    resolution = np.abs(experiment.contrasts.weight).max(axis=0) / summary.runs
    stderr = np.where((summary.differed == 0) & ~exact, resolution, stderr)
    return Estimates(summary.contrasts.mean[0], stderr, summary.differed, (summary.differed < RESOLVED_RUNS) & ~exact)


def scaled(summary: Summary, stride: int, stderr: Floats, values: Floats) -> tuple[Floats, Floats]:
    """d ln E / d ln c, with the delta method's standard error, which counts the noise in E too."""
    contrast, mean = summary.contrasts.mean
    mean = np.where(mean == 0, np.nan, mean)
    error = summary.contrasts.stderr(1 / mean, -contrast / mean**2)[..., ::stride]
    contrast, mean = contrast[..., ::stride], mean[..., ::stride]
    error = np.where(summary.differed[..., ::stride] == 0, stderr / np.abs(mean), error)
    return values * contrast / mean, np.abs(values) * error


def variance_sensitivity(summary: Summary, stride: int) -> tuple[Floats, Floats]:
    """The contrast of the variants' sample variances, and its standard error."""
    spreads, runs = summary.spreads, summary.runs
    assert spreads is not None
    value = spreads.mean[-1] * (runs / (runs - 1) if runs > 1 else np.nan)
    return value[..., ::stride], np.sqrt(spreads.covariance[-1, -1] / runs)[..., ::stride]


@dataclass(frozen=True)
class Tolerance:
    """How tight the 95% intervals must be."""

    rtol: float
    atol: float | None
    max_runs: int
    scales: Floats  # of each parameter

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

    def next_goal(self, summary: Summary, found: Estimates) -> int:
        worst = float(self.excess(summary, found).max()) if summary.runs >= RESOLVED_RUNS else math.inf
        if worst <= 1:
            return summary.runs
        return min(self.max_runs, math.ceil(summary.runs * min(4.0, max(1.2, 1.1 * min(worst, 2) ** 2))))
