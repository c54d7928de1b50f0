"""The quadratic that passes nearest to noisy values of a loss, and to those of its slopes that are known."""

from collections.abc import Sequence

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.filtering.islands import standard_errors
from gpu_rfd.fitting.quadratic import Quadratic

_USUAL_CUBIC = 0.15  # at a probe where the loss has risen by 1. It is a skewness of a third
_NUDGE = 1e-5

# A position, and what was found there as (fold, 1 + parameter): the loss, and its slopes or else NaN.
Point = tuple[Floats, Floats]


def quadratic_through(centre: Point, probes: Sequence[Point]) -> Quadratic:
    """Fit it by weighted least squares, to each fold by itself. The first probes are pairs along each axis.

    Cubic terms are fitted too, and held near 0 by a prior. So where slopes are noisy, as along a weak direction, the
    gradient comes from the probes' values. Where they are precise it comes from the centre, without truncation error.
    """
    positions, folds = (np.array(each) for each in zip(centre, *probes, strict=True))
    size = positions.shape[1]
    to_axes = np.linalg.pinv((positions[2 : 2 * size + 1 : 2] - positions[1 : 2 * size : 2]) / 2)
    design = _design((positions - positions[0]) @ to_axes, to_axes)
    errors = standard_errors(folds.swapaxes(0, 1))
    errors[1:] = np.fmax(errors[1:], np.median(errors[1:], axis=0) / 2)  # as one from a few folds may be too small
    is_known, errors = np.isfinite(errors), errors + 1e-9
    prior = np.eye(design.shape[2])[-size * size :] / _USUAL_CUBIC
    solution = np.linalg.pinv(np.vstack([design[is_known] / errors[is_known, None], prior]))[:, : -len(prior)]
    seen = (folds - np.eye(1, 1 + size) * folds[0, :, 0].mean()).swapaxes(0, 1)[:, is_known]
    unknowns = seen / errors[is_known] @ solution.T

    gradients = unknowns[:, 1 : 1 + size] @ to_axes.T
    curvatures = unknowns[:, 1 + size : -size * size].reshape(-1, size, size)
    noise = np.sqrt((standard_errors(curvatures) ** 2).sum() / size)
    values, vectors = np.linalg.eigh(curvatures.mean(axis=0))
    vectors = to_axes @ vectors
    careful, known = (vectors * each @ vectors.T for each in (np.abs(values) + noise, values.clip(0)))
    gradient_noise = np.atleast_2d(np.cov(gradients.T)) / len(gradients)
    return Quadratic(gradients.mean(axis=0), careful, careful - known, gradient_noise)


def _design(points: Floats, to_axes: Floats) -> Floats:
    """Return how the loss and its slopes at some points depend on the unknowns, as (point, 1 + parameter, unknown).

    The points z are in units of the axes. The unknowns multiply 1, each z[a], each z[a]·z[b]/2 and each z[a]²·z[b].
    """

    def terms(z: Floats) -> Floats:
        squares = z[..., :, None] * z[..., None, :]
        higher = (each.reshape(*z.shape[:-1], -1) for each in (squares / 2, z[..., :, None] * squares))
        return np.concatenate([np.ones_like(z[..., :1]), z, *higher], axis=-1)

    above, below = (terms(points[:, None] + side * _NUDGE * np.eye(len(to_axes))) for side in (1, -1))
    return np.concatenate([terms(points)[:, None], to_axes @ (above - below) / (2 * _NUDGE)], axis=1)
