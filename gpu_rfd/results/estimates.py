"""From moments to what is reported: estimates and their error bars."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.ensemble.moments import Summary
from gpu_rfd.planning.network import Floats
from gpu_rfd.planning.plan import Plan
from gpu_rfd.results.result import Result

RESOLVED_RUNS = 10  # that must differ before a standard error means much


class Estimates(NamedTuple):
    """Each is (time, observable, contrast)."""

    value: Floats
    stderr: Floats
    differed: NDArray[np.int64]
    unresolved: NDArray[np.bool_]

    def every(self, stride: int, first: int = 0) -> "Estimates":
        return Estimates._make(array[..., first::stride] for array in self)

    def add_to(self, result: Result, dims: tuple[str, ...], name: str) -> None:
        result.add(dims, **{name: self.value}, stderr=self.stderr, unresolved=self.unresolved, differed=self.differed)


def estimates(summary: Summary, plan: Plan) -> Estimates:
    stderr = np.sqrt(summary.contrasts.covariance[0, 0] / summary.runs)
    is_random = (plan.times > 0)[:, None] & plan.observables.is_random
    exact = ~is_random[..., None] & (summary.contrasts.scatter[0, 0] == 0)
    # If no run differed, the error is not 0 but unknown. Give what one run that differed by 1 would make it.
    resolution = np.abs(plan.contrasts.weight).max(axis=0) / summary.runs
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
