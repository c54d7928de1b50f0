"""Sums over runs for the bins of a distribution. A run is in one bin for each variant, so counting beats summing.

Each bin's indicator is an observable like any other, with a mean and contrasts.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats, Positions
from gpu_rfd.planning.plan import Plan

FOLDS = 16  # independent parts of the ensemble, whose products have none of the bias that squares have


class Histogram(NamedTuple):
    """Run i is in fold i mod FOLDS."""

    runs: int
    counts: Floats  # (fold, time, bin, 1): of the nominal variant
    sums: Floats  # (fold, time, bin, contrast)
    squares: Floats  # (time, bin, contrast), as are the others
    at_nominal: Floats  # the sum over the runs whose nominal variant is in the bin
    differed: Floats  # the runs in which the contrast is not 0

    @property
    def share(self) -> Floats:
        """(time, bin, 1): the mean of the nominal indicator."""
        return np.asarray(self.counts.sum(axis=0) / self.runs)

    @property
    def share_scatter(self) -> Floats:
        return self.runs * self.share * (1 - self.share)


def histogram(values: Floats, runs: range, plan: Plan) -> Histogram:
    """Of values (run, time, variant). An undefined one goes to a further bin, which is dropped at the end."""
    bins, (positions, weights) = plan.observables.bins, plan.contrasts
    assert bins is not None
    shape = n_times, n_bins, n_contrasts = values.shape[1], bins.size + 1, plan.contrasts.size
    bin_of = np.where(np.isnan(values), bins.size, np.searchsorted(bins.edges[1:-1], values, side="right"))
    cells = bin_of + n_bins * np.arange(n_times)[:, None]  # a time and a bin as one index
    fold = np.arange(runs.start, runs.stop) % FOLDS
    nominal_places = cells[..., 0] + (n_times * n_bins * fold)[:, None]
    counts = _totals(nominal_places.ravel(), None, (FOLDS, n_times, n_bins, 1))

    # Only a contrast whose variants lie in different bins adds anything.
    run, time, contrast = np.nonzero((cells[..., positions[1:]] != cells[..., positions[:1]]).any(axis=2))
    term_cells, nominal_cell = cells[run, time, positions[:, contrast]], cells[run, time, 0]
    sums = np.zeros((FOLDS, *shape))
    squares, at_nominal, differed = np.zeros((3, *shape))
    for k, cell in enumerate(term_cells):
        is_first_in_cell = (term_cells[:k] != cell).all(axis=0)  # so that a cell with several terms counts once
        value = ((term_cells == cell) * weights[:, contrast]).sum(axis=0) * is_first_in_cell
        place = cell * n_contrasts + contrast
        sums += _totals(place + fold[run] * squares.size, value, sums.shape)
        squares += _totals(place, value**2, shape)
        at_nominal += _totals(place, value * (cell == nominal_cell), shape)
        differed += _totals(place, (value != 0).astype(float), shape)
    return Histogram(len(runs), *(array[..., :-1, :] for array in (counts, sums, squares, at_nominal, differed)))


def _totals(places: Positions, amounts: Floats | None, shape: tuple[int, ...]) -> Floats:
    """Add amounts, or else ones, into a table, at positions in its flattened form."""
    return np.bincount(places, amounts, math.prod(shape)).astype(float).reshape(shape)
