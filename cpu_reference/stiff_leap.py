"""Coupled leaps that stay stable however fast a part of the model relaxes. "Stiff leaps" in `docs/methods.md` has more.

Counts are real numbers here. A trial plans a *path* for each variant by a linearly implicit step of second order, and
follows it as far as the first candidate among the exact reactions. Noise and exact firings then enter as they are once
the fast reactions have spread them. So a count that relaxes within a leap is its average over that time, unless the
leaps shrink towards an output time, which gives it back its noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cpu_reference import limits
from cpu_reference.effects import take_effects
from cpu_reference.leap import Leap
from cpu_reference.network import Flags, Floats, Indices, Network, require
from cpu_reference.poisson import normal_quantile
from cpu_reference.real_rates import Line, RealRates
from cpu_reference.rfd import select
from cpu_reference.roles import Roles, inverse_of, roles_in
from cpu_reference.streams import Streams

_GAMMA = 1 - math.sqrt(1 / 2)  # with which the step is of second order, and damps what is infinitely fast
_ROUNDING = 2.0**-52


class Relaxation(NamedTuple):
    """Holds the inverse of 1 - γ × length × Jacobian, as (variant, run, amount, amount)."""

    inverse: Floats

    def solve(self, push: Floats) -> Floats:
        return np.asarray(np.einsum("vrik,kvr->ivr", self.inverse, push))

    def response(self, push: Floats, growth: Floats | float = 0) -> tuple[Floats, Floats]:
        """Return the velocity and the bend with which amounts follow a push that lasts for the whole leap.

        The velocity alone is also what a sudden push leaves. A slow amount keeps all of it, and a fast one none.
        """
        first = self.solve(push + _GAMMA * growth)
        second = self.solve(first + _GAMMA * growth)
        third = self.solve(second + _GAMMA * growth)
        velocity = third + 2 * _GAMMA * (first - third) + (3 - 4 * _GAMMA) * (second - third)
        return velocity, second + _GAMMA * (first - second) - velocity


class Path(NamedTuple):
    """After a share s of a leap, the amounts have moved by s × velocity + s² × bend, apart from the noise."""

    velocity: Floats  # (amount, variant, run)
    bend: Floats
    correction: Floats  # the part of the bend that comes from rates that are not linear
    variance: Floats  # (reaction, variant, run): of the firings in the whole leap
    relaxation: Relaxation
    system: Floats  # which that has inverted

    def move(self, share: Floats | float) -> Floats:
        return np.asarray(share * (self.velocity + share * self.bend))


class StiffLeap(Leap):
    """Advances all the runs of `streams` in lockstep, with the arguments of `Leap`.

    An amount that is under its entry in `resolved_below` has its noise at the output times, however fast it is.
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
        resolved_below: ArrayLike = np.inf,
    ) -> None:
        super().__init__(network, times, streams, accuracy, tau, halved, read, start)
        self.real, self.tolerance = RealRates(network), 8 * accuracy * accuracy
        self.longest = tau or accuracy * self.duration
        amounts, flows = self.real.stoichiometry.shape
        self.amounts, self.counts = self.x[:amounts], self.x[: self.real.counts]  # which are views
        self.resolved_below = np.reshape(resolved_below, (-1, 1, 1))[:amounts]
        self.unrest = np.zeros_like(self.amounts)  # the variance of what noise has lately left to relax
        self.noise = np.zeros_like(self.amounts)  # and of all that it has added, as if in a whole leap
        self.floors = np.zeros_like(self.amounts)  # below which an amount is small
        self.factors, self.blur = np.ones((flows, *self.x.shape[1:])), np.zeros_like(self.counts)

    @np.errstate(all="ignore")
    def step(self) -> None:
        """Take one trial in each run: plan a path, follow it as far as the first candidate, and test that."""
        network, x, t, length = self.network, self.x, self.t, self.length
        self.settle()
        self.recorder.record(x, t + np.abs(t) * _ROUNDING + 2.0**-1022)
        running, end = self.recorder.running, self.end_of_leap()
        last = np.maximum(end - np.abs(end) * _ROUNDING, t)  # a law may jump at the very end
        line, roles = self.take_roles(last, running)
        path = self.plan(line, roles, t, length, last)
        relaxed = np.abs(np.einsum("vrii->ivr", path.system) - 1) / _GAMMA  # times within the leap
        fastest = np.where(np.abs(self.amounts) < self.resolved_below, relaxed, 0).max(axis=(0, 1)) / length
        excess, reach = self.excess(line, path, roles, last), (end - t) / length
        excess = np.maximum(excess, 2 * self.hides_an_event(relaxed))
        is_in_time = length <= self.before_output(fastest) / limits.APPROACH
        is_taken = running & (((excess <= 1) & is_in_time) | (length <= self.shortest))
        quiet = self.quiet_share(path, reach, last)
        end = np.where(quiet < reach, np.minimum(t + np.maximum(quiet * length, self.shortest), end), end)

        exponential, r2 = self.streams.trial()
        u = self.streams.open_uniform() if network.firings_draw else np.zeros_like(t)
        cumulative = np.cumsum(self.bounds(line, path, roles, reach, last), axis=0)
        wait = exponential / (cumulative[-1] + 0)
        is_candidate = is_taken & (wait < end - t)
        span = np.where(is_candidate, wait, np.where(is_taken, end - t, 0))
        self.t = np.where(is_candidate, np.minimum(t + wait, end), np.where(is_taken, end, t))
        candidate, residual = select(cumulative, r2)
        hazards = self.hazards(self.rates_after(path.move(span / length), np.minimum(self.t, last)), roles)
        size = np.where(is_candidate, _firing_size(hazards, roles.supply, candidate, residual), 0)

        relaxation = self.follow(path, roles, t, length, last, span / length)
        network.track(x, t + span / 2)  # so that an integral over the leap is a trapezoid
        take_effects(network, self.pending, x, self.t, u, candidate, size != 0)
        self.fire(relaxation, roles, candidate, size)
        require(self.counts < network.count_limit, "overflow", self.t, x)
        most_growth = limits.MOST_GROWTH / np.where(is_candidate, 2, 1)  # as a firing may well need a shorter leap
        growth = np.clip(limits.STIFF_SAFETY / np.sqrt(excess), 1 / limits.MOST_GROWTH, most_growth)
        self.length = np.clip(np.minimum(length * growth, self.before_output(fastest)), self.shortest, self.longest)
        self.keep_pace(t, running, is_taken)

    def take_roles(self, last: Floats, running: Flags) -> tuple[Line, Roles]:
        """Return the rates and their slopes at the start of a leap, and which reactions stay exact during it.

        Only the halved variants average their laws, so that their gap from the others shows what that changes.
        """
        real, x, t = self.real, self.x, self.t
        self.floors[: real.counts] = 1
        self.floors[real.counts :] = np.maximum(self.floors, limits.FAINT * np.abs(self.amounts))[real.counts :]
        line = self.line_at(t, last)
        # Noise may take a count a little beyond where its law turns negative.
        reach = np.abs(np.minimum(self.counts, 0)) + limits.DEVIATIONS * np.sqrt(np.abs(self.counts) + 1)
        margin = (np.abs(line.slopes[:, : real.counts]) * reach).sum(axis=1)
        is_valid = np.isfinite(line.rates) | ~running
        require((is_valid & ((line.rates + margin >= 0) | ~running))[: real.reactions], "propensity", t, x)
        require(is_valid, "rule", t, x)
        self.require_pace(running)

        roles = roles_in(real, x, line.times(self.factors), self.length)
        self.factors[: real.reactions] = np.where(self.is_halved, 1.25 * roles.factor - 0.25, roles.factor).clip(0)
        self.blur = np.where(self.is_halved & (self.counts < limits.SCARCE), roles.blur, 0)
        return (self.line_at(t, last) if self.is_halved.any() else line), roles

    def line_at(self, t: Floats, last: Floats) -> Line:
        moment = np.clip(last - t, 0, limits.NUDGE * self.length)
        return self.real.line(self.x, t, self.blur, self.floors, moment)

    def after(self, move: Floats) -> Floats:
        """Return the state that a move of the amounts would lead to."""
        return np.concatenate([self.amounts + move, self.x[len(move) :]])

    def rates_after(self, move: Floats, t: Floats) -> Floats:
        return self.real.at(self.after(move), t, self.blur)

    def sizes(self, path: Path) -> Floats:
        """Return what each amount's error is measured against."""
        sizes = np.maximum(np.abs(self.amounts), np.abs(self.amounts + path.velocity + path.bend)) + self.floors
        sizes[: self.real.counts] += limits.SCARCE
        return np.asarray(sizes)

    def plan(self, line: Line, roles: Roles, t: Floats, length: Floats, last: Floats) -> Path:
        """Take the linear step, and correct it by how far the rates at its end are off the line."""
        real, ahead = self.real, np.clip(last - t, 0, length)
        weights = self.factors * length
        weights[: real.reactions][roles.is_exact] = 0

        def drift(flows: Floats) -> Floats:
            return real.drift(np.where(weights > 0, weights * flows, 0))

        system = np.eye(len(self.amounts)) - _GAMMA * real.jacobian(weights[:, None] * line.slopes)
        relaxation = Relaxation(inverse_of(system))
        velocity, bend = relaxation.response(drift(line.rates), drift(line.trends * length))
        at_end = self.rates_after(velocity + bend, t + ahead)
        on_line = line.rates + line.trends * ahead + (line.slopes * (velocity + bend)).sum(axis=1)
        first = relaxation.solve(drift(at_end - on_line))
        correction = _GAMMA * first + (1 / 2 - _GAMMA) * relaxation.solve(first)
        firings = np.where(weights > 0, np.maximum(weights * (line.rates + at_end) / 2, 0), 0)[: real.reactions]
        return Path(velocity, bend + correction, correction, firings * roles.supply, relaxation, system)

    def excess(self, line: Line, path: Path, roles: Roles, last: Floats) -> Floats:
        """Return the largest error over what is allowed. A bend that noise explains would not fall with the length."""
        real, length, size = self.real, self.length, self.sizes(path)
        explained = np.minimum(limits.DEVIATIONS * np.sqrt(self.unrest), np.abs(self.amounts) + self.floors)
        error = np.maximum(np.abs(path.bend) + limits.ROUGHNESS * np.abs(path.correction) - explained, 0)
        overdrawn = np.minimum(self.counts, 0) - (self.amounts + path.move(1))[: real.counts] - limits.DEVIATIONS
        error[: real.counts] = np.maximum(error[: real.counts], overdrawn)
        # A pulse may hide between the two ends.
        lowest, highest = self.bounds_in_time(last)
        hidden = np.maximum(highest - lowest - np.abs(line.trends) * (last - self.t), 0) * length
        scale = np.abs(line.rates) * length + np.concatenate([np.ones_like(roles.supply), size[real.counts :]])
        ratios = [
            *np.where(error == 0, 0, error / size),
            *np.where(np.isfinite(hidden) & (hidden > 0), hidden / scale, 0),
        ]
        worst = np.maximum(np.max(ratios, axis=(0, 1)) / self.tolerance, roles.noise)
        worst = np.where(np.isnan(worst), np.inf, 0 if self.tau else worst)
        # The step would damp what grows faster than it.
        return np.where((np.linalg.slogdet(path.system).sign > 0).all(axis=0), worst, np.inf)

    def bounds_in_time(self, last: Floats) -> tuple[Floats, Floats]:
        network, x = self.network, self.real.present(self.x)
        of_rules = [rule.bounds(x, x, self.t, last) for rule in network.rate_rules]
        of_laws = np.where(
            np.isin(np.arange(len(network.change)), network.timed)[:, None, None], network.bounds(x, x, self.t, last), 0
        )
        lowest, highest = (np.array([*of_laws[k], *(ends[k] for ends in of_rules)]) for k in (0, 1))
        return lowest, highest

    def hides_an_event(self, relaxed: Floats) -> Flags:
        """Say whether the noise that a leap averages away could change a trigger."""
        network, counts = self.network, np.maximum(self.counts, 0)
        if not (network.events and network.triggers_quiet):
            return np.zeros(len(self.t), bool)
        lost, lower, upper = (relaxed / (1 + relaxed))[: len(counts)], self.x.copy(), self.x.copy()
        reach = np.maximum(limits.DEVIATIONS * lost * np.sqrt(counts + 1) - (limits.SLIGHT_NOISE * counts + 0.5), 0)
        lower[: len(counts)], upper[: len(counts)] = np.maximum(counts - reach, 0), counts + reach
        hides_noise = (reach[[row for row in network.watched if row < len(counts)]] > 0).any(axis=0)
        return np.asarray(
            (hides_noise & (network.triggers_quiet(self.x, lower, upper, self.t, self.t) == 0)).any(axis=0)
        )

    def quiet_share(self, path: Path, most: Floats, last: Floats) -> Floats:
        """Return how much of the paths, up to `most`, may be followed before a trigger needs a look.

        Parts in which intervals rule out a change are skipped, and the others are halved. Where noise could make the
        change, the search ends a little short of that.
        """
        network, real, watched = self.network, self.real, [r for r in self.network.watched if r < len(self.amounts)]

        def is_quiet(start: Floats, end: Floats, deviations: Floats | float) -> Flags:
            assert network.triggers_quiet
            ends, noise = [path.move(start), path.move(end)], np.sqrt(self.noise * end)
            reach = np.abs(path.bend) * (end - start) ** 2 / 4 + deviations * noise
            lower, upper = (real.present(self.after(m)) for m in (np.minimum(*ends) - reach, np.maximum(*ends) + reach))
            window = (np.minimum(self.t + share * self.length, last) for share in (start, end))
            return np.asarray(network.triggers_quiet(self.x, lower, upper, *window) != 0)

        # Within these shares, no watched amount moves to speak of, and none has noise to speak of.
        speed, unseen = np.abs(path.velocity) + 2 * np.abs(path.bend), limits.UNSEEN_NOISE * np.abs(self.amounts)
        still = np.fmin.reduce((limits.NUDGE * self.sizes(path) / speed)[watched], initial=np.inf)
        faint = (np.maximum(unseen, 0.5) ** 2 / self.noise)[watched].min(axis=0, initial=np.inf)
        start, width = np.zeros_like(still), most
        for _ in range(limits.QUIET_SEARCH):
            if not (network.events and (is_searching := start < most).any()):
                break
            end = np.minimum(start + width, most)
            is_loud = end > faint
            is_clear = is_quiet(start, end, 2 * is_loud)
            is_point = ~is_clear & ~is_loud & (width <= still)
            has_changed, is_near = is_point & ~is_quiet(end, end, 0), ~is_clear & is_loud & (8 * width <= start)
            most = np.select([is_searching & has_changed, is_searching & is_near], [end, start], most)
            width = np.where(is_clear | is_point, 2 * width, (end - start) / 2)
            start = np.where(is_searching & (is_clear | is_point), end, start)
        return np.asarray(start.min(axis=0)) if network.events else most

    def before_output(self, fastest: Floats) -> Floats:
        """Return the longest leap with which every count has its noise again by the next output."""
        return np.asarray(np.fmax(limits.APPROACH * (self.recorder.next_time - self.t), limits.RESOLVED / fastest))

    def hazards(self, rates: Floats, roles: Roles) -> Floats:
        """A fraction of a molecule reacts as often as a whole one. One below 0 is undone as often."""
        weight = np.maximum(np.ceil(roles.supply), 1) / roles.supply
        return np.where(roles.is_exact, np.fmax((rates * self.factors)[: len(weight)] * weight, 0), 0)

    def bounds(self, line: Line, path: Path, roles: Roles, share: Floats, last: Floats) -> Floats:
        """Return the largest hazard of each reaction at either end of the path, in any variant."""
        at_end = self.rates_after(path.move(share), last)
        return np.asarray(np.maximum(self.hazards(line.rates, roles), self.hazards(at_end, roles)).max(axis=1))

    def follow(self, path: Path, roles: Roles, t: Floats, length: Floats, last: Floats, share: Floats) -> Relaxation:
        """Move along a share of the path. A halved variant plans each half for itself, with the same noise."""
        z = self.normals()
        if not self.is_halved.any():
            self.move(path, share, z)
            return path.relaxation
        first, second, bridge = np.minimum(share, 1 / 2), np.maximum(share - 1 / 2, 0), self.normals()
        along, across = np.sqrt(first / share), np.sqrt(second / share)
        self.move(path, np.where(self.is_halved, 0, share), z)
        inverse = path.relaxation.inverse
        for start, part, noise in (
            (t, first, along * z + across * bridge),
            (t + length / 2, second, across * z - along * bridge),
        ):
            half = self.plan(self.line_at(start, last), roles, start, length / 2, last)
            self.move(half, np.where(self.is_halved, 2 * part, 0), noise)
            inverse = np.where((self.is_halved & (part > 0))[..., None, None], half.relaxation.inverse, inverse)
        return Relaxation(inverse)

    def normals(self) -> Floats:
        return np.array([normal_quantile(self.streams.open_uniform()) for _ in self.network.change])[:, None]

    def move(self, path: Path, share: Floats, z: Floats) -> None:
        """The noise is a push that lasts for as long as the move."""
        push = np.tensordot(self.real.stoichiometry[:, : len(z)], np.sqrt(path.variance * share) * z, 1)
        velocity, bend = path.relaxation.response(push)
        noise = velocity + share * bend
        self.amounts += np.where(share > 0, path.move(share) + noise, 0)
        self.noise += np.where(share > 0, (noise * noise / share - self.noise) / limits.MEMORY, 0)
        self.unrest += np.where(share > 0, (bend * bend - share * self.unrest) / limits.MEMORY, 0)

    def fire(self, relaxation: Relaxation, roles: Roles, reaction: Indices, size: Floats) -> None:
        """The fast reactions spread a firing over the counts that they change, unless no line can tell what follows.

        Whatever else it sets off is left to the next paths, which take it for noise as far as it is slight.
        """
        change, counts = self.real.stoichiometry[:, None, reaction] * size, self.real.counts
        felt = np.minimum(np.abs(relaxation.response(change)).sum(axis=0), limits.SLIGHT / 2 * np.abs(self.amounts))
        self.unrest += np.where(size != 0, felt * felt / limits.MEMORY, 0)

        is_averaged = np.concatenate([roles.is_averaged, np.ones_like(change[counts:], bool)])
        spread, _ = relaxation.response(is_averaged * change)
        most = limits.SLIGHT * (np.abs(self.amounts) + self.floors)
        most[:counts] += 2 * np.abs(change).max(axis=0)
        self.amounts += np.where(is_averaged & (size != 0) & (np.abs(spread) <= most).all(axis=0), spread, change)
        whole = np.floor(self.counts + 0.5)
        is_changed = change[: len(whole)] != 0
        self.counts[:] = np.where(is_changed & (np.abs(self.counts - whole) < limits.WHOLE), whole, self.counts)


def _firing_size(hazards: Floats, supply: Floats, candidate: Indices, residual: Floats) -> Floats:
    """Return how much of a firing each variant takes. The molecule that reacts may be the one that is a fraction."""
    hazard, supply = (table[candidate, :, np.arange(len(candidate))].T for table in (hazards, supply))
    molecules = np.maximum(np.ceil(supply), 1)
    return np.where(residual * molecules < hazard, supply - (molecules - 1), 1.0 * (residual < hazard))
