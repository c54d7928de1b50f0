"""Lays out the sums for their kernel. `kernels/sums/task.hpp` says what each array holds."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_reference.sums import ROUNDING, Recipe
from gpu_rfd.arrays import Array
from gpu_rfd.backends.kernel_task import Task, TaskRunner
from gpu_rfd.backends.sums import Sums
from gpu_rfd.kernels.job import SUM_FIELDS
from gpu_rfd.kernels.sums.source import USUAL_TERMS, span_cells, sums_source

_HISTOGRAM_FIELDS = 12  # as the header lists them


def _histogram_tables(recipe: Recipe) -> dict[str, NDArray[Any]]:
    most = max(map(len, recipe.histograms), default=0)
    fields = np.zeros((len(recipe.histograms), most, _HISTOGRAM_FIELDS), np.int64)
    knots: list[float] = []
    for condition, histograms in enumerate(recipe.histograms):
        first_bin = 0
        for index, histogram in enumerate(histograms):
            row = [len(histogram.knots), histogram.is_soft, first_bin]
            for entry, of_axis in zip(histogram.entries, histogram.knots, strict=True):
                row += [recipe.rows[entry], len(knots), len(of_axis)]
                knots += of_axis.tolist()
            fields[condition, index, : len(row)] = row
            first_bin += histogram.size
    return {"histogram_fields": fields, "knots": np.array(knots)}


class KernelSums(Sums):
    """Has a kernel add to the sums, in one pass over the records."""

    def __init__(self, recipe: Recipe, slots: int, variants: int, runner: TaskRunner) -> None:
        super().__init__(recipe, slots, variants, runner.memory)
        terms, columns = recipe.variants.shape
        self.runner, self.source = runner, sums_source(runner.tiling.lanes, max(USUAL_TERMS, terms))
        entry, column = np.divmod(np.minimum(np.arange(self.padded, dtype=np.int32), self.cells - 1), columns)
        tables = {
            "value_rows": np.take(recipe.rows * variants, entry),
            "correction_rows": entry.astype(np.int64) * variants,
            "term_variants": np.take(recipe.variants.astype(np.int32), column, axis=-1),
            "weights": np.take(recipe.weights, column, axis=-1),
            "factors": np.array(recipe.products),
            "edges": recipe.edges,
            **_histogram_tables(recipe),
        }
        self.arrays = runner.uploaded(tables, SUM_FIELDS) | self.totals._asdict()
        self.arrays["tally_sums"] = self.arrays.pop("tallies")
        bins, histograms = self.totals.bins.shape[2], tables["histogram_fields"].shape[1]
        spans = math.ceil(self.padded / span_cells(runner.tiling.lanes))
        self.numbers: dict[str, Any] = {
            "points": recipe.points,
            "slots": slots,
            "variants": variants,
            "cells": self.cells,
            "padded": self.padded,
            "terms": terms,
            "origin_count": recipe.origins,
            "product_count": len(recipe.products),
            "bin_count": bins,
            "conditions": len(recipe.histograms),
            "histogram_count": histograms,
            "histogram_bins": self.totals.histograms.shape[2],
            "parts": spans + (self.cells if bins else 0) + 1 + histograms * variants,
            "weight_stride": terms * self.padded if len(recipe.weights) > 1 else 0,
            "rounding": ROUNDING,
            "trial_limit": recipe.trial_limit,
        }

    def add(self, first_run: int, values: Array, corrections: Array, tallies: Array, skipped: int) -> None:
        numbers = self.numbers | {
            "first_run": first_run,
            "runs": len(values),
            "groups": len(tallies),
            "value_stride": math.prod(values.shape[1:]),
            "correction_stride": 0 if corrections is None else math.prod(corrections.shape[1:]),
            "tally_stride": math.prod(tallies.shape[1:]),
        }
        given = {"values": values, "corrections": values if corrections is None else corrections}
        struct = self.runner.packed(numbers, self.arrays | given | {"tallies": tallies[0, skipped:]}, SUM_FIELDS)
        items = min(self.slots, len(values)) * numbers["parts"]
        workers = min(items, self.runner.most_workers(self.source, len(values) * self.padded))
        self.runner.run_task(Task(self.source, struct, items, workers))
