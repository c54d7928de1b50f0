"""What all objectives that compare a model with a table have in common, and all that a report asks of them."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.ensemble.progress import Watch
from gpu_rfd.fitting.objective import Effort, Objective, Value
from gpu_rfd.fitting.predictions import DisplayBins
from gpu_rfd.fitting.problem import Problem
from gpu_rfd.fitting.quadratic import Quadratic
from gpu_rfd.measurements.data import Data, column_sizes
from gpu_rfd.options import Options

LEAST_DISPERSION = 1e-5  # without stated errors, which are then at least 0.3% of a column's largest value
_LEAST_SHARE_OF_STATED = 0.25  # of their stated variance, which means are taken to have however well they fit


class MeasuredObjective(Objective):
    """The details of a value have its `chi_square`, the `terms` in that, and the objective as it is `reported`."""

    watch: Watch
    advice: str  # on how to get further, for a fit that has not converged

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.space, self.data, self.options = problem, problem.space, problem.data, options
        self.display_bins = DisplayBins(problem.data)

    @abc.abstractmethod
    def described(self, value: Value) -> Mapping[str, Floats]:
        """Return the details of a value with its predictions, which are its `mean`, `sd` and `probability`."""

    @abc.abstractmethod
    def attributes(self, value: Value) -> dict[str, Any]:
        """Return what a result records of how the value was computed."""

    @abc.abstractmethod
    def doubt_about_burn_in(self, value: Value) -> str:
        """Say if the burn-in is too short for a steady state there."""

    @abc.abstractmethod
    def profiling(self, last: Effort, best: Value) -> tuple[Effort, Effort]:
        """Return the efforts with which a profile's points are found and then measured, after a search's last."""

    def shift_by_leaps(self, value: Value, dispersion: float, quadratic: Quadratic | None = None) -> float:
        """Return by how many standard errors the bias of leaps could move the estimates."""
        return 0

    def doubt_about_data(self, value: Value) -> str:
        """Name any observation of a series that the model can hardly give there."""
        return ""

    def evident_chi_square(self, value: Value) -> float:
        """Means may be known far more precisely than the runs give them, so three standard errors are taken off."""
        return float(value.details["chi_square"]) - (0 if self.data.is_of_cells else 3 * 2 * value.stderr)

    def dispersion(self, value: Value) -> float:
        if "chi_square" not in value.details:
            return 1
        freedom = max(1, float(value.details["terms"]) - self.space.size)
        ratio = float(value.details["chi_square"]) / freedom
        if self.data.is_of_cells:
            return max(1, ratio)
        if self.data.sds is None:
            return max(LEAST_DISPERSION, ratio)
        return max(_LEAST_SHARE_OF_STATED, min(ratio, 1), self.evident_chi_square(value) / freedom)

    def unit(self, value: Value) -> float:
        if self.data.is_of_cells:
            return 1
        return max(1, self.dispersion(value)) if self.data.knows_its_noise else self.dispersion(value)


class LogLikelihood(NamedTuple):
    value: float
    stderr: float
    per_loss: float  # by how much it falls if the loss rises by 1
    further_parameters: int = 0  # which is 1 if the data's noise is estimated too


def log_likelihood_of(data: Data, details: Mapping[str, Floats]) -> LogLikelihood:
    """Return it from the details of a value that is not rough."""
    reported, stderr = float(details["reported"]), float(details["reported_stderr"])
    if data.kind != "means":
        return LogLikelihood(-reported, stderr, 1)
    sizes = np.broadcast_to(column_sizes(data.values), data.values.shape)  # to which unstated errors are in proportion
    sds = (sizes if data.sds is None else data.sds)[~np.isnan(data.values)]
    constant = -np.log(np.sqrt(2 * np.pi) * sds).sum()
    if data.sds is not None:
        return LogLikelihood(constant - reported / 2, stderr / 2, 1)
    variance = max(reported / len(sds), 1e-300)
    return LogLikelihood(constant - len(sds) / 2 * (1 + np.log(variance)), stderr / 2 / variance, 1 / variance, 1)
