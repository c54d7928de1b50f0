"""Reduces a range of runs to its summaries. The sums stay with the back end until a summary is asked for."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_reference.sums import Recipe, Totals
from gpu_rfd.arrays import Floats
from gpu_rfd.backends.base import TALLIES, Backend, Records
from gpu_rfd.planning.plan import Plan
from gpu_rfd.signals import uninterrupted
from gpu_rfd.summaries.bins import FOLDS, BinSums
from gpu_rfd.summaries.by_point import Summaries, Tile
from gpu_rfd.summaries.kinds import Statistic
from gpu_rfd.summaries.observing import Observer
from gpu_rfd.summaries.statistics import STATISTICS
from gpu_rfd.summaries.summary import Summary, rearranged
from gpu_rfd.summaries.summed import Product, Summed

_RUNS_OF_A_SLOT = 64  # the fewest for which a further slot is made, since the slots must be added up


def kept_statistics(plan: Plan) -> list[Statistic[Any]]:
    folding = plan.experiment.folding
    return [each for each in STATISTICS if each.is_kept(plan) and (each.columns != "variants" or folding)]


def summed_products(plan: Plan) -> list[Product]:
    with_columns = (each for each in kept_statistics(plan) if each.columns != "contrasts" or plan.contrasts.size)
    return list(dict.fromkeys(product for each in with_columns for product in each.products(plan)))


def kept_folds(plan: Plan) -> int:
    """Return how many parts of a point's runs the statistics tell apart."""
    if plan.experiment.folding:
        return plan.experiment.folding.folds
    if plan.observables.bins:
        return FOLDS
    return 2 if plan.has_controls else 1


def single_columns(plan: Plan) -> int:
    """Return how many of the first variants are summed by themselves. The contrasts are the columns after them."""
    return len(plan.variants) if plan.experiment.folding else 1


class Reduction:
    """Takes the runs of a range in their order. Its sums begin with the point of the range's first run."""

    def __init__(self, plan: Plan, backend: Backend, runs: range) -> None:
        self.plan, self.backend, self.runs, self.added = plan, backend, runs, 0
        self._observer, self._paths = Observer(plan, backend), list[Floats]()
        self._folds, recipe = kept_folds(plan), self._recipe()
        least = self._folds * recipe.points
        size = len(recipe.rows) * recipe.variants.shape[1] * (1 + len(recipe.edges))
        copies = max(1, min(backend.busy_cells // (least * size), len(runs) // (least * _RUNS_OF_A_SLOT)))
        with backend.activated():
            self._sums = backend.sums(recipe, least * copies, len(plan.variants))

    def _recipe(self) -> Recipe:
        plan, singles, (variants, weights) = self.plan, single_columns(self.plan), self.plan.contrasts
        points = (self.runs.start + np.arange(min(len(self.runs), plan.round_size))) % plan.round_size
        weights = weights.swapaxes(0, 1)[points] if weights.ndim == 3 else weights[None]
        weights = np.concatenate([np.zeros((*weights.shape[:2], singles)), weights], axis=2)
        weights[:, 0] = np.arange(weights.shape[2]) < singles  # a contrast's own weights add up to 0
        histograms = plan.experiment.folding.histograms if plan.experiment.folding else []
        return Recipe(
            points=len(points),
            rows=self._observer.rows,
            variants=np.hstack([np.tile(np.arange(singles), (len(variants), 1)), variants]),
            weights=weights,
            products=summed_products(plan),
            edges=plan.observables.bins.edges[1:-1] if plan.observables.bins else np.zeros(0),
            histograms=[histograms[(self.runs.start + k) % len(histograms)] for k in range(len(histograms))],
            trial_limit=plan.experiment.trial_limit,
        )

    @property
    def next_run(self) -> int:
        return self.runs.start + self.added

    def add(self, records: Records, batch: range, finished: int) -> None:
        """Take those of a batch's first runs that it does not have yet."""
        if not (runs := range(self.next_run, batch.start + finished)):
            return
        skipped = runs.start - batch.start
        with self.backend.activated():
            values = self._observer.values(records.values[skipped:finished], runs)
            corrections = self._observer.corrections(records.values[skipped:finished], runs)
            paths = [self._observer.paths(values)] if self.plan.experiment.keeps_paths else []
            with uninterrupted():  # or else some sums would hold runs that the others lack
                self._sums.add(self.added, values, corrections, records.tallies, skipped)
                self.added, self._paths = self.added + len(runs), self._paths + paths

    @np.errstate(invalid="ignore", over="ignore")
    def summaries(self) -> Summaries | None:
        """Return those of the runs so far."""
        if not self.added:
            return None
        with self.backend.activated():
            totals = self._sums.on_host(self._folds * self._sums.recipe.points)
        tiles = sorted(self._tiles(totals), key=lambda tile: tile.points.start)
        tallies = totals.tallies.sum(axis=0)[: len(TALLIES)].astype(np.int64)
        return Summaries(self.added, tallies, tuple(tiles), tuple(self._paths))

    def _tiles(self, totals: Totals) -> Iterator[Tile]:
        """Cut the points where the sweep begins again, and where they begin to have one run fewer."""
        round_size, first_run = self.plan.round_size, self.runs.start
        reached = min(self.added, round_size)
        ends = sorted({0, min(reached, -first_run % round_size), self.added % round_size, reached})
        for start, stop in itertools.pairwise(ends):
            first_round, first_point = divmod(first_run + start, round_size)
            points = range(first_point, first_point + stop - start)
            runs = math.ceil((self.added - start) / round_size)
            yield Tile(
                points, _summary(self._summed(totals, slice(start, stop), first_round, runs), self.plan.at(points))
            )

    def _summed(self, totals: Totals, points: slice, first_round: int, runs: int) -> Summed:
        recipe, folds = self._sums.recipe, self._folds
        cell_shape = (len(self.plan.times), len(self.plan.observables.labels), recipe.variants.shape[1])
        chosen = points if self.plan.points else 0  # which leaves no axis for a single point

        def by_fold(sums: Floats) -> Floats:
            """Turn (slot, ...) into (fold, point, ...)."""
            sums = sums.reshape(folds, recipe.points, *sums.shape[1:])[:, chosen]
            return np.asarray(np.roll(sums, first_round, axis=0) if first_round % folds else sums)

        def by_cell(sums: Floats) -> Floats:
            """Turn (..., kind, cell) into (kind, ..., time, observable, column)."""
            return np.asarray(np.moveaxis(sums[..., : self._sums.cells].reshape(*sums.shape[:-1], *cell_shape), -4, 0))

        bins = by_fold(totals.bins)
        arranged = Totals(
            origins=by_cell(totals.origins[chosen]),
            products=by_cell(by_fold(totals.products)),
            tallies=by_fold(totals.tallies),
            bins=bins.reshape(*bins.shape[:-3], *cell_shape, *bins.shape[-2:]),
            histograms=by_fold(totals.histograms),
        )
        fold_runs = np.array([len(range((fold - first_round) % folds, runs, folds)) for fold in range(folds)], float)
        return Summed(arranged, {product: place for place, product in enumerate(recipe.products)}, fold_runs)


def _summary(summed: Summed, plan: Plan) -> Summary:
    singles = single_columns(plan)
    columns: dict[str, int | slice] = {"nominal": 0, "variants": slice(singles), "contrasts": slice(singles, None)}
    summary = Summary({each.name: each.of(summed.at(columns[each.columns]), plan) for each in kept_statistics(plan)})
    return _with_bins(summary, BinSums.of(summed)) if plan.observables.bins else summary


def _with_bins(summary: Summary, sums: BinSums) -> Summary:
    """Let the bins follow the observable itself, as further observables."""
    found = {statistic.name: statistic.of_bins(sums) for statistic in STATISTICS}
    bins = Summary({name: value for name, value in found.items() if value is not None})

    def along_observables(arrays: list[NDArray[Any]], time_axis: int) -> NDArray[Any]:
        return np.concatenate(arrays, time_axis + 1)

    return Summary({**summary.values, **bins.values, **rearranged([summary, bins], along_observables).values})
