"""One trial of `cpu_reference/rfd.py` as a pure JAX function, with one run in each lane.

A lane whose next trial would come after the output time stays as it is, and proposes the same trial again later.
"""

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
from gpu_rfd.backends.jax.intervals import Inputs, Intervals, Rejections, recentre
from gpu_rfd.backends.jax.selection import Tabled, Target, Unrolled
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.lowering.network import SMALL, Network


class Clock(NamedTuple):
    high: Array
    low: Array  # the rounding error of `high`, in single precision


class Window(NamedTuple):
    """This is the stretch of time over which the rates that depend on it are bounded."""

    start: Array
    width: Array
    waste: Array  # rejected candidates among those rates

    @property
    def end(self) -> Array:
        return self.start + self.width


class Tallies(NamedTuple):
    trials: Array
    accepted: Array  # by the first variant
    renewals: Array


class Lanes(NamedTuple):
    """Holds all that is carried from one trial to the next. Each array has the run on its last axis."""

    x: Array  # (row, variant, run)
    intervals: Intervals | None  # None with tight bounds
    now: Clock
    window: Window
    stream: random.Stream
    tallies: Tallies
    streak: Array  # of rejections
    failure: Array  # a code, or 0


@functools.partial(jax.jit, static_argnames="network")
def advance(network: Network, inputs: Inputs, lanes: Lanes, until: Clock, trials: Array) -> tuple[Lanes, Array]:
    """Take up to so many trials towards a time, and say whether some lane has further to go."""

    def goes_on(carry: tuple[Lanes, Array, Array]) -> Array:
        _, is_moving, trials_left = carry
        return is_moving & (trials_left > 0)

    def take_one(carry: tuple[Lanes, Array, Array]) -> tuple[Lanes, Array, Array]:
        before, _, trials_left = carry
        return *_trial(network, inputs, until, before), trials_left - 1

    lanes, is_moving, _ = lax.while_loop(goes_on, take_one, (lanes, jnp.bool_(True), trials))
    overflows = (lanes.x >= inputs.count_limit) & network.rows.is_count[:, None, None]
    return lanes._replace(failure=fail_where(overflows, "overflow", lanes.failure)), is_moving


def _trial(network: Network, inputs: Inputs, until: Clock, lanes: Lanes) -> tuple[Lanes, Array]:
    """Advance the lanes whose next trial comes by the time `until`, and say whether there were any."""
    formulas = ArrayFormulas(network, inputs.coefficients, operators)
    lanes = _track(formulas, lanes)
    if network.events:
        tie_breaker = random.tie_breaker(lanes.stream)
        x, failure = settle_events(formulas, lanes.x, lanes.now.high, tie_breaker, inputs.count_limit, lanes.failure)
        lanes = _track(formulas, lanes._replace(x=x, failure=failure))
        lanes = _renew_intervals(network, inputs, lanes)
    reactions = _propensity_bounds(formulas, lanes)

    exponential, target, stream = _draw(lanes.stream, reactions.total)
    lanes, arrival, is_candidate = _arrival_time(formulas, inputs, lanes, exponential, reactions.total)
    is_due = (arrival.high - until.high <= until.low - arrival.low) & (lanes.failure == 0)
    is_candidate &= is_due

    candidate, residual, propensity = reactions.select(target, lanes.x, arrival.high)
    fires = is_candidate & (residual < propensity)
    rejections = Rejections(candidate, is_candidate & ~fires.any(axis=0))
    if network.timed:
        failure = fail_where(is_candidate & ~(propensity >= 0), "propensity", lanes.failure)
        window = _renew_window(network, inputs, lanes.window, arrival.high, is_due, rejections, reactions.total)
        lanes = lanes._replace(failure=failure, window=window)

    u, stream = random.open_uniform(stream) if network.firings_draw else (0.0, stream)
    lanes = _make_bursts(formulas, lanes, arrival.high, u, candidate, fires)
    now, stream = jax.tree.map(functools.partial(jnp.where, is_due), (arrival, stream), (lanes.now, lanes.stream))
    # The branch also keeps XLA from fusing the selection into the update, which redoes it for each species.
    x = lax.cond(is_due.any(), reactions.fire, lambda x, *_: x, lanes.x, candidate, fires)
    tallies = lanes.tallies._replace(trials=lanes.tallies.trials + is_due, accepted=lanes.tallies.accepted + fires[0])
    lanes = _renew_intervals(network, inputs, lanes._replace(x=x, now=now, stream=stream, tallies=tallies), rejections)
    return _collapse_idle_intervals(network, lanes, is_candidate, fires), is_due.any()


def _make_bursts(formulas: ArrayFormulas, lanes: Lanes, t: Array, u: Array, candidate: Array, fires: Array) -> Lanes:
    """Make the bursts as `cpu_reference/effects.py` does."""
    bursts, x, failure = formulas.network.bursts, lanes.x, lanes.failure
    sizes = formulas.values([burst.size for burst in bursts], x, t, u=[u])
    for burst, size in zip(bursts, sizes, strict=True):
        where = fires & (candidate == burst.reaction)
        failure = fail_where(where & ~(size >= 0), "burst", failure, burst.reaction)
        x = x.at[burst.row].add(jnp.where(where & (size >= 0), size, 0))
    return lanes._replace(x=x, failure=failure)


def _track(formulas: ArrayFormulas, lanes: Lanes) -> Lanes:
    network = formulas.network
    if not network.trackers:
        return lanes
    values = formulas.values([tracker.update for tracker in network.trackers], lanes.x, lanes.now.high)
    return lanes._replace(x=lanes.x.at[block(network.rows.trackers)].set(jnp.stack(values)))


def _propensity_bounds(formulas: ArrayFormulas, lanes: Lanes) -> Unrolled | Tabled:
    """A law is bounded over the intervals where that works, and otherwise at the states."""
    laws, window = formulas.network.laws.values(), (lanes.window.start, lanes.window.end)
    law_bounds = formulas.values([law.ceiling for law in laws], lanes.x, window=window)
    upper = lanes.x
    if lanes.intervals:
        lower, upper = lanes.intervals.lower, lanes.intervals.upper
        for index, law in enumerate(laws):
            least, most = formulas.values(law.bounds, lanes.x, lower=lower, upper=upper, window=window)
            law_bounds[index] = jnp.where((least >= 0) & (most < jnp.inf), most, law_bounds[index])
    if len(formulas.network.reactions) <= SMALL:
        return Unrolled(formulas, upper, law_bounds)
    return Tabled(formulas, upper, law_bounds)


def _draw(stream: random.Stream, total: Array) -> tuple[Array, Target, random.Stream]:
    """Return a trial's two numbers: ln(1/r1), and r2 times the total. Also returns the stream after them."""
    r1, (high, low), after = random.trial(stream)
    return -jnp.log(1 - r1), Target(high * total, low * total if total.dtype == jnp.float32 else 0.0), after


def _arrival_time(
    formulas: ArrayFormulas, inputs: Inputs, lanes: Lanes, exponential: Array, total: Array
) -> tuple[Lanes, Clock, Array]:
    """Return the lanes with any new failures, when the next thing happens, and whether that is a candidate."""
    network, window, (now, low) = formulas.network, lanes.window, lanes.now
    wait = jnp.where(total > 0, exponential / total, jnp.inf) + low
    t, is_candidate = now + wait, total < jnp.inf
    if t.dtype == jnp.float32:
        low = wait - (t - now)
    can_shrink = network.timed and now + window.width / 2 > now
    failure = fail_where(~(is_candidate | can_shrink), "propensity", lanes.failure)
    if network.timed:
        t, is_candidate = jnp.minimum(t, window.end), is_candidate & (t < window.end)
    if network.timed_events:
        flip, failure = first_flip(formulas, lanes.x, now, jnp.minimum(t, inputs.t_end), failure)
        t, is_candidate = jnp.minimum(t, flip), is_candidate & (t < flip)
    if network.timed:
        invalid = first_invalid(formulas, lanes.x, now, jnp.minimum(t, inputs.t_end))
        failure = fail_where(invalid < jnp.inf, "propensity", failure)
        now = jnp.where(invalid < jnp.inf, invalid, now)  # which the error will name
    return lanes._replace(now=lanes.now._replace(high=now), failure=failure), Clock(t, low), is_candidate


def _renew_window(
    network: Network, inputs: Inputs, window: Window, t: Array, is_due: Array, rejections: Rejections, total: Array
) -> Window:
    is_timed = np.isin(np.arange(len(network.reactions)), list(network.timed_laws))
    waste = window.waste + (rejections.where & jnp.asarray(is_timed)[rejections.candidate])
    shrinks = is_due & ((waste >= inputs.window_patience) | (total == jnp.inf))
    renewed = shrinks | (is_due & (t >= window.end))
    grows = renewed & (2 * waste < inputs.window_patience)
    width = window.width * jnp.where(shrinks, 0.5, jnp.where(grows, 2, 1))
    return Window(jnp.where(renewed, t, window.start), width, jnp.where(renewed, 0, waste))


def _renew_intervals(network: Network, inputs: Inputs, lanes: Lanes, rejections: Rejections | None = None) -> Lanes:
    if lanes.intervals is None or inputs.widths is None:
        return lanes
    escaped = ((lanes.x < lanes.intervals.lower) | (lanes.x > lanes.intervals.upper)).any(axis=1)
    intervals, renewed = inputs.widths.charged(network, lanes.intervals, escaped, rejections)
    renewals = lanes.tallies.renewals + escaped[block(network.rows.counts)].sum(axis=0, dtype=jnp.int32)
    return lanes._replace(
        intervals=recentre(network, inputs, intervals, lanes.x, renewed),
        tallies=lanes.tallies._replace(renewals=renewals),
    )


def _collapse_idle_intervals(network: Network, lanes: Lanes, is_candidate: Array, fires: Array) -> Lanes:
    if lanes.intervals is None:
        return lanes
    streak = jnp.where(fires.any(axis=0), 0, lanes.streak + is_candidate)
    is_idle = streak == network.longest_streak
    return lanes._replace(intervals=lanes.intervals.collapsed(lanes.x, is_idle), streak=jnp.where(is_idle, 0, streak))
