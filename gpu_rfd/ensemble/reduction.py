"""From the records of a batch to its summary, where they lie. Only moments go to the host.

On short runs this costs as much as simulating, so it goes slab by slab, each of a size that stays in the cache.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Array, Floats
from gpu_rfd.backends.base import Backend
from gpu_rfd.ensemble.histograms import histogram, with_bins
from gpu_rfd.ensemble.moments import Moments, Summary
from gpu_rfd.ensemble.mosaic import Mosaic, Tile
from gpu_rfd.planning.plan import Plan

Slab = tuple[slice, ...]  # of any points, and of times and observables


class _Gathered:
    """Moments of (time, observable, ...), filled in slab by slab."""

    def __init__(self, runs: int, features: int, shape: tuple[int, ...], backend: Backend) -> None:
        self.runs, self.backend = runs, backend
        self.mean, self.scatter = backend.xp.empty((features, *shape)), backend.xp.empty((features, features, *shape))

    def add(self, slab: Slab, features: Sequence[Array]) -> None:
        """The features are (run, ...), and need only broadcast against each other. They are overwritten."""
        total = self.backend.sum_over_runs
        for i, feature in enumerate(features):
            # Measuring from the first run keeps a constant feature's mean exact and its scatter at 0.
            first = feature[0] + 0
            feature -= first
            offset = total(feature) / self.runs
            feature -= offset
            self.mean[i][slab] = first + offset
            for j in range(i + 1):
                self.scatter[i, j][slab] = self.scatter[j, i][slab] = total(feature, features[j])

    @property
    def moments(self) -> Moments:
        return Moments(self.runs, self.backend.to_host(self.mean), self.backend.to_host(self.scatter))


def _picker(positions: NDArray[np.intp], backend: Backend) -> Array:
    """An index into the variants. Evenly spaced ones, as most designs have, need no copy."""
    strides = np.unique(np.diff(positions))
    if len(positions) and len(strides) <= 1 and (stride := int(strides[0]) if len(strides) else 0) >= 0:
        return slice(int(positions[0]), int(positions[-1]) + 1, stride or 1)
    return backend.xp.asarray(positions)


def _blocks(count: int, each: int, size: int) -> list[slice]:
    length = max(1, size // max(1, each))
    return [slice(start, start + length) for start in range(0, count, length)]


def _rounds(runs: range, points: int) -> list[range]:
    """A range in parts that are either whole rounds of the points, or lie within one round."""
    head = min(runs.stop, runs.start + -runs.start % points)
    ends = [runs.start, head, max(head, runs.stop - runs.stop % points), runs.stop]
    return [range(start, stop) for start, stop in itertools.pairwise(ends) if start < stop]


def summarise(records: Sequence[Array], tallies: Array, runs: range, done: int, plan: Plan, backend: Backend) -> Mosaic:
    """Of the first runs of a batch. Each group's records are (run, time, readout, variant)."""
    constants, mosaic = plan.constants_for(runs), None
    for part in _rounds(runs[:done], plan.round_size):
        own = slice(part.start - runs.start, part.stop - runs.start)
        points = range(first := part.start % plan.round_size, first + min(len(part), plan.round_size))
        summary, paths = _summary(
            [group[own] for group in records],
            {name: value[own] if value.ndim > 1 else value for name, value in constants.items()},
            part,
            plan.at(points),
            backend,
        )
        counted = backend.to_host(tallies[own].sum(axis=0)).astype(np.int64)
        mosaic = Mosaic(len(part), counted, (Tile(points, summary),), paths).after(mosaic, plan)
    assert mosaic is not None
    return mosaic


@np.errstate(invalid="ignore", over="ignore")
def _summary(
    records: Sequence[Array], constants: Mapping[str, Floats], part: range, plan: Plan, backend: Backend
) -> tuple[Summary, tuple[Floats, ...]]:
    xp, runs, (terms, size) = backend.xp, len(part) // plan.round_size, plan.contrasts.variant.shape
    points = (plan.round_size,) if plan.points else ()
    shape, width = (*points, len(plan.times), len(plan.observables.labels)), len(part) * max(size, len(plan.variants))
    pickers = [_picker(row, backend) for row in plan.contrasts.variant]
    weights = xp.asarray(plan.contrasts.spread_weight)
    contrasts, nominal = _Gathered(runs, 2, (*shape, size), backend), _Gathered(runs, 1, shape, backend)
    spreads = _Gathered(runs, terms + 1, (*shape, size), backend) if plan.keeps_spreads else None
    differed, paths, binned = xp.zeros((*shape, size), dtype=np.int64), [], []
    for times in _blocks(shape[-2], width * shape[-1], backend.slab_size):
        parts = [own[:, times] for own in records]
        recorded = parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=3)
        if plan.keeps_paths or plan.observables.bins:
            observed = backend.to_host(plan.observables.of(recorded, constants, times, slice(None), xp))
            paths += [np.array(observed)] if plan.keeps_paths else []
            binned += [histogram(observed[:, :, 0], part, plan)] if plan.observables.bins else []
        for observables in _blocks(shape[-1], width * recorded.shape[1], backend.slab_size):
            values = plan.observables.of(recorded, constants, times, observables, xp)
            slab, values = (
                (*(slice(None) for _ in points), times, observables),
                values.reshape(runs, *points, *values.shape[1:]),
            )
            nominal.add(slab, [values[..., 0] + 0])
            if not size:
                continue
            # In a large model, much has not responded in any run yet. A GPU would have to wait for that answer.
            if xp is np and not spreads and not (values != values[..., :1]).any():
                contrasts.add(slab, [values[..., :1] - values[..., :1], values[..., :1] + 0])
                continue
            chosen = [values[..., at] if isinstance(at, slice) else xp.take(values, at, axis=-1) for at in pickers]
            contrast = _contrast(chosen, weights, size)
            differed[slab] = xp.count_nonzero(contrast, axis=0)
            if spreads:
                squares = sum((term - term.mean(axis=0)) ** 2 * weights[k] for k, term in enumerate(chosen))
                spreads.add(slab, [*(term + 0 for term in chosen), squares])
            contrasts.add(slab, [contrast, values[..., :1] + 0])
    summary = Summary(
        nominal.moments,
        contrasts.moments,
        backend.to_host(differed).astype(np.int64),
        spreads.moments if spreads else None,
    )
    return with_bins(summary, binned) if binned else summary, (np.concatenate(paths, axis=1),) if paths else ()


def _contrast(terms: Sequence[Array], weights: Array, size: int) -> Array:
    """Weights add up to 0, and subtracting first makes the contrast of equal values exactly 0."""
    contrast = None
    for k in range(1, len(terms)):
        part = terms[k] - terms[0]
        if part.shape[-1] < size:  # both are one variant, the same for every contrast
            part = part * weights[k]
        else:
            part *= weights[k]
        contrast = part if contrast is None else contrast + part
    return contrast
