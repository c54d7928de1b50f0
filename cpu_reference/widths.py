"""How wide the fluctuation intervals are: one class for each stepper.

The choice changes only how many candidates are wasted, and never the distribution of a run.
"""

import numpy as np

from cpu_reference.limits import FIRST_LEVEL, NARROWER, PATIENCE, WIDER
from cpu_reference.network import Flags, Floats, Indices, Network


class TightBounds:
    """These are intervals of no width. The others override what they need. Flags are (row, run)."""

    is_lazy = False  # whether the bounds come from the intervals, and not from the states

    def half_widths(self, x: Floats, renewed: Flags) -> Floats:
        """Return the half-widths for the states `x`, against which they broadcast.

        They are taken into use where `renewed` holds.
        """
        return np.zeros_like(x)

    def charge_escapes(self, escaped: Flags) -> None:
        """Take note of the rows that have left their intervals."""

    def charge_rejections(self, candidate: Indices, rejected: Flags) -> Flags:
        """Take note of the runs in which no variant fired. Returns the rows whose intervals must narrow."""
        return np.zeros((1, len(candidate)), dtype=bool)

    def collapse(self, runs: Flags) -> None:
        """Take note of the runs whose intervals have shrunk to the states."""


class FixedIntervals(TightBounds):
    """These are the paper's intervals, which reach a share of the count to either side."""

    is_lazy = True

    def __init__(self, network: Network, fluctuation: float) -> None:
        self.network, self.fluctuation = network, fluctuation

    def half_widths(self, x: Floats, renewed: Flags) -> Floats:
        least = np.maximum(self.network.min_width[:, None, None], np.minimum(x // 2, self.network.cushion))
        return np.asarray(np.maximum(np.floor(self.fluctuation * x), least))


class SelfSizingIntervals(TightBounds):
    """These have a half-width of level * sqrt(count + 1), with a level for each species in each run.

    A wide interval wastes candidates, and a narrow one must often be renewed. Each species keeps the balance of
    the two, in trials, and its level rises or falls when that tips. Arrays are (row, run).
    """

    is_lazy = True

    def __init__(self, network: Network, runs: int) -> None:
        assert network.renewal_costs is not None and network.reads is not None
        self.min_width, self.cost = network.min_width[:, None], network.renewal_costs[:, None]
        self.reads = network.reads
        self.level = np.full((len(self.cost), runs), FIRST_LEVEL)
        self.balance = np.zeros_like(self.level)
        self.slack = np.zeros_like(self.level)  # the share of an interval's upper end that is width

    def half_widths(self, x: Floats, renewed: Flags) -> Floats:
        most = x.max(axis=1)
        width = np.maximum(np.floor(self.level * np.sqrt(most + 1)), self.min_width)
        self.slack = np.where(renewed, (self.cost > 0) * width / np.maximum(most + width, 1), self.slack)
        return np.asarray(width[:, None])

    def charge_escapes(self, escaped: Flags) -> None:
        self.balance -= escaped * self.cost
        self._tip(escaped & (self.cost > 0) & (self.balance <= -PATIENCE * self.cost), WIDER)

    def charge_rejections(self, candidate: Indices, rejected: Flags) -> Flags:
        """The species with the most slack among those that the candidate reads is charged."""
        runs, rows_read = np.arange(len(candidate)), self.reads[candidate].T
        loosest = rows_read[self.slack[rows_read, runs].argmax(axis=0), runs]
        charged = np.zeros(self.level.shape, dtype=bool)
        charged[loosest, runs] = rejected & (self.slack[loosest, runs] > 0)
        self.balance += charged
        tipped = charged & (self.balance >= PATIENCE * self.cost)
        self._tip(tipped, NARROWER)
        return np.asarray(tipped)

    def collapse(self, runs: Flags) -> None:
        self.slack[:, runs] = 0

    def _tip(self, where: Flags, factor: float) -> None:
        self.level = np.where(where, self.level * factor, self.level)
        self.balance = np.where(where, 0, self.balance)


def widths_for(network: Network, fluctuation: float, runs: int) -> TightBounds:
    """Return the stepper that `Rfd`'s arguments stand for."""
    if fluctuation == 0:
        return TightBounds()
    if network.renewal_costs is None:
        return FixedIntervals(network, fluctuation)
    return SelfSizingIntervals(network, runs)
