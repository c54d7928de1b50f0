"""A back end's running sums, as the statistics read them on the host."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from cpu_reference.sums import Feature, Totals
from gpu_rfd.arrays import Floats
from gpu_rfd.summaries.moments import Moments
from gpu_rfd.summaries.tails import Tails

Product: TypeAlias = tuple[int, int]  # of two features, with the lesser first

_SQUARES = {Feature.VALUE: Feature.VALUE_SQUARED, Feature.CONTROLLED: Feature.CONTROLLED_SQUARED}


def products_for_moments(features: Sequence[int]) -> list[Product]:
    return [(first, second) for second in features for first in (Feature.ONE, *features) if first <= second]


def products_for_tails(feature: Feature) -> list[Product]:
    return [*products_for_moments([feature]), (_SQUARES[feature], feature), (_SQUARES[feature], _SQUARES[feature])]


@dataclass(frozen=True)
class Summed:
    """Covers neighbouring points that have equally many runs. Run i of a point is in fold i modulo the folds.

    The totals have the fold and any point in place of the slot, and (time, observable, column) in place of the cell.
    The feature or the product comes before all of those.
    """

    totals: Totals
    places: Mapping[Product, int]  # among the totals' products
    fold_runs: Floats  # (fold,)
    columns: int | slice = 0  # those that the methods return

    def at(self, columns: int | slice) -> "Summed":
        return replace(self, columns=columns)

    @property
    def runs(self) -> int:
        return int(self.fold_runs.sum())

    def origin(self, feature: int) -> Floats:
        """Return the value from which a feature is measured. One that is derived from others has none, and gets 0."""
        if not 0 <= feature - Feature.VALUE < len(self.totals.origins):  # the latter if there are no contrasts
            return np.zeros(())
        return np.asarray(self.totals.origins[feature - Feature.VALUE][..., self.columns])

    def by_fold(self, first: int, second: int = Feature.ONE) -> Floats:
        """Return the sums of the product of two features, with the fold as a first axis."""
        # A plan without contrasts sums nothing for them, and any product has the right shape for no columns.
        place = self.places.get((min(first, second), max(first, second)), 0)
        return np.asarray(self.totals.products[place][..., self.columns])

    def total(self, first: int, second: int = Feature.ONE) -> Floats:
        sums = self.by_fold(first, second)
        return np.asarray(sums[0] if len(sums) == 1 else sums.sum(axis=0))

    def moments(self, features: Sequence[int]) -> Moments:
        sums = np.array([self.total(feature) for feature in features])
        mean = sums / self.runs
        scatter = np.array([[self.total(first, second) for second in features] for first in features])
        scatter -= sums[:, None] * mean
        for index, feature in enumerate(features):
            mean[index] += self.origin(feature)
            scatter[index, index] = np.maximum(scatter[index, index], 0)  # against rounding
        return Moments(self.runs, mean, scatter)

    def runs_by_fold(self) -> Floats:
        """Return the runs of each fold, with axes that broadcast against the sums."""
        return self.fold_runs.reshape(-1, *[1] * self.origin(Feature.VALUE).ndim)

    def tails(self, feature: Feature, by_fold: bool = False) -> Tails:
        sums, runs = (self.by_fold, self.runs_by_fold()) if by_fold else (self.total, np.array(self.runs, float))
        square = _SQUARES[feature]
        powers = sums(feature), sums(feature, feature), sums(square, feature), sums(square, square)
        return Tails.from_powers(runs, self.origin(feature), powers)
