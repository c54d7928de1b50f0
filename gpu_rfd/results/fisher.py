"""The Fisher information in one snapshot: the sum over bins of s_i s_j / p.

Putting estimates into that formula biases it upward, since the square of a noisy slope has the noise's variance
added. So the two slopes and the probability each come from other parts of the ensemble. For a count n out of N,
(N + 1) / (n + 1) has the mean 1 / p, apart from bins that are too rare to be met at all.
"""

import numpy as np

from gpu_rfd.arrays import Floats


def _information(counts: Floats, slopes: Floats, sizes: Floats) -> Floats:
    """From (bin, fold), (bin, fold, contrast) and (fold,)."""
    others = counts.sum(axis=1)[:, None, None] - counts[:, :, None] - counts[:, None, :]
    is_pair = ~np.eye(len(sizes), dtype=bool)
    inverse = (sizes.sum() - sizes[:, None] - sizes + 1) / (np.abs(others) + 1) * is_pair
    return np.tensordot(slopes, inverse @ slopes / is_pair.sum(), axes=([0, 1], [0, 1]))


def fisher_information(folds: Floats, runs: int) -> tuple[Floats, Floats]:
    """With its standard error by the jackknife, each as (time, contrast, contrast)."""
    count, times, _, width = folds.shape
    estimate, stderr = np.full((2, times, width - 1, width - 1), np.nan)
    sizes = ((runs - 1 - np.arange(count)) // count + 1).astype(float)
    for time in range(times if runs >= count else 0):
        responds = folds[:, time, :, 1:].any(axis=(0, 2))
        sums = folds[:, time, responds].swapaxes(0, 1)
        counts, slopes = sums[..., 0], sums[..., 1:] / sizes[:, None]
        estimate[time] = _information(counts, slopes, sizes)
        without = [_information(counts[:, kept], slopes[:, kept], sizes[kept]) for kept in ~np.eye(count, dtype=bool)]
        stderr[time] = np.sqrt((count - 1) * np.var(without, axis=0))
    return (estimate + estimate.swapaxes(1, 2)) / 2, stderr
