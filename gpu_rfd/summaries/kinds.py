"""What a statistic must be able to do, and the two kinds that do most of it: moments, and plain totals."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from cpu_reference.sums import Feature
from gpu_rfd.planning.plan import Contrasts, Plan
from gpu_rfd.summaries.bins import BinSums
from gpu_rfd.summaries.moments import Moments
from gpu_rfd.summaries.summed import Product, Summed, products_for_moments

Value = TypeVar("Value")
# Makes one array of several like ones. It is also told where their axis of points is, or else that of times.
Rearrangement: TypeAlias = Callable[[list[NDArray[Any]], int], NDArray[Any]]
Columns: TypeAlias = Literal["nominal", "contrasts", "variants"]


class Statistic(abc.ABC, Generic[Value]):
    """Its values are over (time, observable), or (point, time, observable) in a sweep, and then over its columns.

    Those are the contrasts or the variants. A statistic of the nominal variant has no axis for them.
    """

    may_start_late = False  # whether it is still of use if it lacks the first runs of an ensemble

    def __init__(self, name: str, columns: Columns) -> None:
        self.name, self.columns = name, columns  # the name is that in a summary and in a checkpoint

    def is_kept(self, plan: Plan) -> bool:
        return True

    def products(self, plan: Plan) -> list[Product]:
        """List the products of features that the back end must sum for it."""
        return []

    @abc.abstractmethod
    def of(self, summed: Summed, plan: Plan) -> Value:
        """Compute it from the sums of its columns."""

    def of_bins(self, bins: BinSums) -> Value | None:
        """Compute it for the bins of a distribution. A statistic that returns None covers the observable alone."""
        return None

    @abc.abstractmethod
    def merged(self, first: Value, second: Value, contrasts: Contrasts) -> Value:
        """Combine the values of two sets of runs."""

    @abc.abstractmethod
    def rearranged(self, values: Sequence[Value], change: Rearrangement) -> Value:
        """Make one value from several of equally many runs, such as those of neighbouring points."""

    @abc.abstractmethod
    def as_of(self, value: Value, runs: int) -> Value:
        """Return it as if there had been fewer runs, with the same means and covariances."""

    @abc.abstractmethod
    def to_arrays(self, value: Value) -> dict[str, NDArray[Any]]:
        """Return the arrays that a checkpoint stores."""

    @abc.abstractmethod
    def from_arrays(self, arrays: Mapping[str, NDArray[Any]], runs: int) -> Value | None:
        """Read it back, or return None if it is not there, as in a checkpoint from before it existed."""


class MomentsOf(Statistic[Moments]):
    """Keeps the means and covariances of some features of a run."""

    def features(self, plan: Plan) -> list[int]:
        return [Feature.VALUE]

    def products(self, plan: Plan) -> list[Product]:
        return products_for_moments(self.features(plan))

    def of(self, summed: Summed, plan: Plan) -> Moments:
        return summed.moments(self.features(plan))

    def merged(self, first: Moments, second: Moments, contrasts: Contrasts) -> Moments:
        return first.merged(second)

    def rearranged(self, values: Sequence[Moments], change: Rearrangement) -> Moments:
        mean = change([moments.mean for moments in values], 1)
        scatter = change([moments.scatter for moments in values], 2)
        return Moments(values[0].runs, mean, scatter)

    def as_of(self, value: Moments, runs: int) -> Moments:
        return Moments(runs, value.mean, value.scatter * (runs - 1) / max(1, value.runs - 1))

    def to_arrays(self, value: Moments) -> dict[str, NDArray[Any]]:
        return {f"{self.name}_mean": value.mean, f"{self.name}_scatter": value.scatter}

    def from_arrays(self, arrays: Mapping[str, NDArray[Any]], runs: int) -> Moments | None:
        if f"{self.name}_mean" not in arrays:
            return None
        return Moments(runs, arrays[f"{self.name}_mean"], arrays[f"{self.name}_scatter"])


class TotalOf(Statistic[NDArray[Any]]):
    """Keeps a sum over the runs."""

    leading_axes = 0  # before the point or the time

    def merged(self, first: NDArray[Any], second: NDArray[Any], contrasts: Contrasts) -> NDArray[Any]:
        return np.asarray(first + second)

    def rearranged(self, values: Sequence[NDArray[Any]], change: Rearrangement) -> NDArray[Any]:
        return change(list(values), self.leading_axes)

    def as_of(self, value: NDArray[Any], runs: int) -> NDArray[Any]:
        return value

    def to_arrays(self, value: NDArray[Any]) -> dict[str, NDArray[Any]]:
        return {self.name: value}

    def from_arrays(self, arrays: Mapping[str, NDArray[Any]], runs: int) -> NDArray[Any] | None:
        return arrays.get(self.name)
