"""From moments to what is reported: estimates and their error bars."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rfd.arrays import Floats
from gpu_rfd.planning.plan import Plan
from gpu_rfd.results.result import Result
from gpu_rfd.summaries.statistics import SPREADS
from gpu_rfd.summaries.summary import Summary

RESOLVED_RUNS = 10  # that must differ before a standard error means much


def picked(array: NDArray[Any], positions: ArrayLike, missing: float = np.nan) -> NDArray[Any]:
    """Entries of the last axis. The position -1 stands for one that was not computed."""
    return np.concatenate([array, np.full((*array.shape[:-1], 1), missing, array.dtype)], axis=-1)[
        ..., np.asarray(positions)
    ]


class Estimates(NamedTuple):
    """Each is (time, observable, contrast)."""

    value: Floats
    stderr: Floats
    differed: NDArray[np.int64]
    unresolved: NDArray[np.bool_]

    def at(self, positions: ArrayLike) -> "Estimates":
        """Some of the contrasts. At the position -1 there is none, so the value is NaN."""
        missing = (np.nan, np.nan, 0, True)
        return Estimates._make(picked(array, positions, fill) for array, fill in zip(self, missing, strict=True))

    def add_to(self, result: Result, dims: tuple[str, ...], name: str) -> None:
        result.add(dims, **{name: self.value}, stderr=self.stderr, unresolved=self.unresolved, differed=self.differed)


def resolution(plan: Plan) -> Floats:
    """The value of a contrast in a run whose variants only just differ."""
    return np.asarray(plan.observables.units[:, None] * np.abs(plan.contrasts.spread_weight).max(axis=0))


def estimates(summary: Summary, plan: Plan) -> Estimates:
    """The contrasts' means. One is unresolved if too few runs differed for its standard error to mean much."""
    stderr = np.sqrt(summary.contrasts.covariance[0, 0] / summary.runs)
    exact = ~plan.observables.is_random[..., None] & (summary.contrasts.scatter[0, 0] == 0)
    # If no run differed, the error is not 0 but unknown. Give what a single one would have made it.
    if (unknown := (summary.differed == 0) & ~exact).any():
        stderr = np.where(unknown, resolution(plan) / summary.runs, stderr)
    return Estimates(summary.contrasts.mean[0], stderr, summary.differed, (summary.differed < RESOLVED_RUNS) & ~exact)


def expectations(summary: Summary, plan: Plan) -> Estimates:
    """The nominal means as a single contrast. One that rests on a few rare runs, or on none, is unresolved."""
    mean, scatter = summary.nominal.mean[0], summary.nominal.scatter[0, 0]
    stderr = np.sqrt(summary.nominal.covariance[0, 0] / summary.runs)
    rare = (scatter < RESOLVED_RUNS * plan.observables.units**2) & (mean**2 <= RESOLVED_RUNS * stderr**2)
    return Estimates._make(
        a[..., None] for a in (mean, stderr, np.zeros(mean.shape, int), rare & plan.observables.is_random)
    )


def scaled(summary: Summary, found: Estimates, positions: ArrayLike, values: Floats) -> tuple[Floats, Floats]:
    """d ln E / d ln c, with the delta method's standard error, which counts the noise in E too."""
    mean = np.where(summary.nominal.mean[0] == 0, np.nan, summary.nominal.mean[0])[..., None]
    error = picked(summary.contrasts.stderr(1 / mean, -summary.contrasts.mean[0] / mean**2), positions)
    error = np.where((found.differed == 0) | (error == 0), found.stderr / np.abs(mean), error)
    return values * found.value / mean, np.abs(values) * error


def variance_sensitivity(summary: Summary) -> tuple[Floats, Floats]:
    """The contrasts of the variants' sample variances, and their standard errors."""
    spreads, runs = summary[SPREADS], summary.runs
    return spreads.mean[-1] * (runs / (runs - 1) if runs > 1 else np.nan), np.sqrt(spreads.covariance[-1, -1] / runs)
