"""Coupled leaps: an approximation for large counts, and the way to integrate rate rules.

All variants of a run share each leap. A reaction fires a Poisson number of times in it, at the propensity of the
leap's midpoint, and all variants take that number from the same uniform. Reactions that must stay exact are left out
of the leap. They are thinned as in `rfd.py`, and their first candidate ends it.

A trial puts a *box* around the states that its leap may reach. Bounds over the box show whether any rate could change
too much, or any trigger at all. If so the trial moves nothing, and the next is shorter. That is decided before any
number is drawn, so it biases nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cpu_reference import limits
from cpu_reference.delays import Pending
from cpu_reference.effects import take_effects
from cpu_reference.events import first_flip, settle_events
from cpu_reference.network import Flags, Floats, Indices, Network, require
from cpu_reference.poisson import poisson_quantile
from cpu_reference.recorder import Outcome, Recorder
from cpu_reference.rfd import select
from cpu_reference.rows import block
from cpu_reference.streams import Streams


class Rates(NamedTuple):
    """Each is (reaction or rule, variant, run)."""

    of_reactions: Floats
    of_rules: Floats


class Judgement(NamedTuple):
    """Holds what is found of a leap that is tried."""

    excess: Floats  # (run,): the largest error over what is allowed. It grows as the square of the length
    is_quiet: Flags  # (run,): whether no trigger can change unseen
    bounds: Floats  # (reaction, run): above the propensity, in the variants where the reaction is exact


class Stride(NamedTuple):
    """Says how far a trial gets: to the first candidate among the exact reactions, to the end of its leap, or nowhere.

    Each is (run,).
    """

    span: Floats
    arrival: Floats  # the time after it
    is_candidate: Flags
    candidate: Indices
    residual: Floats  # how far into the candidate's bound the draw fell
    for_effects: Floats  # a uniform number for the size of a burst


class Leap:
    """Advances all the runs of `streams` in lockstep. The arrays are as in `Rfd`.

    A leap lasts for about `accuracy` times the life of the shortest-lived molecule, unless `tau` gives its length.
    The last `halved` variants take each leap in two, which shows the bias that the others have.
    """

    def __init__(
        self,
        network: Network,
        times: ArrayLike,
        streams: Streams,
        accuracy: float = 0.05,
        tau: float | None = None,
        halved: int = 0,
        read: Callable[[Floats], Floats] = np.asarray,
        start: float = 0,
    ) -> None:
        if network.delays:
            raise ValueError("Leaps take no delayed reactions. Use rfd.")
        self.network, self.streams, self.accuracy, self.tau = network, streams, accuracy, tau
        self.t, self.x = np.full(len(streams), float(start)), network.start(len(streams))
        self.recorder, self.pending = Recorder(times, self.x, read), Pending(network, self.x)
        self.is_halved = np.arange(self.x.shape[1], 0, -1)[:, None] <= halved
        self.largest_change = np.zeros(len(self.x))
        np.maximum.at(self.largest_change, network.changed, np.abs(network.change))
        self.duration = self.recorder.times[0, -2] - start
        self.shortest, self.longest = limits.SHORTEST_LEAP * self.duration, tau or self.duration
        self.length = np.full_like(self.t, tau or limits.FIRST_LEAP * self.duration)
        self.lag = np.zeros_like(self.t)  # in trials, behind the slowest pace that is not stiff
        self.steps, self.accepted, self.renewals = np.zeros((3, len(streams)), dtype=np.int64)

    @np.errstate(all="ignore")
    def step(self) -> None:
        """Take one trial in each run: judge a leap, take it as far as the first candidate, and test that."""
        network, x, t = self.network, self.x, self.t
        self.round_counts()
        self.settle()
        self.record()
        running, end, rates = self.recorder.running, self.end_of_leap(), self.rates_at(x, t)
        self.require_progress(rates, running)
        is_exact, most_growth = self.exact_reactions(rates.of_reactions, end - t)
        judgement = self.judge(rates, is_exact, end)
        is_taken = running & self.adapt_length(judgement, end, most_growth)

        stride = self.stride(judgement.bounds, end, is_taken)
        self.leap(rates, is_exact, stride.span)
        network.track(x, t + stride.span / 2)  # so that an integral over the leap is a trapezoid
        self.t = stride.arrival

        propensity = np.where(is_exact, network.propensities(x, self.t), 0)[stride.candidate, :, np.arange(len(t))].T
        fires = stride.is_candidate & (stride.residual < propensity)
        take_effects(network, self.pending, x, self.t, stride.for_effects, stride.candidate, fires)
        network.fire(x, stride.candidate, fires)
        require(x[block(network.rows.counts)] < network.count_limit, "overflow", self.t, x)
        self.keep_pace(t, running, is_taken)

    def stride(self, bounds: Floats, end: Floats, is_taken: Flags) -> Stride:
        """Draw the first candidate, from the `bounds` (reaction, run) of the exact reactions."""
        t, (exponential, r2) = self.t, self.streams.trial()
        for_effects = self.streams.open_uniform() if self.network.firings_draw else np.zeros_like(t)
        cumulative = np.cumsum(bounds, axis=0)
        wait = exponential / (cumulative[-1] + 0)
        is_candidate = is_taken & (wait < end - t)
        span = np.where(is_candidate, wait, np.where(is_taken, end - t, 0))
        arrival = np.where(is_candidate, np.minimum(t + wait, end), np.where(is_taken, end, t))
        return Stride(span, arrival, is_candidate, *select(cumulative, r2), for_effects)

    def record(self) -> None:
        """Record the outputs that are due, with any at this very time."""
        self.recorder.record(self.x, self.t + np.abs(self.t) * 2.0**-52 + 2.0**-1022)

    def just_before(self, end: Floats) -> Floats:
        """Return the last time of a leap at which rates are taken, since a law may jump at the very end."""
        return np.asarray(np.maximum(end - np.abs(end) * 2.0**-52, self.t))

    def keep_pace(self, before: Floats, running: Flags, is_taken: Flags) -> None:
        """Count a trial that began at the time `before`."""
        due = limits.most_leaps(self.duration, self.tau) * (self.t - before) / (self.duration or 1)
        self.lag = np.maximum(self.lag + 1 - due, -limits.MOST_LEAD)
        self.steps += running
        self.accepted += is_taken

    def round_counts(self) -> None:
        """Beside halved variants, `fire_many` leaves fractions, which a count must lose before it is scarce."""
        if self.is_halved.any():
            counts = self.x[block(self.network.rows.counts)]
            counts[:] = np.where(counts < 2 * limits.SCARCE, np.maximum(np.floor(counts + 0.5), 0), counts)

    def settle(self) -> None:
        network, x, t = self.network, self.x, self.t
        network.track(x, t)
        if network.events:
            settle_events(network, x, t, self.streams.tie_breaker(), self.recorder.running, self.pending.of_events)
            network.track(x, t)

    def end_of_leap(self) -> Floats:
        """It stops at an output, at the end of a burn-in, where an event is due, and where time changes a trigger."""
        t, running = self.t, self.recorder.running
        end = np.minimum(np.minimum(t + self.length, self.recorder.next_time), np.where(t < 0, 0, np.inf))
        end = np.where(running, np.minimum(end, self.pending.next_due(t, self.x, running)), t)
        return np.asarray(np.minimum(end, first_flip(self.network, self.x, t, end)))

    def rates_at(self, x: Floats, t: Floats) -> Rates:
        of_rules = np.reshape([rule.rate(x, t) for rule in self.network.rate_rules], (-1, *x.shape[1:]))
        return Rates(self.network.propensities(x, t), of_rules)

    def require_progress(self, rates: Rates, running: Flags) -> None:
        x, t = self.x, self.t
        require(_is_valid(rates.of_reactions) | ~running, "propensity", t, x)
        require(np.isfinite(rates.of_rules) | ~running, "rule", t, x)
        self.require_pace(running)

    def require_pace(self, running: Flags) -> None:
        require((self.lag <= limits.FREE_LEAPS + self.recorder.paths.shape[1]) | ~running, "stiffness", self.t, self.x)

    def exact_reactions(self, propensities: Floats, length: Floats) -> tuple[Flags, Floats]:
        """Flag those that fire singly, as (reaction, variant, run), and say how much longer the next leap may be.

        A count that is scarce in one variant is so in the others too, unless they have far more. Coupling is
        closest where all variants treat a reaction alike.
        """
        network = self.network
        counts = np.maximum(self.x.min(axis=1, keepdims=True), self.x / limits.FAR_MORE)
        needed = limits.SCARCE * np.abs(network.change) * ~np.isin(network.changed, network.unread)
        is_exact = (counts[network.changed] < needed[..., None, None]).any(axis=1, where=needed[..., None, None] > 0)
        is_exact[[burst.reaction for burst in network.bursts]] = True

        leaping, most_growth = np.where(is_exact, 0, propensities), np.full_like(length, limits.MOST_GROWTH)
        for among in (np.ones(len(leaping), bool), network.changes_any(network.watched)):
            firings = leaping[among].sum(axis=0).max(axis=0) * length
            are_few = firings < limits.FEW_FIRINGS
            is_exact |= among[:, None, None] & are_few
            # A longer leap would mostly be turned down, so it is tried only now and then.
            growth = np.maximum(limits.SAFETY * limits.FEW_FIRINGS / firings, limits.CAUTIOUS_GROWTH)
            most_growth = np.where(are_few, np.fmin(most_growth, growth), most_growth)
        return is_exact, most_growth

    def judge(self, rates: Rates, is_exact: Flags, end: Floats) -> Judgement:
        network, x, t, variables = self.network, self.x, self.t, block(self.network.rows.variables)
        length, last = end - t, self.just_before(end)
        turnover = self.moved(np.abs(network.change), np.where(is_exact, 0, rates.of_reactions) * length)
        reach = turnover + limits.DEVIATIONS * np.sqrt(self.largest_change[:, None, None] * turnover)
        lower, upper = self.box(reach, 2 * rates.of_rules * length, 2 * rates.of_rules * length)

        lowest, highest = self.propensity_bounds(rates.of_reactions, lower, upper, last)
        spread = (highest - lowest) * length
        error, size = self.moved(np.abs(network.change), np.where(is_exact, 0, spread)), x + turnover + limits.SCARCE
        bounds = np.reshape([rule.bounds(lower, upper, t, last) for rule in network.rate_rules], (-1, 2, *x.shape[1:]))
        least, most = bounds[:, 0] * length, bounds[:, 1] * length
        error[variables], size[variables] = most - least, np.abs(x[variables]) + np.maximum(most, -least)
        excess = [np.where(is_exact, spread, 0).sum(axis=0)]  # the candidates that loose bounds would waste
        if not self.tau:
            excess += [*np.where(error == 0, 0, error / (4 * self.accuracy**2 * size)), *self.stiffness(rates, length)]

        lower, upper = self.box(reach + error, least, most)
        is_quiet = (lower == upper)[list(network.watched)].all(axis=0)
        if network.triggers_quiet:
            is_quiet |= network.triggers_quiet(x, lower, upper, t, last) != 0
        highest = np.where(highest < np.inf, np.maximum(highest, rates.of_reactions), rates.of_reactions)
        return Judgement(
            np.nan_to_num(excess, nan=np.inf, posinf=np.inf).max(axis=(0, 1), initial=0),
            np.asarray(is_quiet.all(axis=0)),
            np.where(is_exact, highest, 0).max(axis=1),
        )

    def moved(self, change: Floats, firings: Floats) -> Floats:
        """Turn (reaction, variant, run) into (row, variant, run)."""
        total, (reaction, place) = np.zeros_like(self.x), np.nonzero(change)
        np.add.at(total, self.network.changed[reaction, place], change[reaction, place, None, None] * firings[reaction])
        return total

    def box(self, reach: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        """Counts may go so far either way, and continuous variables may change by between `least` and `most`."""
        x, rows = self.x, self.network.rows
        lower, upper, counts, variables = x.copy(), x.copy(), block(rows.counts), block(rows.variables)
        lower[counts], upper[counts] = np.fmax(x - reach, 0)[counts], (x + reach)[counts]
        lower[variables] += np.minimum(least, 0)
        upper[variables] += np.maximum(most, 0)
        return lower, upper

    def propensity_bounds(self, at_start: Floats, lower: Floats, upper: Floats, end: Floats) -> tuple[Floats, Floats]:
        """Intervals may fail even where nothing that a law reads can move."""
        network = self.network
        lowest, highest = network.bounds(lower, upper, self.t, end)
        if network.reads is None:
            return lowest, highest
        stays = (lower == upper)[network.reads].all(axis=1) & ~np.isfinite(highest - lowest)
        stays[list(network.timed)] = False
        return np.where(stays, at_start, lowest), np.where(stays, at_start, highest)

    def stiffness(self, rates: Rates, length: Floats) -> list[Floats]:
        """Return for each rule the square of the leap's length over the time in which its variable relaxes.

        At rest the box is narrow, and would not show that a long leap is unstable.
        """
        found = []
        for row, rule, rate in zip(self.network.rows.variables, self.network.rate_rules, rates.of_rules, strict=True):
            nudged, nudge = self.x.copy(), limits.NUDGE * (np.abs(self.x[row]) + np.abs(rate) * length)
            nudged[row] += nudge
            relaxed = (rule.rate(nudged, self.t) - rate) * length / nudge
            found.append(np.where(np.isfinite(relaxed), relaxed * relaxed, 0))
        return found

    def adapt_length(self, judgement: Judgement, end: Floats, most_growth: Floats) -> Flags:
        """Adapt the length, and return where this leap may be taken."""
        tried, was_cut = end - self.t, end < self.t + self.length
        is_taken = ((judgement.excess <= 1) & judgement.is_quiet) | (np.minimum(tried, self.length) <= self.shortest)
        growth = np.minimum(limits.SAFETY / np.sqrt(judgement.excess), np.where(judgement.is_quiet, most_growth, 0))
        length = np.maximum(
            tried * np.maximum(growth, 1 / limits.MOST_GROWTH), np.where(is_taken & was_cut, self.length, 0)
        )
        self.length = np.minimum(np.maximum(length, self.shortest), self.longest)
        return np.asarray(is_taken)

    def leap(self, at_start: Rates, is_exact: Flags, span: Floats) -> None:
        """Beside halved variants, the others go in two halves too, but keep the rates of the whole leap."""
        is_halved, half = self.is_halved, span / 2
        rates = self.at_midpoint(at_start, is_exact, self.t, np.where(is_halved, half, span))
        if not is_halved.any():
            return self.fire_many(rates, span)
        self.fire_many(rates, half)
        renewed = self.at_midpoint(self.valid(self.x, self.t + half, rates), is_exact, self.t + half, half)
        return self.fire_many(Rates(*(np.where(is_halved, *pair) for pair in zip(renewed, rates, strict=True))), half)

    def at_midpoint(self, at_start: Rates, is_exact: Flags, t: Floats, span: Floats) -> Rates:
        """Return the rates at the midpoint of the state to which the rates at the start lead.

        They are 0 for the reactions that are exact. In the shortest leaps, rules keep the rates of the start. A
        variable that stops at a threshold would otherwise never cross it.
        """
        rows, half = self.network.rows, span / 2
        middle = self.x + self.moved(self.network.change, np.where(is_exact, 0, at_start.of_reactions) * half)
        middle[block(rows.counts)] = np.maximum(middle[block(rows.counts)], 0)
        middle[block(rows.variables)] += at_start.of_rules * half
        rates = self.valid(middle, t + half, at_start)
        of_rules = np.where(half <= self.shortest, at_start.of_rules, rates.of_rules)
        return Rates(np.where(is_exact, 0, rates.of_reactions), of_rules)

    def valid(self, x: Floats, t: Floats, otherwise: Rates) -> Rates:
        """Return the rates in a state that no run need reach, such as one with half a molecule."""
        of_reactions, of_rules = self.rates_at(x, t)
        return Rates(
            np.where(_is_valid(of_reactions), of_reactions, otherwise.of_reactions),
            np.where(np.isfinite(of_rules), of_rules, otherwise.of_rules),
        )

    def fire_many(self, rates: Rates, span: Floats) -> None:
        """Fire one reaction after the other, each no more often than there are molecules for.

        Beside halved variants, large numbers of firings are not rounded, as that noise would hide the bias.
        """
        network, x = self.network, self.x
        u = np.array([self.streams.open_uniform() for _ in network.change])[:, None]
        is_smooth = ~network.changes_any(network.whole) & self.is_halved.any()
        before, means = x.copy(), np.where(span > 0, rates.of_reactions * span, 0)
        all_firings = poisson_quantile(u, means, is_smooth[:, None, None])
        for j in np.flatnonzero(all_firings.any(axis=(1, 2))):
            firings, changes = all_firings[j], list(zip(network.changed[j], network.change[j], strict=True))
            for row, change in changes:
                firings = np.minimum(firings, x[row] // -change) if change < 0 else firings
            for row, change in changes:
                x[row] += change * firings
        x[block(network.rows.variables)] += np.where(span > 0, rates.of_rules * span, 0)
        if network.peaks:  # which lie between the two ends
            for_peaks = self.streams.open_uniform()
            for row, peak in network.peaks:
                x[row] = peak(x, before, means, for_peaks)

    def finish(self) -> Outcome:
        """Go on until every run has passed the last output time."""
        while self.recorder.running.any():
            self.step()
        return Outcome(self.recorder.paths, self.steps, self.steps)


def _is_valid(propensities: Floats) -> Flags:
    return (propensities >= 0) & (propensities < np.inf)


def leap(
    network: Network, times: ArrayLike, streams: Streams, accuracy: float = 0.05, tau: float | None = None
) -> Outcome:
    """Return coupled, approximate paths of all variants."""
    return Leap(network, times, streams, accuracy, tau).finish()
