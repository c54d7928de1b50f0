"""Events in JAX, as in `cpu_reference/events.py`. Failures are codes for each run, since a trace cannot raise."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gpu_rfd import limits
from gpu_rfd.arrays import Array
from gpu_rfd.expressions.tree import number
from gpu_rfd.kernels.job import FAILURE
from gpu_rfd.lowering.array_formulas import ArrayFormulas


def fail_where(flags: Array, cause: str, failure: Array) -> Array:
    """Keep each run's first failure. The flags have the run on their last axis."""
    failed = flags.reshape(-1, flags.shape[-1]).any(axis=0)
    return jnp.where(failed & (failure == 0), FAILURE[f"BAD_{cause.upper()}"], failure)


class _Queue(NamedTuple):
    x: Array
    pending: Array  # (event, variant, run)
    values: list[list[Array]]
    tie_breaker: Array
    executed: Array
    failure: Array


def settle_events(
    laws: ArrayFormulas, x: Array, t: Array, tie_breaker: Array, count_limit: Array, failure: Array
) -> tuple[Array, Array]:
    network, events = laws.network, laws.network.events

    def assigned(e: int, x: Array) -> list[Array]:
        return laws.values([value for _, value in events[e].assignments], x, t)

    def trigger(queue: _Queue) -> _Queue:
        x, pending, values, failure = queue.x, queue.pending, list(queue.values), queue.failure
        for e, (event, holds) in enumerate(
            zip(events, laws.values([event.trigger for event in events], x, t), strict=True)
        ):
            rose = holds > x[event.trigger_row]
            x = x.at[event.trigger_row].set(holds)
            waiting = pending[e] if event.source.persistent else pending[e] * holds
            if event.source.values_from_trigger_time:
                # A draw is too dear to make at every step.
                fresh = (
                    lax.cond(rose.any(), partial(assigned, e, x), partial(list, values[e]))
                    if network.draws
                    else assigned(e, x)
                )
                pairs = list(zip(fresh, values[e], strict=True))
                for new, old in pairs:
                    failure = fail_where(rose & (waiting > 0) & (new != old), "cascade", failure)
                values[e] = [jnp.where(rose, new, old) for new, old in pairs]
            pending = pending.at[e].set(waiting + rose)
        failure = fail_where((pending > 0) & (queue.executed == limits.EVENT_CASCADE), "cascade", failure)
        return queue._replace(x=x, pending=pending, values=values, failure=failure)

    def execute(queue: _Queue) -> _Queue:
        x, failure = queue.x, queue.failure
        rank = jnp.stack(laws.values([event.priority or number(-jnp.inf) for event in events], x, t))
        best = jnp.where(queue.pending > 0, rank, -jnp.inf).max(axis=0)
        tied = (queue.pending > 0) & (rank == best)
        lot, tie_breaker = jnp.divmod(queue.tie_breaker * jnp.where(best > -jnp.inf, tied.sum(axis=0), 1), 1)
        chosen = tied & (tied.cumsum(axis=0) == lot + 1)
        for e, event in enumerate(events):
            new = queue.values[e] if event.source.values_from_trigger_time else assigned(e, queue.x)
            for (row, _), value in zip(event.assignments, new, strict=True):
                x = x.at[row].set(jnp.where(chosen[e], value, x[row]))
                valid = (value >= 0) & (value < count_limit) if row in network.rows.counts else ~jnp.isnan(value)
                failure = fail_where(chosen[e] & ~valid, "assignment", failure)
        return trigger(_Queue(x, queue.pending - chosen, queue.values, tie_breaker, queue.executed + 1, failure))

    zeros = jnp.zeros_like(x[0])
    values = [[zeros] * len(event.assignments) for event in events]
    queue = trigger(_Queue(x, jnp.stack([zeros] * len(events)), values, zeros + tie_breaker, jnp.int32(0), failure))
    queue = lax.while_loop(lambda queue: queue.pending.any() & ~queue.failure.any(), execute, queue)
    return queue.x, queue.failure


def first_flip(laws: ArrayFormulas, x: Array, t: Array, limit: Array, failure: Array) -> tuple[Array, Array]:
    network = laws.network
    Search = tuple[Array, Array, Array, Array]  # noqa: N806

    def searching(search: Search) -> Array:
        start, _, flip, _ = search
        return (start < limit) & (flip == jnp.inf)

    def trial(search: Search) -> Search:
        start, width, flip, trials = search
        end = jnp.minimum(start + width, limit)
        middle = start + (end - start) / 2
        [steady, unchanged] = laws.values(
            [network.triggers_steady, network.triggers_unchanged], x, end, window=(start, end)
        )
        skip = (middle <= start) | (middle >= end) | (steady != 0)
        flip = jnp.where(searching(search) & skip & (unchanged == 0), end, flip)
        return jnp.where(skip, end, start), jnp.where(skip, 2 * width, middle - start), flip, trials + 1

    zeros = jnp.zeros_like(x[0])
    search: Search = (zeros + t, zeros + (limit - t), zeros + jnp.inf, jnp.int32(0))
    search = lax.while_loop(lambda s: searching(s).any() & (s[3] < limits.TRIGGER_SEARCH), trial, search)
    return search[2].min(axis=0), fail_where(searching(search), "trigger", failure)


def first_invalid(laws: ArrayFormulas, x: Array, t: Array, limit: Array) -> Array:
    """As in `cpu_reference/laws_of_time.py`."""
    network = laws.network
    Search = tuple[Array, Array, Array, Array]  # noqa: N806

    def searching(search: Search) -> Array:
        return (search[0] < limit) & (search[2] == jnp.inf)

    def trial(search: Search) -> Search:
        start, width, found, trials = search
        is_coarse = trials >= limits.LAW_SEARCH
        end = jnp.minimum(start + jnp.where(is_coarse, (limit - t) / 64, width), limit)
        middle = start + (end - start) / 2
        [safe, valid] = laws.values([network.laws_safe, network.laws_valid], x, middle, window=(start, end))
        found = jnp.where(searching(search) & (safe == 0) & (valid == 0), middle, found)
        skip = (safe != 0) | (middle <= start) | (middle >= end) | is_coarse
        return jnp.where(skip, end, start), jnp.where(skip, 2 * width, middle - start), found, trials + 1

    zeros = jnp.zeros_like(x[0])
    search: Search = (zeros + t, zeros + (limit - t), zeros + jnp.inf, jnp.int32(0))
    return lax.while_loop(lambda s: searching(s).any() & (s[3] < limits.LAW_SEARCH + 64), trial, search)[2].min(axis=0)
