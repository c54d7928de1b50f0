"""The loss near one position as a quadratic, from coupled runs on either side of it, and the step that follows."""

from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.fitting.objective import Folds, Objective, covariance_of_mean
from gpu_rfd.fitting.space import Space

VAGUE = 3  # the standard deviation of a coordinate of which the data say nothing
WIDEST, _NARROWEST = 0.7, 0.01  # of a probe's distance from the centre
_FEW_RUNS = 64  # beyond which probes come closer


class Quadratic(NamedTuple):
    """In the coordinates of a `Space`. Each is (parameter, parameter), but for the gradient."""

    gradient: Floats
    curvature: Floats  # the noise of the slopes adds to it, which only makes a step more careful
    curvature_noise: Floats  # by how much
    gradient_noise: Floats  # the covariance that the runs' noise gives the gradient

    @classmethod
    def of(cls, objective: Objective, centre: Folds, probed: Folds, probes: Floats) -> "Quadratic":
        """The probes (probe, parameter) come in pairs, below and above the centre along each axis."""
        residuals, at_probes = objective.residuals(centre, centre), objective.residuals(probed, centre)
        changes = objective.denoised(at_probes[:, 1::2] - at_probes[:, ::2])
        slopes = np.linalg.pinv(probes[1::2] - probes[::2]) @ changes  # (fold, parameter, feature)
        slope, residual = slopes.mean(axis=0), residuals.mean(axis=0)
        gradient_noise = covariance_of_mean(residuals @ slope.T) + covariance_of_mean(slopes @ residual)
        return cls(slope @ residual, slope @ slope.T, covariance_of_mean(slopes), gradient_noise)

    @property
    def information(self) -> Floats:
        """The curvature without its noise."""
        values, vectors = np.linalg.eigh(self.curvature - self.curvature_noise)
        return np.asarray(vectors * values.clip(0) @ vectors.T)

    def damped(self, dispersion: float) -> Floats:
        """The curvature, with enough added that a direction without any has a finite step."""
        return np.asarray(self.curvature + dispersion / VAGUE**2 * np.eye(len(self.gradient)))

    def gain(self, step: Floats) -> float:
        """By how much a step should lower the loss."""
        return float(-self.gradient @ step - step @ self.curvature @ step / 2)

    def gain_by_chance(self, dispersion: float) -> float:
        """That noise alone would promise at the optimum."""
        return float(np.trace(np.linalg.solve(self.damped(dispersion), self.gradient_noise)) / 2)

    def drawn_inward(self, position: Floats, space: Space, dispersion: float) -> "Quadratic":
        """With a pull towards the middle of the bounds that is as strong as the runs' noise, and vanishes with it.

        Far out, where a rate is too fast or too slow to matter, there is no slope to lead back.
        """
        middle, sds = space.prior()
        stiffness = 2 * self.gain_by_chance(dispersion) / space.size / sds**2
        return self._replace(
            gradient=self.gradient + stiffness * (position - middle), curvature=self.curvature + np.diag(stiffness)
        )

    def step(self, dispersion: float, least: Floats, most: Floats, radius: float) -> Floats:
        """Levenberg and Marquardt's: the best within bounds on each coordinate, and at most `radius` long."""
        matrix, identity = self.damped(dispersion), np.eye(len(least))
        step = bounded_minimum(matrix, self.gradient, least, most)
        if np.linalg.norm(step) <= radius:
            return step
        enough = float(np.linalg.norm(self.gradient)) / radius
        too_little = enough * 1e-14
        while enough > 1.2 * too_little:
            damping = np.sqrt(enough * too_little)
            step = bounded_minimum(matrix + damping * identity, self.gradient, least, most)
            too_little, enough = (damping, enough) if np.linalg.norm(step) > radius else (too_little, damping)
        return bounded_minimum(matrix + enough * identity, self.gradient, least, most)


def bounded_minimum(matrix: Floats, gradient: Floats, least: Floats, most: Floats) -> Floats:
    """Of gradient·x + x·matrix·x/2, for x between two bounds."""
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(values.clip(1e-14 * values[-1]))
    free = -vectors @ (vectors.T @ gradient / roots**2)
    if ((least <= free) & (free <= most)).all():
        return np.asarray(free)
    from scipy.optimize import lsq_linear

    root = (vectors * roots / roots[-1]).T
    return np.asarray(lsq_linear(root, root @ free, (least, np.maximum(most, least + 1e-12)), "bvls", tol=1e-14).x)


def principal_axes(quadratic: Quadratic, linear_range: float, runs: int, space: Space) -> Floats:
    """(axis, parameter): how far the next probes lie from the centre.

    Along each axis of the curvature, they lie so far that the residuals cross most of their linear range. A weak
    combination of parameters thus gets a wide difference of its own, and is not lost between two strong ones.
    """
    is_free = space.units == 0  # a parameter that moves in whole units keeps an axis to itself
    axes = np.eye(space.size)
    axes[np.ix_(is_free, is_free)] = np.linalg.eigh(quadratic.curvature[np.ix_(is_free, is_free)])[1].T
    curvatures = np.einsum("ap,pq,aq->a", axes, quadratic.curvature, axes)
    lengths = np.clip(np.sqrt(linear_range / np.maximum(curvatures, linear_range + 1e-300)), _NARROWEST / WIDEST, 1)
    return np.asarray(axes * WIDEST * lengths[:, None] * min(1, (_FEW_RUNS / runs) ** (1 / 12)))


def probes_around(position: Floats, axes: Floats, space: Space) -> tuple[Floats, Floats]:
    """A centre, and the positions (probe, parameter) below and above it. Near a bound, they are all moved inward."""
    one_unit = 0.75 * space.units / space.slopes(position)
    axes = axes + np.diag(np.where(space.units > 0, (one_unit - np.abs(np.diag(axes))).clip(0), 0))
    axes = axes / np.maximum(1, (3 * np.abs(axes) / (space.high - space.low)).max(axis=1, keepdims=True))
    reach = np.abs(axes).max(axis=0)
    least, most = space.low + reach - position, space.high - reach - position
    centre = position + bounded_minimum(np.linalg.pinv(axes.T @ axes), np.zeros(space.size), least, most)
    probes = centre + np.stack([-axes, axes], axis=1).reshape(-1, space.size)
    return space.snapped(centre), space.snapped(probes)
