"""Fluctuation intervals that size themselves, for each species in each run.

A wide interval wastes candidates, and a narrow one must often be renewed. Each species keeps the balance of
the two, in steps, and its interval widens or narrows when that tips.
"""

import numpy as np

from cpu_reference.limits import FIRST_LEVEL, NARROWER, PATIENCE, WIDER
from cpu_reference.network import Flags, Floats, Indices, Network


class Widths:
    """Arrays are (row, run)."""

    def __init__(self, network: Network, runs: int) -> None:
        assert network.renewal_costs is not None and network.reads is not None
        self.least, self.cost, self.reads = network.min_width[:, None], network.renewal_costs[:, None], network.reads
        self.level = np.full((len(self.cost), runs), FIRST_LEVEL)
        self.balance = np.zeros_like(self.level)
        self.slack = np.zeros_like(self.level)  # the share of an interval's upper end that is width

    def around(self, x: Floats, renewed: Flags) -> Floats:
        """The half-widths for the states `x`, which are taken into use where `renewed` holds."""
        most = x.max(axis=1)
        width = np.maximum(np.floor(self.level * np.sqrt(most + 1)), self.least)
        self.slack = np.where(renewed, (self.cost > 0) * width / np.maximum(most + width, 1), self.slack)
        return np.asarray(width[:, None])

    def charge_escapes(self, escaped: Flags) -> None:
        self.balance -= escaped * self.cost
        self._tip(escaped & (self.cost > 0) & (self.balance <= -PATIENCE * self.cost), WIDER)

    def charge_rejections(self, candidate: Indices, rejected: Flags) -> Flags:
        """The species with the most slack among those that the candidate reads is blamed. Returns which to renew."""
        runs, rows = np.arange(len(candidate)), self.reads[candidate].T
        row = rows[self.slack[rows, runs].argmax(axis=0), runs]
        blamed = np.zeros(self.level.shape, dtype=bool)
        blamed[row, runs] = rejected & (self.slack[row, runs] > 0)
        self.balance += blamed
        self._tip(tipped := blamed & (self.balance >= PATIENCE * self.cost), NARROWER)
        return np.asarray(tipped)

    def _tip(self, where: Flags, factor: float) -> None:
        self.level, self.balance = np.where(where, self.level * factor, self.level), np.where(where, 0, self.balance)
