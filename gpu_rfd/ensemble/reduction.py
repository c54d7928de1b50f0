"""From the records of a batch to its summary, where they lie. Only moments go to the host.

On short runs this costs as much as simulating, so it goes slab by slab, each of a size that stays in the cache.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.backends.base import Backend
from gpu_rfd.ensemble.moments import Moments, Summary
from gpu_rfd.model.operators import Array
from gpu_rfd.planning.plan import Plan

Slab = tuple[slice, slice]  # of times and observables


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


@np.errstate(invalid="ignore", over="ignore")
def summarise(records: Sequence[Array], tallies: Array, plan: Plan, backend: Backend) -> Summary:
    """Each group's records are (run, time, readout, variant)."""
    xp, runs, (terms, size) = backend.xp, len(tallies), plan.contrasts.variant.shape
    shape, width = (len(plan.times), len(plan.observables.labels)), runs * max(size, len(plan.variants))
    pickers, weights = [_picker(row, backend) for row in plan.contrasts.variant], xp.asarray(plan.contrasts.weight)
    contrasts, nominal = _Gathered(runs, 2, (*shape, size), backend), _Gathered(runs, 1, shape, backend)
    spreads = _Gathered(runs, terms + 1, (*shape, size), backend) if plan.keeps_spreads else None
    differed, paths = xp.zeros((*shape, size), dtype=np.int64), []
    for times in _blocks(shape[0], width * shape[1], backend.slab_size):
        parts = [own[:, times] for own in records]
        recorded = parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=3)
        if plan.keeps_paths:
            paths.append(np.array(backend.to_host(plan.observables.of(recorded, times, slice(None), xp))))
        for observables in _blocks(shape[1], width * recorded.shape[1], backend.slab_size):
            slab, values = (times, observables), plan.observables.of(recorded, times, observables, xp)
            nominal.add(slab, [values[..., 0] + 0])
            if not size:
                continue
            # In a large model, much has not responded in any run yet. A GPU would have to wait for that answer.
            if xp is np and not spreads and not (values != values[..., :1]).any():
                contrasts.add(slab, [values[..., :1] - values[..., :1], values[..., :1] + 0])
                continue
            chosen = [values[..., at] if isinstance(at, slice) else xp.take(values, at, axis=3) for at in pickers]
            contrast = _contrast(chosen, weights, size)
            differed[slab] = xp.count_nonzero(contrast, axis=0)
            if spreads:
                squares = sum((term - term.mean(axis=0)) ** 2 * weights[k] for k, term in enumerate(chosen))
                spreads.add(slab, [*(term + 0 for term in chosen), squares])
            contrasts.add(slab, [contrast, values[..., :1] + 0])
    return Summary(
        nominal.moments,
        contrasts.moments,
        backend.to_host(differed).astype(np.int64),
        backend.to_host(tallies.sum(axis=0)).astype(np.int64),
        spreads.moments if spreads else None,
        (np.concatenate(paths, axis=1),) if paths else (),
    )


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
