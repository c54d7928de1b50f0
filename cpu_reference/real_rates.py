"""Rates where counts are real numbers, as they are in a stiff leap.

A *flow* is a reaction or a rate rule, and an *amount* is a count or a continuous variable. Rates are
(flow, variant, run).
"""

from typing import NamedTuple

import numpy as np

from cpu_reference import limits
from cpu_reference.network import Floats, Network


class Line(NamedTuple):
    """Holds the rates in a state, and how they change around it."""

    rates: Floats
    slopes: Floats  # (flow, amount, variant, run)
    trends: Floats  # the slopes in time

    def times(self, factors: Floats) -> "Line":
        return Line(self.rates * factors, self.slopes * factors[:, None], self.trends * factors)


class Blur(NamedTuple):
    """Holds two ways to average a law over the noise that leaps take from its counts. Each is (count, variant, run).

    Each gives the share of a count's noise that is averaged in that way.
    """

    # A molecule that is consumed meets itself and the mean number of the others, as in the mean value analysis of
    # queues. That is exact for a steady supply and Michaelis and Menten's law, and for mass action in equilibrium.
    as_queue: Floats
    as_poisson: Floats  # the count takes two values, which have Poisson's variance

    @classmethod
    def of_queues(cls, shares: Floats) -> "Blur":
        return cls(shares, np.zeros_like(shares))


class RealRates:
    """Extends the propensities to counts that are fractions, or even a little below 0."""

    def __init__(self, network: Network) -> None:
        self.network, self.counts, self.reactions = network, len(network.rows.counts), len(network.change)
        variables = len(network.rate_rules)
        stoichiometry = np.zeros((len(network.initial), self.reactions + variables))
        np.put_along_axis(stoichiometry[:, : self.reactions], network.changed.T, network.change.T, axis=0)
        stoichiometry[network.rows.variables, self.reactions :] = np.eye(variables)
        self.stoichiometry = stoichiometry[: self.counts + variables]  # (amount, flow)
        self.is_law = np.array([each.factors is None for each in network.kinetics] + [False] * variables)

    def at(self, x: Floats, t: Floats, blur: Blur) -> Floats:
        """Return the rates. For a count far below 1, the two values that stand for its spread are 0 and 1."""
        plain = rates = self._plain(x, t, blur)
        for row in np.flatnonzero(blur.as_poisson.any(axis=(1, 2))):
            variance, low, high = blur.as_poisson[row] * x[row], x.copy(), x.copy()
            below = np.minimum(np.sqrt(variance), x[row])
            low[row], high[row] = x[row] - below, x[row] + variance / below
            share_high = below / (below + variance / below)
            mean = (1 - share_high) * self._plain(low, t, blur) + share_high * self._plain(high, t, blur)
            rates = rates + np.where(self.is_law[:, None, None] & (variance > 0), mean - plain, 0)
        return rates

    def _plain(self, x: Floats, t: Floats, blur: Blur) -> Floats:
        present = self.present(x)
        of_reactions = [self._propensity(j, x, present, t, blur) for j in range(self.reactions)]
        return np.array([*of_reactions, *(rule.rate(present, t) for rule in self.network.rate_rules)])

    def moved(self, x: Floats, move: Floats) -> Floats:
        """Return the state that a move of the amounts would lead to."""
        return np.concatenate([x[: len(move)] + move, x[len(move) :]])

    def present(self, x: Floats) -> Floats:
        """Return the state without negative counts."""
        return np.concatenate([np.maximum(x[: self.counts], 0), x[self.counts :]])

    def _propensity(self, j: int, x: Floats, present: Floats, t: Floats, blur: Blur) -> Floats:
        """A law rises in a straight line over the last molecule that it needs, and mass action has no offsets.

        A reactant below 0 makes either negative, so that the reaction runs backward and restores it. A catalyst would
        not be restored, and so counts as 0.
        """
        kinetics, state, factors = self.network.kinetics[j], present.copy(), []
        are_there = np.ones_like(x[0], bool)
        if kinetics.factors is not None:
            factors = [(x if self.stoichiometry[row, j] < 0 else present)[row] for row, _ in kinetics.factors]
        else:
            for row in np.flatnonzero(self.stoichiometry[:, j] < 0):
                needed = -self.stoichiometry[row, j]
                are_there &= x[row] >= needed
                if needed == 1:
                    state[row] = np.maximum(x[row] + blur.as_queue[row], 1)
                    factors.append(x[row] / state[row])
                else:
                    state[row] = np.maximum(x[row], needed)
                    factors.append(np.where(x[row] < 0, x[row], np.clip(x[row] - (needed - 1), 0, 1)))
        size, sign = np.abs(np.prod(factors, axis=0)), np.where(np.min(factors, axis=0, initial=0) < 0, -1, 1)
        value = kinetics.formula(state, t)
        if kinetics.factors is None:  # which may be undefined with a molecule that is not there
            value = np.where(np.isfinite(value) | are_there, value, 0)
        return np.asarray(value * (sign * size))

    def line(self, x: Floats, t: Floats, blur: Blur, floors: Floats, moment: Floats) -> Line:
        """Find the slopes by nudging each amount by a share of its size and its floor, and time by a `moment`.

        A whole count gets at least a whole molecule, as a law may do anything in between.
        """
        rates, slopes = self.at(x, t, blur), []
        for row, floor in enumerate(floors):
            nudged = x.copy()
            is_whole = (row < self.counts) & (x[row] == np.floor(x[row]))
            nudged[row] += np.maximum(is_whole, limits.NUDGE * (np.abs(x[row]) + floor))
            slopes.append((self.at(nudged, t, blur) - rates) / (nudged[row] - x[row]))
        trends = (self.at(x, t + moment, blur) - rates) / (t + moment - t)
        return Line(rates, _finite(np.stack(slopes, axis=1)), _finite(trends))

    def drift(self, flows: Floats) -> Floats:
        """Turn (flow, variant, run) into (amount, variant, run)."""
        return np.tensordot(self.stoichiometry, flows, 1)

    def jacobian(self, slopes: Floats) -> Floats:
        """Turn (flow, amount, variant, run) into (variant, run, amount, amount), as NumPy's solvers take it."""
        return np.asarray(np.einsum("if,fkvr->vrik", self.stoichiometry, slopes))


def _finite(slopes: Floats) -> Floats:
    return np.where(np.isfinite(slopes), slopes, 0)
