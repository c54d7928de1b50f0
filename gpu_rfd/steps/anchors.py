"""Steps for the points of a sweep. Some points, the anchors, get their own, and the others borrow from the nearest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Floats
from gpu_rfd.planning.design import DIFFERENCES, Contrast, Design, Step, Variant, derivative
from gpu_rfd.planning.starts import Points


class Neighbourhoods:
    """Distances are between ranks, so that a parameter's units and scale do not matter."""

    def __init__(self, points: Points, anchors: Sequence[int] = (0,)) -> None:
        ranks = np.array([np.unique(column, return_inverse=True)[1] for column in points.columns.values()])
        self.places = ranks / np.maximum(ranks.max(axis=1, keepdims=True), 1)
        self.anchors: list[int] = []
        self.nearest, self.distance = np.zeros(points.size, np.intp), np.full(points.size, np.inf)
        for anchor in anchors:
            self.add(anchor)

    def add(self, point: int) -> None:
        distance = ((self.places - self.places[:, point, None]) ** 2).sum(axis=0)
        self.nearest[distance < self.distance] = len(self.anchors)
        self.distance = np.minimum(self.distance, distance)
        self.anchors.append(point)

    def spread(self, count: int) -> None:
        """Each new anchor is the point that is furthest from any."""
        while len(self.anchors) < count and self.distance.any():
            self.add(int(self.distance.argmax()))


class StepTable:
    """Arrays are (point, parameter). A size of NaN marks a parameter that cannot be moved there."""

    def __init__(self, steps: Sequence[Sequence[Step]], nearest: NDArray[np.intp], values: Floats) -> None:
        """`steps` has those of each anchor."""
        self.steps, self.nearest, self.values = steps, nearest, values
        self.sizes = self.borrowed("size").astype(float)
        with np.errstate(all="ignore"):
            theirs = self.borrowed("nominal")
            self.ratio = np.where((values == theirs) | (self.borrowed("unit") > 0), 1, np.abs(values / theirs))

    def borrowed(self, field: str) -> NDArray[Any]:
        return np.array([[getattr(step, field) for step in own] for own in self.steps])[self.nearest]

    def design(self, variance: bool) -> tuple[Design, list[int]]:
        """Also returns the parameters that have a contrast in it."""
        movable = np.flatnonzero(~np.isnan(self.sizes).all(axis=0)).tolist()
        contrasts: list[Contrast] = []
        moves, weights = {}, []
        for j in movable:
            stencils = [{} if own[j].obstacle else DIFFERENCES[own[j].difference].first for own in self.steps]
            terms, step = max(map(len, stencils)), self.steps[0][j]
            table = np.array([[*stencil.items(), *[(0, 0)] * (terms - len(stencil))] for stencil in stencils], float)
            (multiples, weight), size = table[self.nearest].T, np.nan_to_num(self.sizes[:, j], nan=1)
            is_alike = all(stencil == stencils[0] for stencil in stencils)
            others = (Variant(f"{step.name} ({k + 1})", ((step.name, step.nominal),)) for k in range(terms))
            contrasts.append(derivative(step) if is_alike else dict.fromkeys(others, 0.0))
            for variant, multiple in zip(contrasts[-1], multiples, strict=True):
                moves[variant] = {step.name: self.values[:, j] + multiple * size} if variant.values else {}
            weights.append(weight / size)
        by_point = np.zeros((max(map(len, weights), default=2), len(self.values), len(movable)))
        for contrast, own in enumerate(weights):
            by_point[: len(own), :, contrast] = own
        return Design(contrasts, variance, by_point, moves), movable
