"""Events in JAX, as in `cpu_reference/events.py`. Failures are codes for each run, since a trace cannot raise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from cpu_reference.limits import COARSE_PARTS, EVENT_CASCADE, LAW_SEARCH, TRIGGER_SEARCH
from gpu_rfd.arrays import Array
from gpu_rfd.expressions.tree import number
from gpu_rfd.kernels.job import FAILURE
from gpu_rfd.lowering.array_formulas import ArrayFormulas


def fail_where(flags: Array, cause: str, failure: Array, culprit: int = 0) -> Array:
    """Keep each run's first failure. The flags have the run on their last axis."""
    failed = flags.reshape(-1, flags.shape[-1]).any(axis=0)
    return jnp.where(failed & (failure == 0), FAILURE[f"BAD_{cause.upper()}"] + FAILURE["CAUSES"] * culprit, failure)


class _Queue(NamedTuple):
    """Holds the events of one instant that have yet to be executed."""

    x: Array
    pending: Array  # (event, variant, run)
    values: list[list[Array]]  # of each event's assignments, as they were when it was triggered
    tie_breaker: Array
    executed: Array
    failure: Array


def settle_events(
    formulas: ArrayFormulas, x: Array, t: Array, tie_breaker: Array, count_limit: Array, failure: Array
) -> tuple[Array, Array]:
    """Return the states and the failures after the events of time `t`, and after those that they trigger."""
    network, events = formulas.network, formulas.network.events

    def assigned(e: int, x: Array) -> list[Array]:
        return formulas.values([value for _, value in events[e].assignments], x, t)

    def trigger(queue: _Queue) -> _Queue:
        x, pending, values, failure = queue.x, queue.pending, list(queue.values), queue.failure
        triggers = formulas.values([event.trigger for event in events], x, t)
        for e, (event, holds) in enumerate(zip(events, triggers, strict=True)):
            rose = holds > x[event.trigger_row]
            x = x.at[event.trigger_row].set(holds)
            waiting = pending[e] if event.source.persistent else pending[e] * holds
            if event.source.values_from_trigger_time:
                if network.draws:  # which are too dear to make at every trial
                    fresh = lax.cond(rose.any(), partial(assigned, e, x), partial(list, values[e]))
                else:
                    fresh = assigned(e, x)
                pairs = list(zip(fresh, values[e], strict=True))
                for new, old in pairs:
                    failure = fail_where(rose & (waiting > 0) & (new != old), "cascade", failure)
                values[e] = [jnp.where(rose, new, old) for new, old in pairs]
            pending = pending.at[e].set(waiting + rose)
        failure = fail_where((pending > 0) & (queue.executed == EVENT_CASCADE), "cascade", failure)
        return queue._replace(x=x, pending=pending, values=values, failure=failure)

    def execute(queue: _Queue) -> _Queue:
        x, failure = queue.x, queue.failure
        rank = jnp.stack(formulas.values([event.priority or number(-jnp.inf) for event in events], x, t))
        best = jnp.where(queue.pending > 0, rank, -jnp.inf).max(axis=0)
        tied = (queue.pending > 0) & (rank == best)
        lot, tie_breaker = jnp.divmod(queue.tie_breaker * jnp.where(best > -jnp.inf, tied.sum(axis=0), 1), 1)
        chosen = tied & (tied.cumsum(axis=0) == lot + 1)
        for e, event in enumerate(events):
            new = queue.values[e] if event.source.values_from_trigger_time else assigned(e, queue.x)
            for (row, _), value in zip(event.assignments, new, strict=True):
                x = x.at[row].set(jnp.where(chosen[e], value, x[row]))
                valid = ~jnp.isnan(value)
                if row in network.rows.counts:
                    valid = (value >= 0) & (value < count_limit)
                failure = fail_where(chosen[e] & ~valid, "assignment", failure)
        return trigger(_Queue(x, queue.pending - chosen, queue.values, tie_breaker, queue.executed + 1, failure))

    zeros = jnp.zeros_like(x[0])
    values = [[zeros] * len(event.assignments) for event in events]
    queue = trigger(_Queue(x, jnp.stack([zeros] * len(events)), values, zeros + tie_breaker, jnp.int32(0), failure))
    queue = lax.while_loop(lambda queue: queue.pending.any() & ~queue.failure.any(), execute, queue)
    return queue.x, queue.failure


class _Search(NamedTuple):
    """This is a walk through time in spans that double while they are skipped, and are halved otherwise."""

    start: Array  # (variant, run)
    width: Array
    found: Array  # infinity while it goes on
    probes: Array

    def goes_on(self, limit: Array) -> Array:
        return (self.start < limit) & (self.found == jnp.inf)

    def next(self, skip: Array, middle: Array, end: Array, found: Array) -> "_Search":
        width = jnp.where(skip, 2 * self.width, middle - self.start)
        return _Search(jnp.where(skip, end, self.start), width, found, self.probes + 1)


def _searched(probe: Callable[[_Search], _Search], x: Array, t: Array, limit: Array, most_probes: int) -> _Search:
    zeros = jnp.zeros_like(x[0])
    first = _Search(zeros + t, zeros + (limit - t), zeros + jnp.inf, jnp.int32(0))
    return lax.while_loop(lambda search: search.goes_on(limit).any() & (search.probes < most_probes), probe, first)


def first_flip(formulas: ArrayFormulas, x: Array, t: Array, limit: Array, failure: Array) -> tuple[Array, Array]:
    """Return for each run the first time in (t, limit] at which time alone changes a trigger, or else infinity."""
    tests = [formulas.network.triggers_steady, formulas.network.triggers_unchanged]

    def probe(search: _Search) -> _Search:
        start, end = search.start, jnp.minimum(search.start + search.width, limit)
        middle = start + (end - start) / 2
        steady, unchanged = formulas.values(tests, x, end, window=(start, end))
        skip = (middle <= start) | (middle >= end) | (steady != 0)
        flip = jnp.where(search.goes_on(limit) & skip & (unchanged == 0), end, search.found)
        return search.next(skip, middle, end, flip)

    search = _searched(probe, x, t, limit, TRIGGER_SEARCH)
    return search.found.min(axis=0), fail_where(search.goes_on(limit), "trigger", failure)


def first_invalid(formulas: ArrayFormulas, x: Array, t: Array, limit: Array) -> Array:
    """Do what the function of this name in `cpu_reference/laws_of_time.py` does."""
    tests = [formulas.network.laws_safe, formulas.network.laws_valid]

    def probe(search: _Search) -> _Search:
        is_coarse = search.probes >= LAW_SEARCH
        width = jnp.where(is_coarse, (limit - t) / COARSE_PARTS, search.width)
        start, end = search.start, jnp.minimum(search.start + width, limit)
        middle = start + (end - start) / 2
        safe, valid = formulas.values(tests, x, middle, window=(start, end))
        found = jnp.where(search.goes_on(limit) & (safe == 0) & (valid == 0), middle, search.found)
        skip = (safe != 0) | (middle <= start) | (middle >= end) | is_coarse
        return search.next(skip, middle, end, found)

    return _searched(probe, x, t, limit, LAW_SEARCH + COARSE_PARTS).found.min(axis=0)
