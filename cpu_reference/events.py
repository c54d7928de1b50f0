"""Events, as SBML Level 3 defines them. Each variant fires its own."""

import itertools
from collections.abc import Mapping

import numpy as np

from cpu_reference.delays import Store
from cpu_reference.limits import EVENT_CASCADE, TRIGGER_SEARCH
from cpu_reference.network import Event, Flags, Floats, Network, require


def settle_events(
    network: Network, x: Floats, t: Floats, tie_breaker: Floats, running: Flags, stores: Mapping[int, Store]
) -> None:
    """Execute, in place, the events that are triggered or due at time `t`, and those that they trigger in turn.

    Each event that has a delay has one of the `stores`.
    """
    events = network.events
    pending = np.zeros((len(events), *x.shape[1:]), dtype=int)
    values = [np.zeros((len(event.assignments), *x.shape[1:])) for event in events]

    def assigned(e: int) -> Floats:
        return np.reshape([value(x, t) for _, value in events[e].assignments], values[e].shape)

    for executed in itertools.count():
        for e, event in enumerate(events):
            holds = event.trigger(x, t) != 0
            rose = holds & (x[event.memory] == 0) & running
            x[event.memory] = holds
            if e in stores:
                _schedule(event, stores[e], x, t, holds, rose)
                pending[e] = (stores[e].next_due <= t) & running
                if event.values_from_trigger_time and pending[e].any():
                    values[e] = stores[e].first_carried(len(event.assignments))
                continue
            pending[e] *= holds | event.persistent
            if event.values_from_trigger_time and rose.any():
                # One set of values is kept, so a second firing in the queue must agree with the first.
                require(~rose | (pending[e] == 0) | (assigned(e) == values[e]).all(axis=0), "cascade", t, x)
                values[e] = np.where(rose, assigned(e), values[e])
            pending[e] += rose
        if not pending.any():
            return
        require((pending == 0) | (executed < EVENT_CASCADE), "cascade", t, x)

        # The highest priority goes first, with ties drawn by lot. Those without one follow in their order.
        rank = np.array([e.priority(x, t) if e.priority else np.full(x.shape[1:], -np.inf) for e in events])
        best = np.where(pending > 0, rank, -np.inf).max(axis=0)
        tied = (pending > 0) & (rank == best)
        lot, tie_breaker = np.divmod(tie_breaker * np.where(best > -np.inf, tied.sum(axis=0), 1), 1)
        chosen = tied & (tied.cumsum(axis=0) == lot + 1)

        for e, event in enumerate(events):
            new = values[e] if event.values_from_trigger_time else assigned(e)
            for (row, _), value in zip(event.assignments, new, strict=True):
                x[row] = np.where(chosen[e], value, x[row])
                require(_may_hold(network, row, value) | ~chosen[e], "assignment", t, x)
        pending -= chosen
        for e, store in stores.items():
            store.remove(chosen[e])


def _schedule(event: Event, store: Store, x: Floats, t: Floats, holds: Flags, rose: Flags) -> None:
    assert event.delay is not None
    if not event.persistent:
        store.clear(~holds)
    if rose.any():
        carried = [value(x, t) for _, value in event.assignments if event.values_from_trigger_time]
        store.schedule(rose, t, x, event.delay(x, t), carried)
        for row, value in event.on_scheduling:
            x[row] = np.where(rose, value(x, t), x[row])


def _may_hold(network: Network, row: int, value: Floats) -> Flags:
    if row in network.rows.counts:
        return (value >= 0) & (value < network.count_limit)
    return ~np.isnan(value)


def first_flip(network: Network, x: Floats, t: Floats, limit: Floats) -> Floats:
    """Return for each run the first time in (t, limit] at which time alone changes a trigger, or else infinity.

    Spans in which interval arithmetic rules out a change are skipped, and the others are halved,
    down to neighbouring floating-point numbers.
    """
    if network.triggers_steady is None or network.triggers_unchanged is None:
        return np.full_like(t, np.inf)
    start, width = np.broadcast_to(t, x.shape[1:]), limit - t
    flip = np.full(x.shape[1:], np.inf)
    for _ in range(TRIGGER_SEARCH):
        searching = (start < limit) & (flip == np.inf)
        if not searching.any():
            break
        end = np.minimum(start + width, limit)
        middle = start + (end - start) / 2
        adjacent = (middle <= start) | (middle >= end)
        skip = adjacent | (network.triggers_steady(x, start, end) != 0)
        flip = np.where(searching & skip & (network.triggers_unchanged(x, end) == 0), end, flip)
        start, width = np.where(skip, end, start), np.where(skip, 2 * width, middle - start)
    require((start >= limit) | (flip < np.inf), "trigger", t, x)
    return np.asarray(flip.min(axis=0))
