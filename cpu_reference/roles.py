"""This module decides which reactions of a stiff leap stay exact, and how the laws of the others are averaged.

One implicit step of all reactions tells what is left, after a leap, of a molecule that is added now. A reaction is
exact if one firing would still matter then. So a fast reaction leaps at any count, and a slow one only at a high count.
"""

from typing import NamedTuple

import numpy as np

from cpu_reference import limits
from cpu_reference.network import Flags, Floats
from cpu_reference.real_rates import Line, RealRates

_TINY = 1e-100


class Roles(NamedTuple):
    """Each is (reaction, variant, run), unless it says otherwise."""

    is_exact: Flags
    # The firings' worth of the scarcest reactant, where that is no whole number and matters. Otherwise it is 1.
    supply: Floats
    factor: Floats  # by which the offsets of mass action and the averaged noise of its counts change a rate
    is_averaged: Flags  # (count, variant, run): whether any reaction that leaps changes it
    blur: Floats  # (count, variant, run): the variance that leaps average away, over the count
    spread: Floats  # likewise, for the halved variants; see `_spread`
    noise: Floats  # (variant, run): the most that a reaction which leaps adds to a count, over what it may


class _Outlook(NamedTuple):
    """Holds what the implicit step finds."""

    left: Floats  # (amount, amount, variant, run): of each, for a unit of another that is added now
    level: Floats  # (count, variant, run): each count's size after it
    pool: Floats  # likewise: the molecules that it can draw on, in itself and in what turns into it quickly
    firings: Floats  # (reaction, variant, run)


def roles_in(real: RealRates, x: Floats, line: Line, length: Floats) -> Roles:
    """Judge the reactions in a state. The line has the factors of the leap before in it."""
    outlook, counts = _outlook(real, x, line, length), x[: real.counts]
    change = real.stoichiometry[: real.counts, : real.reactions, None, None]  # (count, reaction, 1, 1)

    def scarcest(amounts: Floats) -> Floats:
        return np.asarray(np.where(change < 0, amounts[:, None] / -change, np.inf).min(axis=0, initial=np.inf))

    # What is only a fraction of a molecule fires as such.
    size = np.minimum(scarcest(np.abs(outlook.pool)), 1)
    effect = np.einsum("ikvr,kj->ijvr", outlook.left[: real.counts, : real.counts], change[..., 0, 0])
    share = np.where(change != 0, np.abs(effect) / outlook.level[:, None], 0)
    grain, noise = size * share, size * outlook.firings * share * share / limits.MOST_NOISE
    is_exact = np.asarray(~(grain < limits.GRAIN).all(axis=0))
    is_exact[[burst.reaction for burst in real.network.bursts]] = True

    is_averaged = ((change != 0) & ~is_exact).any(axis=1)
    is_fraction = np.where(
        is_averaged, np.abs(outlook.pool) < limits.NEARLY_ONE, (counts < limits.SCARCE) & (counts != np.floor(counts))
    )
    supply = scarcest(np.where(is_fraction, np.where(is_averaged, outlook.pool, counts), np.inf))
    lost = 1 - np.einsum("iivr->ivr", outlook.left)[: real.counts]
    blur = np.where(is_averaged, np.clip(lost, 0, 1) ** 2, 0)
    level = np.where(is_averaged, outlook.level, np.maximum(np.abs(counts), _TINY))
    return Roles(
        is_exact,
        np.where(is_exact, np.where(supply < np.inf, supply, 1), size),
        _factors(real, outlook.left, level, blur),
        is_averaged,
        blur,
        _spread(counts, blur, (change * change * outlook.firings).sum(axis=1) * np.abs(1 - lost) / 2),
        np.where(is_exact, 0, noise).max(axis=(0, 1), initial=0),
    )


def _outlook(real: RealRates, x: Floats, line: Line, length: Floats) -> _Outlook:
    system = np.eye(len(real.stoichiometry)) - length[:, None, None] * real.jacobian(line.slopes)
    left = np.moveaxis(inverse_of(system), (2, 3), (0, 1))
    move = np.einsum("ikvr,kvr->ivr", left, real.drift(line.rates) * length)
    counts, own = x[: real.counts], np.abs(np.einsum("iivr->ivr", left)[: real.counts])
    after = counts + move[: real.counts]
    level = np.maximum(np.maximum(np.abs(after), np.abs(counts) * own), _TINY)  # a line may overshoot 0
    firings = np.abs(line.rates + np.einsum("fkvr,kvr->fvr", line.slopes, move)) * length
    return _Outlook(left, level, np.where(after < 0, -level, level) / own, firings[: real.reactions])


def _spread(counts: Floats, blur: Floats, steady: Floats) -> Floats:
    """Return the blur where it matters, and only as far as the count has Poisson's variance.

    One that is held near a ceiling has less, namely the `steady` variance at which relaxation balances its firings.
    """
    matters = (blur > limits.SLIGHT_BLUR) & (counts < limits.ABUNDANT)
    return np.where(matters, blur * np.where(steady < counts, steady / counts, 1), 0)


def _factors(real: RealRates, left: Floats, level: Floats, blur: Floats) -> Floats:
    """The mean of a product of counts has their covariance in it.

    In a fast equilibrium, the covariance of two counts is what a molecule of one takes from the other, times its level.
    """
    factors = np.ones((real.reactions, *level.shape[1:]))
    for j, kinetics in enumerate(real.network.kinetics):
        for place, (row, offset) in enumerate(kinetics.factors or ()):
            shift = -offset / level[row]
            for other, _ in (kinetics.factors or ())[:place]:
                there, back = left[row, other] / level[row], left[other, row] / level[other]
                shared = np.sqrt(np.maximum(there * back, 0))
                shared *= np.where(there > 0, -1, 1 + shared / (1 + shared))  # twice as much for one bound pair
                are_averaged = (blur[row] > 0) & (blur[other] > 0)
                shift = shift + (blur[row] / level[row] if other == row else np.where(are_averaged, shared, 0))
            factors[j] *= np.maximum(1 + shift, 0)
    return factors


def inverse_of(systems: Floats) -> Floats:
    """Invert matrices (..., n, n) without pivoting, as the kernels do, so that a row without slopes stays exact."""
    inverse = systems.copy()
    for k in range(systems.shape[-1]):
        pivot, column = inverse[..., k, k].copy(), inverse[..., :, k].copy()
        column[..., k], inverse[..., :, k], inverse[..., k, k] = 0, 0, 1
        inverse[..., k, :] /= pivot[..., None]
        inverse -= column[..., None] * inverse[..., None, k, :]
    return inverse
