"""The step of `cpu_reference/rfd.py` as a pure JAX function, with one run in each lane."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cpu_reference.rows import block
from gpu_rfd.arrays import Array
from gpu_rfd.backends.jax import operators, random
from gpu_rfd.backends.jax.events import fail_where, first_flip, first_invalid, settle_events
from gpu_rfd.backends.jax.intervals import Inputs, Intervals
from gpu_rfd.backends.jax.selection import Tabled, Unrolled
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.lowering.network import SMALL, Network


class Lanes(NamedTuple):
    x: Array
    intervals: Intervals | None  # None with tight bounds
    t: Array
    t_low: Array  # the clock's rounding error, in single precision
    window: tuple[Array, Array, Array]  # its start, width and waste
    stream: random.Stream
    tallies: tuple[Array, Array, Array]
    streak: Array  # of rejections
    failure: Array


def _renew_intervals(
    network: Network, inputs: Inputs, lanes: Lanes, rejected: tuple[Array, Array] | None = None
) -> Lanes:
    if lanes.intervals is None:
        return lanes
    intervals, escapes = lanes.intervals.renewed(network, inputs, lanes.x, rejected)
    steps, accepted, renewals = lanes.tallies
    return lanes._replace(intervals=intervals, tallies=(steps, accepted, renewals + escapes))


def _collapse_idle_intervals(network: Network, lanes: Lanes, is_candidate: Array, fires: Array) -> Lanes:
    if lanes.intervals is None:
        return lanes
    streak = jnp.where(fires.any(axis=0), 0, lanes.streak + is_candidate)
    idle = streak == network.longest_streak
    return lanes._replace(intervals=lanes.intervals.collapsed(lanes.x, idle), streak=jnp.where(idle, 0, streak))


def _tracked(laws: ArrayFormulas, lanes: Lanes) -> Lanes:
    if not (trackers := laws.network.trackers):
        return lanes
    values = jnp.stack(laws.values([tracker.update for tracker in trackers], lanes.x, lanes.t))
    return lanes._replace(x=lanes.x.at[block(laws.network.rows.trackers)].set(values))


def _law_bounds(laws: ArrayFormulas, lanes: Lanes) -> list[Array]:
    """Above each general law, as (variant, run)."""
    general, window = laws.network.laws.values(), (lanes.window[0], lanes.window[0] + lanes.window[1])
    highest = laws.values([law.ceiling for law in general], lanes.x, window=window)
    if lanes.intervals:
        lower, upper = lanes.intervals[:2]
        for index, law in enumerate(general):
            least, most = laws.values(law.bounds, lanes.x, lower=lower, upper=upper, window=window)
            highest[index] = jnp.where((least >= 0) & (most < jnp.inf), most, highest[index])
    return highest


def _step(network: Network, inputs: Inputs, until: tuple[Array, Array], lanes: Lanes) -> tuple[Lanes, Array]:
    """Advance the lanes whose next step comes by the time `until`, and say whether there were any."""
    laws = ArrayFormulas(network, inputs.coefficients, operators)
    lanes = _tracked(laws, lanes)
    if network.events:
        tie_breaker = random.tie_breaker(lanes.stream)
        x, failure = settle_events(laws, lanes.x, lanes.t, tie_breaker, inputs.count_limit, lanes.failure)
        lanes = _renew_intervals(network, inputs, _tracked(laws, lanes._replace(x=x, failure=failure)))
    selection = Unrolled if len(network.reactions) <= SMALL else Tabled
    reactions = selection(laws, lanes.intervals[1] if lanes.intervals else lanes.x, _law_bounds(laws, lanes))
    total = reactions.total

    r1, stream = random.uniform(lanes.stream)
    fine = random.fine_uniform(lanes.stream, stream) if total.dtype == jnp.float32 else None
    r2, stream = random.uniform(stream)
    target = (fine[0] * total, fine[1] * total) if fine else (r2 * total, 0.0)
    wait = jnp.where(total > 0, -jnp.log(1 - r1) / total, jnp.inf) + lanes.t_low
    t, is_candidate = lanes.t + wait, total < jnp.inf
    t_low = wait - (t - lanes.t) if t.dtype == jnp.float32 else lanes.t_low
    start, width, waste = lanes.window
    can_shrink = network.timed and lanes.t + width / 2 > lanes.t
    failure = fail_where(~(is_candidate | can_shrink), "propensity", lanes.failure)
    if network.timed:
        t, is_candidate = jnp.minimum(t, start + width), is_candidate & (t < start + width)
    if network.timed_events:
        flip, failure = first_flip(laws, lanes.x, lanes.t, jnp.minimum(t, inputs.t_end), failure)
        t, is_candidate = jnp.minimum(t, flip), is_candidate & (t < flip)
    if network.timed:
        invalid = first_invalid(laws, lanes.x, lanes.t, jnp.minimum(t, inputs.t_end))
        failure = fail_where(invalid < jnp.inf, "propensity", failure)
        lanes = lanes._replace(t=jnp.where(invalid < jnp.inf, invalid, lanes.t))
    due = (t - until[0] <= until[1] - t_low) & (failure == 0)
    is_candidate &= due

    candidate, residual, propensity = reactions.select(target, lanes.x, t)
    fires = is_candidate & (residual < propensity)
    if network.timed:
        failure = fail_where(is_candidate & ~(propensity >= 0), "propensity", failure)
        timed = np.isin(np.arange(len(network.reactions)), [j for j, law in network.laws.items() if law.timed])
        waste += is_candidate & jnp.asarray(timed)[candidate] & ~fires.any(axis=0)
        shrink = due & ((waste >= inputs.window_patience) | (total == jnp.inf))
        renewed = shrink | (due & (t >= start + width))
        width *= jnp.where(shrink, 0.5, jnp.where(renewed & (2 * waste < inputs.window_patience), 2, 1))
        start, waste = jnp.where(renewed, t, start), jnp.where(renewed, 0, waste)

    steps, accepted, renewals = lanes.tallies
    t, t_low, stream = jax.tree.map(
        functools.partial(jnp.where, due), (t, t_low, stream), (lanes.t, lanes.t_low, lanes.stream)
    )
    # The branch also keeps XLA from fusing the selection into the update, which redoes it for each species.
    x = lax.cond(due.any(), reactions.fire, lambda x, *_: x, lanes.x, candidate, fires)
    lanes = Lanes(
        x,
        lanes.intervals,
        t,
        t_low,
        (start, width, waste),
        stream,
        (steps + due, accepted + fires[0], renewals),
        lanes.streak,
        failure,
    )
    lanes = _renew_intervals(network, inputs, lanes, (candidate, is_candidate & ~fires.any(axis=0)))
    return _collapse_idle_intervals(network, lanes, is_candidate, fires), due.any()


@functools.partial(jax.jit, static_argnames="network")
def advance(
    network: Network, inputs: Inputs, lanes: Lanes, until: tuple[Array, Array], steps: Array
) -> tuple[Lanes, Array]:
    """Take up to `steps` steps towards the time `until`, and say whether some lane has further to go."""
    Carry = tuple[Lanes, Array, Array]  # noqa: N806

    def step(carry: Carry) -> Carry:
        return *_step(network, inputs, until, carry[0]), carry[2] - 1

    lanes, moving, _ = lax.while_loop(lambda carry: carry[1] & (carry[2] > 0), step, (lanes, jnp.bool_(True), steps))
    overflow = (lanes.x >= inputs.count_limit) & network.rows.is_count[:, None, None]
    return lanes._replace(failure=fail_where(overflow, "overflow", lanes.failure)), moving
