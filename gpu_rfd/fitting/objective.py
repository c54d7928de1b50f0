"""All that the optimiser knows of a fit: a noisy loss over a space, whose noise falls as more runs are spent on it."""

import abc
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import SimulationError, TooManyStatesError
from gpu_rfd.fitting.quadratic import Quadratic
from gpu_rfd.fitting.space import Space

FIRST_RUNS = 8  # the fewest that show their own noise


class Effort(NamedTuple):
    """Says how well the loss is to be known. Two losses can be compared only if the first two fields agree."""

    runs: int  # the sample size, to which the variances of the loss and of its gradient are inversely proportional
    is_rough: bool = False  # asks for a smoother stand-in, which still has a slope far from the data
    is_check: bool = False  # no gradient will be taken here, so a fraction of the runs will do
    is_glance: bool = False  # only chooses among distant positions, so they may be run just as the nearest value was


class Value(NamedTuple):
    """Holds the loss at one position: half a sum of squares, or a negative log-likelihood."""

    position: Floats
    loss: float
    stderr: float
    details: Mapping[str, Floats] = {}  # what the objective needs for its gradient, and what `report.py` shows


class Spent(NamedTuple):
    ensembles: int = 0  # each with random streams of its own, or else solutions of the master equation
    trajectories: int = 0
    work: float = 0  # in the units of `planning/work.py`
    backends: tuple[str, ...] = ()


class Objective(abc.ABC):
    """Gives a loss, and is asked about many positions at once so that they can share launches.

    A position at which the model fails, or that the budget cannot pay for, gets None. The answers follow from the
    arguments and from `spent`, so setting that back repeats them.
    """

    space: Space
    spent: Spent = Spent()
    failure: Exception | None = None  # the reason for a None in the latest answer, unless that was the budget
    first_runs = FIRST_RUNS  # the sample size of the first round
    rough_runs = 0  # the sample size up to which the rough stand-in is the better guide
    negligible = 0.02  # of the loss, in its dispersion. Such a gain is a step of a fifth of a standard error
    fewest_runs = 0  # the sample size below which no answer counts as precise

    @abc.abstractmethod
    def values(self, positions: Floats, effort: Effort, near: Sequence[Value] = ()) -> list[Value | None]:
        """Evaluate the loss at positions (position, parameter). For each, `near` may hold the value that led there."""

    @abc.abstractmethod
    def quadratics(
        self, values: Sequence[Value], effort: Effort, earlier: Sequence[Quadratic | None]
    ) -> list[Quadratic | None]:
        """Find the gradient and the curvature at some values. For each, `earlier` may hold those found nearby."""

    @abc.abstractmethod
    def cost(self, effort: Effort) -> tuple[int, int]:
        """Count the trajectories that one value takes, and those that one quadratic takes."""

    @property
    @abc.abstractmethod
    def left(self) -> float:
        """Count the trajectories that may still be spent."""

    def dispersion(self, value: Value) -> float:
        """Return the variance of the data's residuals over that which the loss assumes. It scales the loss."""
        return 1.0

    def unit(self, value: Value) -> float:
        """Return the loss that counts as one unit of log-likelihood, when a fit is judged to have converged."""
        return self.dispersion(value)

    def failed(self, message: str) -> Exception:
        """Return an error that says what went wrong with the search, and then why."""
        failure = self.failure or SimulationError("Allow more with max_trajectories.")
        return failure if isinstance(failure, TooManyStatesError) else type(failure)(f"{message} {failure}")

    def tolerance_factor(self, value: Value) -> float:
        """Return how many times the usual variance the runs may leave in the estimate."""
        return 1.0

    @property
    def weariness(self) -> float:
        """Return how many times too few the runs may be to show convergence, when the search is given up."""
        return 1.0
