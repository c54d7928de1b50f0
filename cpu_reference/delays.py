"""Completions that are pending: of delayed reactions, and of delayed events.

Each variant has its own. Variants that fire together at the same delay get the same time, and complete together.
"""

import bisect
import operator
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cpu_reference import limits
from cpu_reference.network import Flags, Floats, Network, require
from cpu_reference.streams import hashed_uniform


class Store:
    """Holds the pending completions of one reaction or event, in the order in which they are due.

    Arrays are (variant, run).
    """

    def __init__(self, index: int, shape: tuple[int, ...]) -> None:
        self.index, self.next_due, self.count = index, np.full(shape, np.inf), np.zeros(shape)
        self._entries: defaultdict[tuple[int, int], list[list[float]]] = defaultdict(list)  # a time, and its values

    def schedule(self, where: Flags, t: Floats, x: Floats, delay: Floats, carried: Sequence[Floats]) -> None:
        require((delay >= 0) | ~where, "delay", t, x, self.index)
        entries = np.array([t + delay, *carried])
        for variant, run in np.argwhere(where).tolist():
            bisect.insort(self._entries[variant, run], entries[:, variant, run].tolist(), key=operator.itemgetter(0))
            self._take_stock(variant, run)

    def first_carried(self, count: int) -> Floats:
        """Return what the earliest completion carries, as (value, variant, run)."""
        values = np.zeros((count, *self.count.shape))
        for variant, run in np.argwhere(self.count * count).tolist():
            values[:, variant, run] = self._entries[variant, run][0][1:]
        return values

    def remove(self, where: Flags, position: Floats | int = 0) -> None:
        for variant, run in np.argwhere(where).tolist():
            del self._entries[variant, run][int(np.broadcast_to(position, where.shape)[variant, run])]
            self._take_stock(variant, run)

    def clear(self, where: Flags) -> None:
        for variant, run in np.argwhere(where & (self.count > 0)).tolist():
            self._entries[variant, run].clear()
            self._take_stock(variant, run)

    def _take_stock(self, variant: int, run: int) -> None:
        entries = self._entries[variant, run]
        self.count[variant, run], self.next_due[variant, run] = len(entries), entries[0][0] if entries else np.inf


class Pending:
    """Holds all stores: those of the reactions, and after them those of the events."""

    def __init__(self, network: Network, x: Floats) -> None:
        self.network, self.seen = network, {row: x[row].copy() for row in network.contested}
        delayed_events = [e for e, event in enumerate(network.events) if event.delay]
        self.stores = [Store(index, x.shape[1:]) for index in range(len(network.delays) + len(delayed_events))]
        self.of_reactions = list(zip(network.delays, self.stores, strict=False))
        self.of_events = dict(zip(delayed_events, self.stores[len(network.delays) :], strict=True))

    def next_due(self, t: Floats, x: Floats, running: Flags) -> Floats:
        """Return for each run the earliest due time in any variant, at which the clock must stop."""
        earliest = np.full_like(t, np.inf)
        for store in self.stores:
            require((store.count < limits.PENDING) | ~running, "pending", t, x, store.index)
            earliest = np.minimum(earliest, store.next_due.min(axis=0))
        return earliest

    def complete_due(self, x: Floats, t: Floats, running: Flags) -> None:
        """Complete at most one of each reaction. Any other that is due stops the clock again at once."""
        for delay, store in self.of_reactions:
            if not (is_due := (store.next_due <= t) & running).any():
                continue
            completes = is_due & np.all([x[row] >= needed for row, needed in delay.needs.items()], axis=0)
            for row, change in delay.changes.items():
                x[row] += change * completes
                if row in self.seen and change < 0:  # the molecules are its own, so their loss cancels no other
                    self.seen[row] += change * completes
            for burst, size in zip(delay.bursts, store.first_carried(len(delay.bursts)), strict=True):
                x[burst.row] += np.where(completes, size, 0)
            store.remove(is_due)

    def cancel_lost(self, x: Floats, key: Floats, sign: int) -> None:
        """Each molecule that was lost is any of those that there were. If a completion awaited it, that is cancelled.

        Variants share the uniform `key`, and so lose the same completion, or a neighbour. `sign` tells two calls apart.
        """
        for place, (row, seen) in enumerate(self.seen.items()):
            claims = [(-d.changes[row], store) for d, store in self.of_reactions if d.changes.get(row, 0) < 0]
            draw = 1 + place
            while (is_lost := seen > x[row]).any():
                molecules = np.maximum(seen, sum(each * store.count for each, store in claims))
                molecule = np.floor(hashed_uniform(sign * (key + draw)) * molecules)
                for each, store in claims:
                    claimed = each * store.count
                    store.remove(is_lost & (molecule >= 0) & (molecule < claimed), molecule // each)
                    molecule -= claimed
                seen -= is_lost
                draw += len(self.seen)
            seen[:] = x[row]
