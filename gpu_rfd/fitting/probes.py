"""Where coupled runs are made around a position, so that their differences give the slopes there."""

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.fitting.quadratic import Quadratic, bounded_minimum
from gpu_rfd.fitting.space import Space

_WIDEST, _NARROWEST = 0.7, 0.01  # of a probe's distance from the centre: a factor of 2, and 1%
_FEW_RUNS = 64  # beyond which probes come closer, since their truncation error then counts beside their noise


def principal_axes(quadratic: Quadratic | None, linear_range: float, runs: int | None, space: Space) -> Floats:
    """Return how far the probes lie from the centre, as (axis, parameter).

    Along each axis of the curvature, they lie so far that the residuals cross most of their linear range. A weak
    combination of parameters thus gets a wide difference of its own, and is not lost between two strong ones.
    They come closer as the `runs` grow, if those are given.
    """
    axes = np.eye(space.size)
    if quadratic is None:
        return _WIDEST / 2 * axes
    is_free = np.ix_(space.units == 0, space.units == 0)  # one that moves in whole units keeps an axis to itself
    axes[is_free] = np.linalg.eigh(quadratic.curvature[is_free])[1].T
    curvatures = (axes @ quadratic.curvature * axes).sum(axis=1)
    lengths = np.clip(np.sqrt(linear_range / np.maximum(curvatures, linear_range + 1e-300)), _NARROWEST / _WIDEST, 1)
    return np.asarray(axes * _WIDEST * lengths[:, None] * min(1, (_FEW_RUNS / (runs or 1)) ** (1 / 12)))


def probes_around(position: Floats, axes: Floats, space: Space) -> Floats:
    """Return positions (probe, parameter) below and above along each axis. Near a bound, all are moved inward."""
    if space.units.any():
        one_unit = 0.75 * space.units / space.slopes(position)  # which rounds to a whole one
        axes = axes + np.diag(np.where(space.units > 0, (one_unit - np.abs(np.diag(axes))).clip(0), 0))
    axes = axes / np.maximum(1, (3 * np.abs(axes) / (space.high - space.low)).max(axis=1, keepdims=True))
    reach = np.abs(axes).max(axis=0)
    least, most = space.low + reach - position, space.high - reach - position
    if (least > 0).any() or (most < 0).any():
        position = position + bounded_minimum(np.linalg.pinv(axes.T @ axes), np.zeros(space.size), least, most)
    return space.snapped(position + np.stack([-axes, axes], axis=1).reshape(-1, space.size))
