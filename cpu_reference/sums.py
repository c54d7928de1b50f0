"""The sums over runs from which every statistic is computed.

An *entry* is one observable at one time. A *column* is one variant by itself, or a contrast between variants. A *cell*
is one column of one entry. Runs are dealt out in turn to *slots*, each of which has sums of its own. There are as many
slots as points of a sweep, or a multiple of that, so that all the runs of a slot belong to one point.
"""

import enum
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cpu_reference.network import Floats, Indices

ROUNDING = 1e-14  # a contrast that is this small beside its terms counts as 0


class Feature(enum.IntEnum):
    """This is a number that each run has in each cell.

    Those from VALUE on are measured from an origin, which is their value in the point's first run. That keeps the
    digits of a small variance beside a large mean, and makes the variance of a constant exactly 0.
    """

    ONE = 0
    DIFFERS = 1  # whether the value itself is not 0
    VALUE_SQUARED = 2
    CONTROLLED_SQUARED = 3
    SPREAD = 4  # the contrast of the squares of the terms
    VALUE = 5
    NOMINAL = 6  # the first variant's value
    CONTROLLED = 7  # the value plus the whole correction of the control variates
    TERM = 8  # the value of the column's first variant. Its other variants follow


class Histogram(NamedTuple):
    """Counts each variant by itself, jointly in up to three entries. It has a bin for each combination of knots.

    A value between two knots counts for the lower one. If the histogram is soft, it is instead shared between the two,
    in proportion to how near it lies to each. Values beyond the knots count for the nearest.
    """

    entries: Sequence[int]
    knots: Sequence[Floats]  # for each of the entries, at least two
    is_soft: bool = True

    @property
    def size(self) -> int:
        return int(np.prod([len(knots) for knots in self.knots]))

    def shares(self, values: Floats) -> Iterator[tuple[Indices, Floats]]:
        """For values (..., entry), yield the bin at each corner of the box around them, and their share in it."""
        sides = []
        for axis, knots in enumerate(self.knots):
            value = np.fmin(np.fmax(values[..., axis], knots[0]), knots[-1])
            left = np.searchsorted(knots[1:-1], value, side="right")
            share = (value - knots[left]) / (knots[left + 1] - knots[left])
            share = share if self.is_soft else np.floor(share)
            sides.append([(left, 1 - share), (left + 1, share)])
        for corner in itertools.product(*sides):
            bins, shares = zip(*corner, strict=True)
            yield np.ravel_multi_index(bins, [len(knots) for knots in self.knots]), np.prod(shares, axis=0)


class Recipe(NamedTuple):
    """Says what to sum. A column is its first variant times the first weight, plus weighted differences from that."""

    points: int
    rows: Indices  # (entry,): where each lies among a run's values
    variants: Indices  # (term, column)
    weights: Floats  # (point or 1, term, column)
    products: Sequence[tuple[int, int]]  # of two features
    edges: Floats  # between the bins of a distribution. It is empty if there is none
    histograms: Sequence[Sequence[Histogram]]  # those of point p are at p modulo their number
    trial_limit: float  # beyond which a run was abandoned

    @property
    def origins(self) -> int:
        """Count the features that need an origin."""
        used = [Feature.NOMINAL, *itertools.chain(*self.products)]
        terms = len(self.variants) if Feature.SPREAD in used else 0
        return max(*used, Feature.TERM + terms - 1 if terms else 0) + 1 - Feature.VALUE


class Totals(NamedTuple):
    """Holds the sums so far. The axes of cells may have spare places at their ends."""

    origins: Floats  # (point, feature from VALUE on, cell)
    products: Floats  # (slot, product, cell)
    tallies: Floats  # (slot, 4): the trials, the accepted ones, the renewals of bounds, and the abandoned runs
    bins: Floats  # (slot, cell, bin, 4), as `_add_bins` lists them
    histograms: Floats  # (slot, variant, bin), with a point's histograms side by side


@np.errstate(invalid="ignore", over="ignore")
def add_runs(
    totals: Totals, recipe: Recipe, first_run: int, values: Floats, corrections: Floats | None, tallies: Floats
) -> None:
    """Add consecutive runs. `first_run` says how many were added before.

    `values` is (run, row, variant), any `corrections` are (run, entry, variant), and `tallies` is (group, run, 3).
    """
    runs, values = first_run + np.arange(len(values)), values[:, recipe.rows]
    slots, points = runs % len(totals.products), runs % recipe.points
    weights = recipe.weights[points % len(recipe.weights), :, None]  # (run, term, 1, column)
    terms = np.moveaxis(values[..., recipe.variants], 2, 1)  # (run, term, entry, column)

    value = _combined(terms, weights)
    controlled = value
    if corrections is not None:
        controlled = value + _combined(np.moveaxis(corrections[..., recipe.variants], 2, 1), weights)
    nominal = np.broadcast_to(values[..., :1], value.shape)
    measured = np.stack([value, nominal, controlled, *terms.swapaxes(0, 1)][: recipe.origins], axis=1)
    origins = totals.origins[..., : value[0].size]
    origins[runs[runs < recipe.points]] = measured[runs < recipe.points].reshape(-1, *origins.shape[1:])
    deviations = measured - origins[points].reshape(measured.shape)

    features = dict(enumerate(deviations.swapaxes(0, 1), start=Feature.VALUE))
    features |= {Feature.ONE: np.ones(value.shape), Feature.DIFFERS: (value != 0).astype(float)}
    features[Feature.VALUE_SQUARED] = features[Feature.VALUE] ** 2
    features[Feature.CONTROLLED_SQUARED] = features.get(Feature.CONTROLLED, 0) ** 2
    if (squares := deviations[:, Feature.TERM - Feature.VALUE :] ** 2).shape[1] == len(recipe.variants):
        features[Feature.SPREAD] = ((squares - squares[:, :1]) * weights).sum(axis=1)
    for index, (first, second) in enumerate(recipe.products):
        product = (features[first] * features[second]).reshape(len(runs), -1)
        _add_by_slot(totals.products[:, index, : product.shape[1]], slots, product)

    counted = np.minimum(tallies, recipe.trial_limit + 1).sum(axis=0)  # which is the same on every back end
    _add_by_slot(totals.tallies, slots, np.column_stack([counted, (tallies[..., 0] > recipe.trial_limit).any(axis=0)]))
    if len(recipe.edges):
        _add_bins(totals.bins, slots, recipe.edges, terms, weights, nominal)
    for index, histograms in enumerate(recipe.histograms):
        chosen = points % len(recipe.histograms) == index
        _add_histograms(totals.histograms, slots[chosen], histograms, values[chosen])


def _combined(terms: Floats, weights: Floats) -> Floats:
    """Return the columns' values. Subtracting first makes the contrast of equal values exactly 0."""
    parts = (terms[:, 1:] - terms[:, :1]) * weights[:, 1:]
    total = parts.sum(axis=1)
    # Terms that cancel leave rounding behind, which would count as a run that differed.
    total *= np.abs(total) > ROUNDING * np.abs(parts[:, 1:]).sum(axis=1)
    return np.asarray(terms[:, 0] * weights[:, 0] + total)


def _add_by_slot(sums: Floats, slots: Indices, amounts: Floats) -> None:
    """Add the amounts (run, ...) of consecutive runs to the sums (slot, ...)."""
    distinct = min(len(sums), len(slots))
    whole = len(slots) - len(slots) % distinct
    sums[slots[:distinct]] += amounts[:whole].reshape(-1, distinct, *amounts.shape[1:]).sum(axis=0)
    sums[slots[whole:]] += amounts[whole:]


def _add_bins(sums: Floats, slots: Indices, edges: Floats, terms: Floats, weights: Floats, nominal: Floats) -> None:
    """Treat each bin's indicator as an observable, and add up its value in each column.

    Beside that go its square, its product with the nominal indicator, and whether it is not 0. An undefined value lies
    in no bin.
    """
    bins, nominal_bins = (np.where(np.isnan(x), -1, np.searchsorted(edges, x, side="right")) for x in (terms, nominal))
    cells = np.arange(nominal[0].size).reshape(nominal.shape[1:])
    for term in range(bins.shape[1]):
        is_together = bins == bins[:, term, None]
        value = _combined(is_together.astype(float), weights)
        is_counted = (bins[:, term] >= 0) & ~is_together[:, :term].any(axis=1)  # once, if a bin has several terms
        amounts = np.stack([value, value**2, value * (bins[:, term] == nominal_bins), value != 0], axis=-1)
        np.add.at(sums, (slots[:, None, None], cells, bins[:, term]), amounts * is_counted[..., None])


def _add_histograms(sums: Floats, slots: Indices, histograms: Sequence[Histogram], values: Floats) -> None:
    first_bin, variants = 0, np.arange(values.shape[2])
    for histogram in histograms:
        for bins, shares in histogram.shares(values[:, list(histogram.entries)].swapaxes(1, 2)):
            np.add.at(sums, (slots[:, None], variants, first_bin + bins), shares)
        first_bin += histogram.size
