"""The path that a variant plans for one stiff leap, and how the fast reactions answer a push along it."""

import math
from typing import NamedTuple

import numpy as np

from cpu_reference.network import Flags, Floats
from cpu_reference.roles import inverse_of

GAMMA = 1 - math.sqrt(1 / 2)  # with which the step is of second order, and damps what is infinitely fast


class Relaxation(NamedTuple):
    """Holds the inverse of 1 - γ × length × Jacobian, as (variant, run, amount, amount)."""

    inverse: Floats

    def solve(self, push: Floats) -> Floats:
        return np.asarray(np.einsum("vrik,kvr->ivr", self.inverse, push))

    def response(self, push: Floats, growth: Floats | float = 0) -> tuple[Floats, Floats]:
        """Return the velocity and the bend with which amounts follow a push that lasts for the whole leap.

        The velocity alone is also what a sudden push leaves. A slow amount keeps all of it, and a fast one none.
        """
        first = self.solve(push + GAMMA * growth)
        second = self.solve(first + GAMMA * growth)
        third = self.solve(second + GAMMA * growth)
        velocity = third + 2 * GAMMA * (first - third) + (3 - 4 * GAMMA) * (second - third)
        return velocity, second + GAMMA * (first - second) - velocity


class Path(NamedTuple):
    """After a share s of a leap, the amounts have moved by s × velocity + s² × bend, apart from the noise."""

    velocity: Floats  # (amount, variant, run)
    bend: Floats
    correction: Floats  # the part of the bend that comes from rates that are not linear
    variance: Floats  # (reaction, variant, run): of the firings in the whole leap
    relaxation: Relaxation
    system: Floats  # which that has inverted
    push: Floats  # (amount, variant, run): the change in a leap at the rates of its start
    growth: Floats  # likewise, of that change within the leap, as far as time alone causes it

    def move(self, share: Floats | float) -> Floats:
        return np.asarray(share * (self.velocity + share * self.bend))

    def ending_at(self, share: Floats, where: Flags) -> "Path":
        """Return the path of a step that takes only a share of the leap, in the runs `where` it is cut short.

        The parabola would let a fast count take the whole leap to relax, and so keep it off its level for too long.
        """
        if not where.any():
            return self
        weight = share[:, None, None]
        system = weight * self.system + (1 - weight) * np.eye(self.system.shape[-1])
        velocity, bend = Relaxation(inverse_of(system)).response(self.push, share * self.growth)
        return self._replace(
            velocity=np.where(where, velocity + bend, self.velocity),
            bend=np.where(where, share * self.correction, self.bend),
        )


def share_lost(relaxed: Floats) -> Floats:
    """Return how much of a disturbance an amount loses in a leap, within which it relaxes so many times."""
    return np.asarray(relaxed / (1 + relaxed))
