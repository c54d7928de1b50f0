"""Steps for the points of a sweep. Some points, the anchors, get their own, and the others borrow from the nearest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Floats, Positions
from gpu_rfd.planning.design import DIFFERENCES, Contrast, Design, Stencil, Step, Variant, derivative
from gpu_rfd.planning.starts import Points


class Neighbourhoods:
    """Holds each point's `nearest` anchor, as a position in `anchors`, and its squared `distance` from that.

    Distances are between ranks, so that a parameter's units and scale do not matter.
    """

    def __init__(self, points: Points, anchors: Sequence[int] = (0,)) -> None:
        ranks = np.array([np.unique(column, return_inverse=True)[1] for column in points.columns.values()])
        self.places = ranks / np.maximum(ranks.max(axis=1, keepdims=True), 1)
        self.anchors: list[int] = []
        self.nearest, self.distance = np.zeros(points.size, np.intp), np.full(points.size, np.inf)
        for anchor in anchors:
            self.add(anchor)

    def add(self, point: int) -> None:
        """Make a point an anchor."""
        distance = ((self.places - self.places[:, point, None]) ** 2).sum(axis=0)
        self.nearest[distance < self.distance] = len(self.anchors)
        self.distance = np.minimum(self.distance, distance)
        self.anchors.append(point)

    def spread(self, count: int) -> None:
        """Each new anchor is the point that is furthest from any."""
        while len(self.anchors) < count and self.distance.any():
            self.add(int(self.distance.argmax()))


class StepTable:
    """Holds the step of each parameter at each point. Arrays are (point, parameter).

    `steps` has those of each anchor, and `values` the parameters' values. A size of NaN marks a parameter that
    cannot be moved at a point.
    """

    def __init__(self, steps: Sequence[Sequence[Step]], nearest: Positions, values: Floats) -> None:
        self.steps, self.nearest, self.values = steps, nearest, values
        self.sizes = self.borrowed("size").astype(float)
        at_anchor = self.borrowed("nominal")
        keeps_its_size = (values == at_anchor) | (self.borrowed("unit") > 0)
        with np.errstate(all="ignore"):
            self.ratio = np.where(keeps_its_size, 1, np.abs(values / at_anchor))  # by which a relative step scales

    def borrowed(self, field: str) -> NDArray[Any]:
        """Return a field of `Step`, as each point's anchor has it."""
        return np.array([[getattr(step, field) for step in of_anchor] for of_anchor in self.steps])[self.nearest]

    def design(self, variance: bool) -> tuple[Design, list[int]]:
        """Return a contrast for each parameter that can be moved at some point, and those parameters' positions.

        All points share the contrasts' variants. What differs between them, the weights and the moved values,
        goes into the design's tables.
        """
        movable = np.flatnonzero(~np.isnan(self.sizes).all(axis=0)).tolist()
        contrasts = [self._contrast(j) for j in movable]
        n_terms = max(map(len, contrasts), default=2)
        weights_by_point = np.zeros((n_terms, len(self.values), len(movable)))
        moves_by_point = {}
        for column, (j, contrast) in enumerate(zip(movable, contrasts, strict=True)):
            offsets, weights = (table[self.nearest] for table in _stencil_table(self._stencils(j)))
            sizes = np.nan_to_num(self.sizes[:, j], nan=1)  # any size serves where all weights are 0
            for term, variant in enumerate(contrast):
                weights_by_point[term, :, column] = weights[:, term] / sizes
                moved = self.values[:, j] + offsets[:, term] * sizes
                moves_by_point[variant] = {name: moved for name, _ in variant.values}
        return Design(contrasts, variance, weights_by_point, moves_by_point), movable

    def _stencils(self, j: int) -> list[Stencil]:
        """Return the stencil of one parameter at each anchor. It is empty where the parameter cannot be moved."""
        steps = [of_anchor[j] for of_anchor in self.steps]
        return [{} if step.obstacle else DIFFERENCES[step.difference].first for step in steps]

    def _contrast(self, j: int) -> Contrast:
        """Its variants are named for their moves if all anchors agree on those, and are otherwise just numbered."""
        stencils, step = self._stencils(j), self.steps[0][j]
        if all(stencil == stencils[0] for stencil in stencils):
            return derivative(step)
        terms = range(1, max(map(len, stencils)) + 1)
        return {Variant(f"{step.name} ({term})", ((step.name, step.nominal),)): 0.0 for term in terms}


def _stencil_table(stencils: Sequence[Stencil]) -> tuple[Floats, Floats]:
    """Return the multiples of the step and the weights, each as (stencil, term).

    Short stencils end in terms of weight 0.
    """
    offsets, weights = np.zeros((2, len(stencils), max(map(len, stencils))))
    for row, stencil in enumerate(stencils):
        for term, (offset, weight) in enumerate(stencil.items()):
            offsets[row, term], weights[row, term] = offset, weight
    return offsets, weights
