"""The moments of the indicators of bins. A run is in one bin for each variant, so counting beats summing."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Floats
from gpu_rfd.ensemble.moments import Moments, Summary, rearranged
from gpu_rfd.planning.plan import Plan

FOLDS = 16  # independent parts of the ensemble, whose products have none of the bias that squares have


def histogram(values: Floats, runs: range, plan: Plan) -> Summary:
    """From (run, time, variant) to statistics of (time, bin). An undefined value is in no bin."""
    assert plan.observables.bins is not None
    bins, (positions, weights), count = plan.observables.bins, plan.contrasts, len(runs)
    shape = (values.shape[1], bins.size + 1, plan.contrasts.size)
    within = np.where(np.isnan(values), bins.size, np.searchsorted(bins.edges[1:-1], values, side="right"))
    cells, fold = within + shape[1] * np.arange(shape[0])[:, None], np.arange(runs.start, runs.stop) % FOLDS

    def totals(where: NDArray[np.intp], amounts: Floats | None, *sizes: int) -> Floats:
        return np.bincount(where, amounts, int(np.prod(sizes))).astype(float).reshape(sizes)

    counts = totals((cells[..., 0] + (shape[0] * shape[1] * fold)[:, None]).ravel(), None, FOLDS, *shape[:2], 1)
    run, time, contrast = np.nonzero((cells[..., positions[1:]] != cells[..., positions[:1]]).any(axis=2))
    terms, nominal = cells[run, time, positions[:, contrast]], cells[run, time, 0]
    sums, (squares, at_nominal, differed) = np.zeros((FOLDS, *shape)), np.zeros((3, *shape))
    for k, own in enumerate(terms):
        value = ((terms == own) * weights[:, contrast]).sum(axis=0) * (terms[:k] != own).all(axis=0)
        where = own * shape[2] + contrast
        sums += totals(where + fold[run] * squares.size, value, *sums.shape)
        for total, amounts in [(squares, value**2), (at_nominal, value * (own == nominal)), (differed, value != 0)]:
            total += totals(where, amounts, *shape)

    counts, sums, squares, at_nominal, differed = (
        a[..., :-1, :] for a in (counts, sums, squares, at_nominal, differed)
    )
    share, mean = counts.sum(axis=0) / count, sums.sum(axis=0) / count
    own_scatter, cross = count * share * (1 - share), at_nominal - count * mean * share
    scatter = [[np.maximum(squares - count * mean**2, 0), cross], [cross, np.broadcast_to(own_scatter, mean.shape)]]
    return Summary(
        Moments(count, share[None, ..., 0], own_scatter[None, None, ..., 0]),
        Moments(count, np.array(np.broadcast_arrays(mean, share)), np.array(scatter)),
        differed.astype(np.int64),
        folds=np.concatenate([counts, sums], axis=3),
    )


def with_bins(summary: Summary, by_time: Sequence[Summary]) -> Summary:
    """The bins follow the observable itself, as further observables."""
    whole = rearranged([summary, rearranged(by_time, np.concatenate)], lambda own, axis: np.concatenate(own, axis + 1))
    return dataclasses.replace(
        whole, folds=np.concatenate([part.folds for part in by_time if part.folds is not None], axis=1)
    )
