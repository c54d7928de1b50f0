"""Completions that are pending: of delayed reactions, and of delayed events.

Each variant has its own. Variants that fire together at the same delay get the same time, and complete together.

A lost molecule is any of those that there were. To choose it, each molecule that a completion waits for has a *ticket*,
and the least one goes. A new ticket lies an exponential distance after the last one that went. That has no memory, so
all have the same chance. Variants share the distances, and so lose the same molecules in nearly the same order.
"""

import bisect
import operator
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cpu_reference import limits
from cpu_reference.network import Delay, Flags, Floats, Network, require
from cpu_reference.streams import hashed_uniform

_SECOND_DRAW = 2.0**64  # times a counter, which gives one that no first draw has


class Store:
    """Holds the pending completions of one reaction or event, in the order in which they are due.

    Arrays are (variant, run).
    """

    def __init__(self, index: int, shape: tuple[int, ...]) -> None:
        self.index, self.next_due, self.count = index, np.full(shape, np.inf), np.zeros(shape)
        self.entries: defaultdict[tuple[int, int], list[list[float]]] = defaultdict(list)  # a time, and its values

    def schedule(self, where: Flags, t: Floats, x: Floats, delay: Floats, carried: Sequence[Floats]) -> None:
        require((delay >= 0) | ~where, "delay", t, x, self.index)
        entries = np.array([t + delay, *carried])
        for variant, run in np.argwhere(where).tolist():
            bisect.insort(self.entries[variant, run], entries[:, variant, run].tolist(), key=operator.itemgetter(0))
            self._take_stock(variant, run)

    def first_carried(self, count: int) -> Floats:
        """Return what the earliest completion carries, as (value, variant, run)."""
        values = np.zeros((count, *self.count.shape))
        for variant, run in np.argwhere(self.count * count).tolist():
            values[:, variant, run] = self.entries[variant, run][0][1:]
        return values

    def remove(self, where: Flags) -> None:
        """Remove the earliest."""
        for variant, run in np.argwhere(where).tolist():
            self.remove_at(variant, run, 0)

    def remove_at(self, variant: int, run: int, position: int) -> None:
        del self.entries[variant, run][position]
        self._take_stock(variant, run)

    def clear(self, where: Flags) -> None:
        for variant, run in np.argwhere(where & (self.count > 0)).tolist():
            self.entries[variant, run].clear()
            self._take_stock(variant, run)

    def _take_stock(self, variant: int, run: int) -> None:
        entries = self.entries[variant, run]
        self.count[variant, run], self.next_due[variant, run] = len(entries), entries[0][0] if entries else np.inf


@dataclass
class Claim:
    """Describes what each completion of one store takes of a count that something else may take first."""

    row: int
    each: int  # molecules
    field: int  # of an entry, which holds how many of them it has lost. The next one holds the least ticket of the rest
    claimed: Floats  # (variant, run): the molecules that all entries still wait for
    clock: Floats  # (variant, run): the ticket of the last one that was lost


def new_ticket(clock: Floats, counter: Floats, molecules: float) -> Floats:
    """Return the least ticket of so many molecules."""
    return clock - np.log(hashed_uniform(counter)) / molecules if molecules else clock + np.inf


class Pending:
    """Holds all stores: those of the reactions, and after them those of the events."""

    def __init__(self, network: Network, x: Floats) -> None:
        self.network, self.seen = network, {row: x[row].copy() for row in network.contested}
        delayed_events = [e for e, event in enumerate(network.events) if event.delay]
        self.stores = [Store(index, x.shape[1:]) for index in range(len(network.delays) + len(delayed_events))]
        self.of_reactions = list(zip(network.delays, self.stores, strict=False))
        self.of_events = dict(zip(delayed_events, self.stores[len(network.delays) :], strict=True))
        self.claims: dict[Store, list[Claim]] = {}
        for delay, store in self.of_reactions:
            rows = [row for row in network.contested if delay.changes.get(row, 0) < 0]
            self.claims[store] = [
                Claim(row, -delay.changes[row], 1 + len(delay.bursts) + 2 * k, *np.zeros((2, *x.shape[1:])))
                for k, row in enumerate(rows)
            ]

    def next_due(self, t: Floats, x: Floats, running: Flags) -> Floats:
        """Return for each run the earliest due time in any variant, at which the clock must stop."""
        earliest = np.full_like(t, np.inf)
        for store in self.stores:
            require((store.count < limits.PENDING) | ~running, "pending", t, x, store.index)
            earliest = np.minimum(earliest, store.next_due.min(axis=0))
        return earliest

    def staked(self, store: Store, where: Flags, u: Floats) -> Iterator[Floats]:
        """Count the molecules of a new completion as claimed, and yield the fields that its entry has for them."""
        for number, claim in enumerate(self.claims[store], start=1):
            claim.claimed += claim.each * where
            yield from (np.zeros_like(claim.clock), new_ticket(claim.clock, -(u + number), claim.each))

    def complete_due(self, x: Floats, t: Floats, running: Flags) -> None:
        """Complete at most one of each reaction. Any other that is due stops the clock again at once."""
        for delay, store in self.of_reactions:
            if (is_due := (store.next_due <= t) & running).any():
                self._complete(delay, store, x, is_due)
                store.remove(is_due)

    def _complete(self, delay: Delay, store: Store, x: Floats, is_due: Flags) -> None:
        carried = store.first_carried(len(delay.bursts) + 2 * len(self.claims[store]))
        lost, whole_parts = {}, np.full(is_due.shape, delay.parts)
        for claim in self.claims[store]:
            lost[claim.row] = carried[claim.field - 1]
            claim.claimed -= (claim.each - lost[claim.row]) * is_due
            whole_parts = np.minimum(whole_parts, (claim.each - lost[claim.row]) * delay.parts // claim.each)

        def what_is_left(row: int, molecules: int) -> Floats:
            return np.asarray(
                molecules - lost.get(row, 0) if row in delay.own else molecules * whole_parts / delay.parts
            )

        completes = is_due & np.all(
            [x[row] >= what_is_left(row, needed) for row, needed in delay.needs.items()], axis=0
        )
        for row, change in delay.changes.items():
            taken = what_is_left(row, -change) * completes
            x[row] -= taken
            if row in self.seen and change < 0:  # the molecules are its own, so their loss cancels no other
                self.seen[row] -= taken
        for burst, size in zip(delay.bursts, carried, strict=False):
            x[burst.row] += np.where(completes, size * whole_parts / delay.parts, 0)

    def cancel_lost(self, x: Floats, key: Floats, sign: int) -> None:
        """Each molecule that was lost is any of those that there were. A completion that awaited it goes without it.

        Variants share the uniform `key`. `sign` tells two calls apart.
        """
        for place, (row, seen) in enumerate(self.seen.items()):
            claims = [(delay, store, claim) for delay, store in self.of_reactions for claim in self.claims[store]]
            claims = [each for each in claims if each[2].row == row]
            draw = 1 + place
            while (is_lost := seen > x[row]).any():
                counter, molecules = sign * (key + draw), np.maximum(seen, sum(claim.claimed for *_, claim in claims))
                molecule = np.floor(hashed_uniform(counter) * molecules)
                for delay, store, claim in claims:
                    is_ours = is_lost & (molecule >= 0) & (molecule < claim.claimed)
                    molecule -= claim.claimed
                    for variant, run in np.argwhere(is_ours).tolist():
                        self._lose_one(delay, store, claim, (variant, run), counter[run] * _SECOND_DRAW)
                seen -= is_lost
                draw += len(self.seen)
            seen[:] = x[row]

    def _lose_one(self, delay: Delay, store: Store, claim: Claim, lane: tuple[int, int], counter: Floats) -> None:
        """The molecule with the least ticket is lost. An entry that has nothing left to do is dropped."""
        entries, claims = store.entries[lane], self.claims[store]
        position = int(np.argmin([entry[claim.field + 1] for entry in entries]))
        entry = entries[position]
        claim.claimed[lane] -= 1
        claim.clock[lane], entry[claim.field] = entry[claim.field + 1], entry[claim.field] + 1
        entry[claim.field + 1] = float(new_ticket(claim.clock[lane], counter, claim.each - entry[claim.field]))
        takes_others = any(delay.changes[row] < 0 and row not in self.seen for row in delay.own)
        if not takes_others and all(entry[each.field] == each.each for each in claims):
            store.remove_at(*lane, position)
