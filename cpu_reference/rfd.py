"""The rejection-based finite difference method: Algorithm 3, for any number of variants.

It departs from the listing where that is wrong or incomplete:

- The waiting time is ln(1/r1) / total. The listing swaps the two.
- A candidate that arrives after an output time does not affect that output.
- Acceptance uses <, so a reaction of propensity 0 never fires.
- Each variant has its own fluctuation intervals, and a bound is the largest over the variants.
- Bounds come from interval arithmetic, and fall back to the states themselves where it fails.
- The total is summed afresh, and bounds that no candidate passes any more are made tight.
- What is left of r2 after selection is uniform below the candidate's bound, and serves as r3.

The species-reaction graph only spares the kernels from recomputing bounds that have not changed.
Here they are all recomputed, with the same result.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cpu_reference.delays import Pending
from cpu_reference.effects import take_effects
from cpu_reference.events import first_flip, settle_events
from cpu_reference.laws_of_time import first_invalid
from cpu_reference.limits import longest_streak
from cpu_reference.network import Flags, Floats, Indices, Network, require
from cpu_reference.recorder import Outcome, Recorder
from cpu_reference.rows import block
from cpu_reference.streams import Streams
from cpu_reference.widths import widths_for


class Rfd:
    """Advances all the runs of `streams` in lockstep. With `fluctuation=0` the bounds are tight.

    Times are (run,), and states (row, variant, run). The kernels' functions have the names of the methods here.
    The clock begins at `start`, which is negative for a burn-in.
    """

    def __init__(
        self,
        network: Network,
        times: ArrayLike,
        streams: Streams,
        fluctuation: float = 0.1,
        read: Callable[[Floats], Floats] = np.asarray,
        start: float = 0,
    ) -> None:
        if network.rate_rules:
            raise ValueError("An exact method takes no rate rules. Use leap.")
        self.network, self.streams, self.fluctuation = network, streams, fluctuation
        self.t = np.full(len(streams), float(start))
        self.x = network.start(len(streams))
        self.widths = widths_for(network, fluctuation, len(streams))
        self.lower, self.upper = self.fluctuation_interval()
        self.window_start, self.window_waste = self.t.copy(), np.zeros(len(streams))
        self.window_width = np.ones_like(self.t)
        self.r2 = np.zeros_like(self.t)
        self.pending = Pending(network, self.x)
        self.streak = np.zeros(len(streams), dtype=int)
        self.recorder = Recorder(times, self.x, read)
        self.steps, self.accepted, self.renewals = np.zeros((3, len(streams)), dtype=np.int64)

    @np.errstate(all="ignore")
    def step(self) -> None:
        """Take one trial in each run: bound the propensities, wait, select a candidate, test it and fire it."""
        network, running = self.network, self.recorder.running
        network.track(self.x, self.t)
        if network.contested:
            self.pending.cancel_lost(self.x, self.streams.tie_breaker(), sign=1)
        if network.events:
            settle_events(network, self.x, self.t, self.streams.tie_breaker(), running, self.pending.of_events)
            network.track(self.x, self.t)
            self.pending.cancel_lost(self.x, self.streams.tie_breaker(), sign=-1)
            self.renew_intervals()
        floor, bound = self.propensity_bounds()
        cumulative = np.cumsum(bound, axis=0)
        total = cumulative[-1]

        arrival, is_candidate = self.arrival_time(total)
        self.recorder.record(self.x, arrival)
        running = self.recorder.running
        self.t = np.where(running, arrival, self.t)
        is_candidate &= running
        self.pending.complete_due(self.x, self.t, running)

        candidate, residual = self.select(cumulative)
        fires = is_candidate & self.accept(candidate, residual, floor, is_candidate)
        u = self.streams.open_uniform() if network.firings_draw or network.contested else np.zeros_like(self.t)
        take_effects(network, self.pending, self.x, self.t, u, candidate, fires)
        network.fire(self.x, candidate, fires)
        require(self.x[block(network.rows.counts)] < network.count_limit, "overflow", self.t, self.x)

        self.renew_intervals()
        rejected = is_candidate & ~fires.any(axis=0)
        self.recentre(self.widths.charge_rejections(candidate, rejected))
        self.collapse_idle_intervals(rejected, is_candidate)
        self.renew_window(rejected & np.isin(candidate, network.timed), is_unbounded=running & (total == np.inf))
        self.steps += running
        self.accepted += fires[0]

    def fluctuation_interval(self, renewed: Flags | bool = True) -> tuple[Floats, Floats]:
        """Return the lower and upper ends around the states. Only counts have a width."""
        network, x = self.network, self.x
        width = self.widths.half_widths(x, np.asarray(renewed))
        is_count = network.rows.is_count[:, None, None]
        lower, upper = np.maximum(x - width, 0), np.minimum(x + width, network.count_limit - 1)
        return np.where(is_count, lower, x), np.where(is_count, upper, x)

    def renew_intervals(self) -> None:
        """A species that leaves its interval in any variant gets a new one in all of them."""
        escaped = np.asarray(((self.x < self.lower) | (self.x > self.upper)).any(axis=1))
        self.widths.charge_escapes(escaped)
        self.recentre(escaped)
        self.renewals += escaped[block(self.network.rows.counts)].sum(axis=0)

    def recentre(self, renewed: Flags) -> None:
        """Put new intervals around the states, where the flags (row, run) hold."""
        if renewed.any():
            lower, upper = self.fluctuation_interval(renewed)
            self.lower = np.where(renewed[:, None], lower, self.lower)
            self.upper = np.where(renewed[:, None], upper, self.upper)

    def collapse_idle_intervals(self, rejected: Flags, is_candidate: Flags) -> None:
        """After a long streak of rejections, shrink the intervals to the states, which may have stopped for good."""
        self.streak = np.where(rejected, self.streak + 1, np.where(is_candidate, 0, self.streak))
        if (idle := self.streak >= longest_streak(len(self.network.change))).any():
            self.lower, self.upper = np.where(idle, self.x, self.lower), np.where(idle, self.x, self.upper)
            self.streak[idle] = 0
            self.widths.collapse(idle)

    def propensity_bounds(self) -> tuple[Floats, Floats]:
        """Bound each reaction's propensity in all variants from below and above, as (reaction, run)."""
        window = self.window_start, self.window_start + self.window_width
        lowest, highest = self.network.bounds(self.lower, self.upper, *window)
        usable = (lowest >= 0) & (highest < np.inf) & self.widths.is_lazy
        if not usable.all():
            ceiling, timed = self.network.propensities(self.x, self.t), list(self.network.timed)
            if timed:
                ceiling[timed] = self.network.bounds(self.x, self.x, *window)[1][timed]
            ceiling = np.where(ceiling >= 0, ceiling, np.inf)  # an infinite total marks what is invalid
            lowest, highest = np.where(usable, lowest, 0), np.where(usable, highest, ceiling)
        return lowest.min(axis=1), highest.max(axis=1)

    def waiting_time(self, total: Floats) -> Floats:
        """Return the time until the next candidate, at the sum of the bounds. This draws the trial's r2 as well."""
        exponential, self.r2 = self.streams.trial()
        return np.where(total > 0, exponential / total, np.inf)

    def arrival_time(self, total: Floats) -> tuple[Floats, Flags]:
        """Return when the next thing happens, and whether that is a candidate.

        If the window ends, a completion is due or a trigger changes first, the clock stops there and the
        candidate is dropped. That is exact, because waiting times have no memory.
        """
        arrival, is_candidate = self.t + self.waiting_time(total), total < np.inf
        can_shrink = (self.t + self.window_width / 2 > self.t) & bool(self.network.timed)
        require(is_candidate | can_shrink | ~self.recorder.running, "propensity", self.t, self.x)
        limit = self.window_start + self.window_width if self.network.timed else np.inf
        limit = np.minimum(limit, self.pending.next_due(self.t, self.x, self.recorder.running))
        horizon = np.minimum(np.minimum(arrival, limit), self.recorder.times[:, -2])
        horizon = np.where(self.recorder.running, horizon, self.t)
        stop = np.minimum(limit, first_flip(self.network, self.x, self.t, horizon))
        invalid = first_invalid(self.network, self.x, self.t, np.minimum(horizon, stop))
        require(invalid == np.inf, "propensity", invalid, self.x)
        return np.minimum(arrival, stop), is_candidate & (arrival < stop)

    def select(self, cumulative: Floats) -> tuple[Indices, Floats]:
        return select(cumulative, self.r2)

    def accept(self, candidate: Indices, residual: Floats, floor: Floats, is_candidate: Flags) -> Flags:
        """Make the rejection test, as (variant, run). All variants share the residual: that is the coupling."""
        runs = np.arange(len(candidate))
        squeezed = residual < floor[candidate, runs]
        propensity = self.network.propensities(self.x, self.t)[candidate, :, runs].T
        require((propensity >= 0) | ~is_candidate, "propensity", self.t, self.x)
        return np.asarray(squeezed | (residual < propensity))

    def renew_window(self, wasted: Flags, is_unbounded: Flags) -> None:
        """Bounds on rates that depend on time hold for a window. Waste halves it; little waste doubles it."""
        if not self.network.timed:
            return
        waste, patience = self.window_waste + wasted, self.network.window_patience
        shrinks = is_unbounded | (waste >= patience)
        renewed = shrinks | (self.t >= self.window_start + self.window_width)
        grows = renewed & (2 * waste < patience)
        self.window_start = np.where(renewed, self.t, self.window_start)
        self.window_waste = np.where(renewed, 0, waste)
        self.window_width = self.window_width * np.select([shrinks, grows], [0.5, 2], 1)

    def finish(self) -> Outcome:
        """Go on until every run has passed the last output time."""
        while self.recorder.running.any():
            self.step()
        return Outcome(self.recorder.paths, self.steps, self.renewals if self.widths.is_lazy else self.steps)


def select(cumulative: Floats, r2: Floats) -> tuple[Indices, Floats]:
    """Return the first reaction whose cumulative bound exceeds r2 * total, and how far into its share that is."""
    target = r2 * cumulative[-1]
    candidate = (cumulative[:-1] <= target).sum(axis=0)
    return candidate, target - np.where(candidate > 0, cumulative[candidate - 1, np.arange(len(target))], 0)


def rfd(network: Network, times: ArrayLike, streams: Streams, fluctuation: float = 0.1) -> Outcome:
    """Return coupled paths of all variants."""
    return Rfd(network, times, streams, fluctuation).finish()
