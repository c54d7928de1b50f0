"""The objective for a table of cells: their likelihood, over soft bins.

A value between two *knots* is shared between their bins, in proportion to how near it lies to each. Cells and runs
are shared out alike, so the fit stays consistent. The knots lie closer as the runs grow, until each count has its own.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpu_reference.sums import Histogram
from gpu_rfd.arrays import Floats, Positions
from gpu_rfd.fitting.comparison import Comparison, Fitness, Folds, Squares, squares_and_noise
from gpu_rfd.fitting.objective import Value
from gpu_rfd.fitting.sampler import Sample
from gpu_rfd.fitting.simulated import SimulatedObjective
from gpu_rfd.measurements.data import Data, are_whole, column_sizes

_PRIOR = 0.5  # runs that each bin is given (Jeffreys), so that one which no run has met does not decide the fit
_LEAST_RUNS = 8  # that should fall between two knots
_SHIFT = 0.5  # of a distribution, in its own standard deviations, over which its bins respond linearly
_KNOTS = {1: 5, 2: 2, 3: 1.3}  # for each of so many columns, as a multiple of the sixth root of the runs
_QUANTILES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # of the cells, at which their rough summaries part
_FAR_KNOTS = np.arange(-20.0, 21)  # on the logarithmic scale of those summaries, which so reaches 2e8 times its knee
_KNEE = 0.01  # of a continuous column's largest value, above which that scale is logarithmic. For counts it is 1
_MANY_CELLS = 10_000  # at one time, beyond which they are no longer looked at one by one
_FINENESS = 512  # a value then moves by at most one part in so many of its distance from the median
_LEAST_SPREAD = 0.05  # that the logarithms of cells are taken to have


class CellsObjective(SimulatedObjective):
    kind, reported = "cells", "negative log-likelihood"
    rough_runs = 32

    @functools.cached_property
    def _snapshots(self) -> list["Snapshot"]:
        return list(snapshots_in(self.data))

    def comparison(self, runs: int, is_rough: bool) -> Comparison:
        return CellSummaries(self.data) if is_rough else Likelihood(self._snapshots, self.data.shape[0], runs)

    def against_controls(self) -> str:
        return "the likelihood of cells has no control variates"

    def dispersion(self, value: Value) -> float:
        return max(1, float(value.details["chi_square"]) / max(1, float(value.details["terms"]) - self.space.size))


class Snapshot(NamedTuple):
    """Holds the cells of one condition and time that have the same columns."""

    condition: int
    entries: Positions  # of those columns at that time, among all the times and columns
    values: Floats  # (distinct cell, column)
    repeats: Floats  # (distinct cell,)


def snapshots_in(data: Data) -> Iterator[Snapshot]:
    for condition, time, rows in data.samples():
        are_present, pattern_of_row = ~np.isnan(rows), np.zeros(len(rows), np.intp)
        for column in are_present.T if not are_present.all() else ():
            pattern_of_row = np.unique(2 * pattern_of_row + column, return_inverse=True)[1]
        for pattern in range(pattern_of_row.max() + 1):
            alike = np.flatnonzero(pattern_of_row == pattern)
            columns = np.flatnonzero(are_present[alike[0]])
            cells = _distinct([_coarsened(rows[alike, column]) for column in columns])
            yield Snapshot(condition, time * data.shape[2] + columns, *cells)


def _coarsened(values: Floats) -> Floats:
    """Round the values of very many cells far more finely than any bins lie, so that most of them become alike."""
    if len(values) <= _MANY_CELLS:
        return values
    middle = np.partition(values, len(values) // 2)[len(values) // 2]
    fractions, exponents = np.frexp(values - middle)
    return np.asarray(middle + np.ldexp(np.round(fractions * _FINENESS) / _FINENESS, exponents))


def _distinct(columns: list[Floats]) -> tuple[Floats, Floats]:
    """Return the distinct rows of up to three columns in rising order, and how often each comes."""
    levels, codes = zip(*(np.unique(column, return_inverse=True) for column in columns), strict=True)
    shape = tuple(map(len, levels))
    keys, repeats = np.unique(np.ravel_multi_index(codes, shape), return_counts=True)
    rows = [each[index] for each, index in zip(levels, np.unravel_index(keys, shape), strict=True)]
    return np.column_stack(rows), repeats.astype(float)


class _OnHistograms(Comparison):
    """Keeps track of where the bins of its histograms lie in a sample."""

    def __init__(self, conditions: int) -> None:
        self.histograms: list[list[Histogram]] = [[] for _ in range(conditions)]

    def added(self, condition: int, histogram: Histogram) -> Positions:
        """Ask for a histogram, and return the condition and the place of each of its bins, as (2, bin)."""
        first = sum(each.size for each in self.histograms[condition])
        self.histograms[condition].append(histogram)
        return np.array([np.full(histogram.size, condition), first + np.arange(histogram.size)])


def knots_for(cells: Floats, cell_repeats: Floats, count: int, least_cells: float) -> Floats:
    """Pick about `count` of the values, which are closest where the cells are, but reach into the tails.

    A further one at either end takes the runs that lie beyond all cells.
    """
    values, value_of_cell = np.unique(cells, return_inverse=True)
    repeats = np.bincount(value_of_cell, cell_repeats)
    weights = np.cumsum(np.sqrt(repeats)) - np.sqrt(repeats) / 2
    shares = (1 - np.cos(np.linspace(0, np.pi, count))) / 4 + np.linspace(0, 1 / 2, count)
    wanted = np.unique(np.round(np.interp(shares * np.ptp(weights) + weights[0], weights, np.arange(len(values)))))
    below, kept = np.cumsum(repeats) - repeats / 2, [0]
    for index in wanted[1:-1].astype(int):
        if min(below[index] - below[kept[-1]], below[-1] - below[index]) >= least_cells:
            kept.append(index)
    knots = np.unique(values[[*kept, -1]])
    beyond = 1 if are_whole(values) else np.diff(knots).min(initial=abs(knots[-1]) / 10)
    return np.unique([knots[0] - beyond * (knots[0] != 0), *knots, knots[-1] + beyond])


def _volumes(histogram: Histogram, values: Floats) -> Floats:
    """Return for each bin how many of the possible values share in it, or for continuous ones how wide a range."""
    volumes = np.ones(1)
    for is_whole, knots in zip(are_whole(values), histogram.knots, strict=True):
        padded = np.array([knots[0] - is_whole, *knots, knots[-1] + is_whole])  # an outer knot is a count itself
        volumes = np.outer(volumes, (padded[2:] - padded[:-2]) / 2).ravel()
    return volumes


class Likelihood(_OnHistograms):
    """Its bins suit so many runs. A cell that lacks some columns counts with the distribution of the others."""

    def __init__(self, snapshots: list[Snapshot], conditions: int, runs: int) -> None:
        super().__init__(conditions)
        places, volumes, corners, first_bin, first_cell = [], [], [], 0, 0
        for condition, entries, values, repeats in snapshots:
            count, least_cells = round(_KNOTS[len(entries)] * runs ** (1 / 6)), _LEAST_RUNS * repeats.sum() / runs
            histogram = Histogram(entries.tolist(), [knots_for(each, repeats, count, least_cells) for each in values.T])
            places.append(self.added(condition, histogram))
            volumes.append(_volumes(histogram, values))
            cells = first_cell + np.arange(len(values))
            corners += [(cells, first_bin + bins, shares) for bins, shares in histogram.shares(values)]
            first_bin, first_cell = first_bin + histogram.size, first_cell + len(values)
        self._places, self._volumes = np.hstack(places), np.concatenate(volumes)
        # Each of these has an entry for each corner of the box around each distinct cell.
        self._cell_of, self._bin_of, self._share_of = map(np.concatenate, zip(*corners, strict=True))
        self._repeats = np.concatenate([snapshot.repeats for snapshot in snapshots])
        self._snapshot_of = np.repeat(np.arange(len(snapshots)), list(map(len, volumes)))
        self._cells = np.array([snapshot.repeats.sum() for snapshot in snapshots])[self._snapshot_of]
        self._observed, squares = (
            np.bincount(self._bin_of, self._repeats[self._cell_of] * self._share_of**power, first_bin)
            for power in (1, 2)
        )
        # A bin that is shared varies less than a count does.
        typical = np.bincount(self._snapshot_of, squares)[self._snapshot_of] / self._cells
        self._dispersions = (squares + typical) / (self._observed + 1)

    def features(self, sample: Sample) -> Floats:
        return np.asarray(sample.shares[:, :, *self._places])

    def _probabilities(self, folds: Folds) -> Floats:
        return np.asarray(folds.means.mean(axis=0) + _PRIOR / folds.runs)

    def residuals(self, folds: Folds, centre: Folds) -> Floats:
        """Their slopes give the likelihood's own gradient, and the mean of its expected and its observed curvature.

        They go as the logarithms of the probabilities, which in a tail are far more nearly linear.
        """
        at_centre, here = self._probabilities(centre), self._probabilities(folds)
        expected = self._cells * at_centre
        sd = np.sqrt((expected + self._observed) / 2)
        rise = np.log(here / at_centre) + (folds.means - folds.means.mean(axis=0)) / here
        return np.asarray((expected - self._observed) / sd + sd * rise)

    def linear_range(self, folds: Folds) -> float:
        return _SHIFT**2 * float(self._repeats.sum())

    def fitness(self, folds: Folds) -> Fitness:
        probabilities, shares = self._probabilities(folds), self._observed / self._cells
        _, noise, stderr = squares_and_noise(self.residuals(folds, folds))
        loss = self._observed @ np.log(np.where(shares > 0, shares, 1) / probabilities)

        expected = self._cells * folds.means.mean(axis=0)
        is_judged = (expected > 1) | (self._observed > 5)  # emptier bins are far from normal
        variances = np.maximum(expected, (expected + self._observed) / 2) * (1 + self._cells / folds.runs)
        chi_square = ((expected - self._observed)[is_judged] ** 2 / variances[is_judged]).sum()
        terms = (self._dispersions - shares).clip(0)[is_judged].sum()

        # For the cells' own values, each bin's probability is spread over the values that share in it.
        totals = np.maximum(1, np.bincount(self._snapshot_of, probabilities))[self._snapshot_of]
        densities = (probabilities / totals / self._volumes)[self._bin_of] * self._share_of
        reported = -self._repeats @ np.log(np.bincount(self._cell_of, densities))
        return Fitness(float(loss - noise / 2), stderr, float(chi_square), float(terms), float(reported))


class CellSummaries(_OnHistograms, Squares):
    """Measures how far a cell reaches into the stretches between some quantiles, in each column at each time.

    The two outer stretches have no end, and the scale is logarithmic. So unlike a likelihood, these still point the
    way when no run comes near any cell.
    """

    def __init__(self, data: Data) -> None:
        super().__init__(data.shape[0])
        knees = np.where(are_whole(data.values), 1, _KNEE * column_sizes(data.values))
        spreads = np.nanstd(np.arcsinh(data.values / knees), axis=0)
        places, weights, targets, sds = [], [], [], []
        for (condition, time, rows), column in itertools.product(data.samples(), range(len(knees))):
            if not (cells := rows[:, column][~np.isnan(rows[:, column])]).size:
                continue
            number, stride = len(cells), 1 + len(cells) // _MANY_CELLS
            cells = np.sort(cells)[stride // 2 :: stride]
            scaled = np.arcsinh(cells / knees[column])
            quantiles = np.unique(np.quantile(scaled, _QUANTILES).round(6))
            levels = np.union1d(quantiles, _FAR_KNOTS)
            knots = knees[column] * np.sinh(levels)
            bins = self.added(condition, Histogram([time * len(knees) + column], [knots]))
            sd = max(scaled.std(), spreads[column] / 4, _LEAST_SPREAD) / np.sqrt(number * (len(quantiles) + 1))
            for low, high in itertools.pairwise([-np.inf, *quantiles, np.inf]):
                places.append(bins)
                weights.append(levels.clip(low, high))
                targets.append(np.interp(cells, knots, weights[-1]).mean())  # as the runs are shared among the knots
                sds.append(sd)
        self._places, self._weights = np.hstack(places), np.concatenate(weights)
        self._firsts = np.cumsum([0, *map(len, weights[:-1])])
        self.target, self.sd = np.array(targets), np.array(sds)

    def features(self, sample: Sample) -> Floats:
        return np.add.reduceat(sample.shares[:, :, *self._places] * self._weights, self._firsts, axis=2)
