"""The running sums of `cpu_reference/sums.py`, in a back end's memory."""

import math

import numpy as np

from cpu_reference.sums import Recipe, Totals, add_runs
from gpu_rfd.arrays import Array
from gpu_rfd.backends.memory import Memory, block_size, carved

_AT_ONCE = 2**16  # cells over all runs, whose features then stay in the cache
_WIDEST_VECTOR = 8  # doubles


class Sums:
    """Has the reference add to the sums. `variants` is the number that a run has over all its groups."""

    def __init__(self, recipe: Recipe, slots: int, variants: int, memory: Memory) -> None:
        self.recipe, self.slots, self.variants, self.memory = recipe, slots, variants, memory
        self.cells = len(recipe.rows) * recipe.variants.shape[1]
        self.padded = self.cells + -self.cells % _WIDEST_VECTOR
        histogram_bins = max((sum(histogram.size for histogram in each) for each in recipe.histograms), default=0)
        shapes = {
            "origins": (recipe.points, recipe.origins, self.padded),
            "products": (slots, len(recipe.products), self.padded),
            "tallies": (slots, 4),
            "bins": (slots, self.cells, len(recipe.edges) + 1 if len(recipe.edges) else 0, 4),
            "histograms": (slots, variants, histogram_bins),
        }
        self._layout = {name: (shape, float) for name, shape in shapes.items()}
        self._block = memory.block(block_size(self._layout))
        self.totals = Totals(**carved(self._block, self._layout))

    def add(self, first_run: int, values: Array, corrections: Array, tallies: Array, skipped: int) -> None:
        """Add runs as `add_runs` does. The tallies are a whole batch's, of which the first runs are `skipped`."""
        at_once = max(1, _AT_ONCE // self.padded)
        for first in range(0, len(values), at_once):
            some = slice(first, min(first + at_once, len(values)))
            theirs = None if corrections is None else corrections[some]
            add_runs(self.totals, self.recipe, first_run + first, values[some], theirs, tallies[:, skipped:][:, some])

    def on_host(self, slots: int) -> Totals:
        """Return the totals so far, added up into a number of slots that divides theirs. Later runs may change them."""
        if slots == self.slots:
            return Totals(**carved(self.memory.download(self._block), self._layout))
        origins, *by_slot = self.totals
        arrays = [origins, *(sums.reshape(self.slots // slots, slots, *sums.shape[1:]).sum(axis=0) for sums in by_slot)]
        sizes = [math.prod(array.shape) for array in arrays]
        joined = self.memory.xp.concatenate([array.reshape(size) for array, size in zip(arrays, sizes, strict=True)])
        parts = np.split(self.memory.download(joined), np.cumsum(sizes[:-1]))  # in one download, for one wait
        return Totals._make(part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True))
