"""Coupled leaps that stay stable however fast a part of the model relaxes. "Stiff leaps" in `docs/methods.md` has more.

Counts are real numbers here. A trial plans a *path* for each variant by a linearly implicit step of second order, and
follows it as far as the first candidate among the exact reactions. Noise and exact firings then enter as they are once
the fast reactions have spread them. So a count that relaxes within a leap is its average over that time, unless the
leaps shrink towards an output time, which gives it back its noise.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpu_reference import limits
from cpu_reference.effects import take_effects
from cpu_reference.leap import Leap
from cpu_reference.network import Flags, Floats, Indices, require
from cpu_reference.poisson import normal_quantile
from cpu_reference.real_rates import Blur, Line, RealRates
from cpu_reference.roles import Roles, inverse_of, roles_in
from cpu_reference.stiff_path import GAMMA, Path, Relaxation, share_lost
from cpu_reference.stiff_triggers import TriggerSearch, hiding_excess


class StiffLeap(Leap):
    """Advances all the runs of `streams` in lockstep, with the arguments of `Leap`.

    An amount that is under its entry in `resolved_below` has its noise at the output times, however fast it is.
    """

    def __init__(self, *arguments: Any, resolved_below: ArrayLike = np.inf) -> None:
        super().__init__(*arguments)
        self.real, self.tolerance = RealRates(self.network), limits.MOST_BEND * self.accuracy * self.accuracy
        self.longest = self.tau or self.accuracy * self.duration
        amounts, flows = self.real.stoichiometry.shape
        self.amounts, self.counts = self.x[:amounts], self.x[: self.real.counts]  # which are views
        self.resolved_below = np.reshape(resolved_below, (-1, 1, 1))[:amounts]
        self.unrest = np.zeros_like(self.amounts)  # the variance of what noise has lately left to relax
        self.noise = np.zeros_like(self.amounts)  # and of all that it has added, as if in a whole leap
        self.floors = np.zeros_like(self.amounts)  # below which an amount is small
        self.factors = np.ones((flows, *self.x.shape[1:]))
        self.blur = self.blur_with_twins = Blur.of_queues(np.zeros_like(self.counts))

    @np.errstate(all="ignore")
    def step(self) -> None:
        """Take one trial in each run: plan a path, follow it as far as the first candidate, and test that."""
        network, x, t, length = self.network, self.x, self.t, self.length
        self.settle()
        self.record()
        running, end = self.recorder.running, self.end_of_leap()
        last = self.just_before(end)
        line, roles = self.take_roles(last, running)
        path = self.plan(line, roles, self.blur, t, length, last)
        relaxed = np.abs(np.einsum("vrii->ivr", path.system) - 1) / GAMMA  # times within the leap
        fastest = np.where(np.abs(self.amounts) < self.resolved_below, relaxed, 0).max(axis=(0, 1)) / length
        excess, reach = self.excess(line, path, relaxed, last), (end - t) / length
        excess = np.maximum(excess, hiding_excess(network, x, t, relaxed))
        is_in_time = length <= self.before_output(fastest) / limits.APPROACH
        is_taken = running & (((excess <= 1) & is_in_time) | (length <= self.shortest))
        # Noise cuts the path and leaves the length as it is, since a shorter leap would make more reactions exact.
        search = TriggerSearch(self.real, x, path, self.noise, t, length, last)
        quiet = search.quiet_shares(np.fmin(1 / roles.noise, reach), self.sizes(path))
        bounds, horizon = self.bounds(line, path, roles, quiet, last)
        is_due = (end < t + length) & ~(horizon < reach)  # an output or a timed event
        end = np.where(horizon < reach, np.minimum(t + np.maximum(horizon * length, self.shortest), end), end)

        stride = self.stride(bounds, end, is_taken)
        is_cut = stride.is_candidate | (is_taken & is_due)
        path = path.ending_at(stride.span / length, is_cut)
        self.t, move = stride.arrival, path.move(stride.span / length)
        hazards = self.hazards(self.rates_after(move, np.minimum(self.t, last), self.blur_with_twins), roles)
        size = _firing_size(hazards, roles.supply, stride.candidate, stride.residual)
        size = np.where(stride.is_candidate, np.maximum(size, -self.most_undone(stride.candidate, move)), 0)

        relaxation = self.follow(path, roles, t, last, stride.span / length, is_cut)
        network.track(x, t + stride.span / 2)  # so that an integral over the leap is a trapezoid
        take_effects(network, self.pending, x, self.t, stride.for_effects, stride.candidate, size != 0)
        self.fire(relaxation, roles, stride.candidate, size)
        require(self.counts < network.count_limit, "overflow", self.t, x)
        most_growth = limits.MOST_GROWTH / (1 + stride.is_candidate)  # as a firing may well need a shorter leap
        growth = np.clip(limits.STIFF_SAFETY / np.sqrt(excess), 1 / limits.MOST_GROWTH, most_growth)
        self.length = np.clip(np.minimum(length * growth, self.before_output(fastest)), self.shortest, self.longest)
        self.keep_pace(t, running, is_taken)

    def take_roles(self, last: Floats, running: Flags) -> tuple[Line, Roles]:
        """Return the rates and their slopes at the start of a leap, and which reactions stay exact during it.

        The halved variants average their laws in another way, so that their gap from the others shows the doubt. That
        way is dear, so it serves for what they do, and not to judge a leap.
        """
        real, x, t = self.real, self.x, self.t
        self.floors[: real.counts] = 1
        self.floors[real.counts :] = np.maximum(self.floors, limits.FAINT * np.abs(self.amounts))[real.counts :]
        line = self.line_at(t, last, self.blur)
        # Noise may take a count a little beyond where its law turns negative.
        reach = np.abs(np.minimum(self.counts, 0)) + limits.DEVIATIONS * np.sqrt(np.abs(self.counts) + 1)
        margin = (np.abs(line.slopes[:, : real.counts]) * reach).sum(axis=1)
        is_valid = np.isfinite(line.rates) | ~running
        require((is_valid & ((line.rates + margin >= 0) | ~running))[: real.reactions], "propensity", t, x)
        require(is_valid, "rule", t, x)
        self.require_pace(running)

        roles = roles_in(real, x, line.times(self.factors), self.length)
        self.factors[: real.reactions] = (1 + (roles.factor - 1) * np.where(self.is_halved, limits.DOUBT, 1)).clip(0)
        self.blur = Blur.of_queues(roles.blur)
        self.blur_with_twins = Blur(np.where(self.is_halved, 0, roles.blur), np.where(self.is_halved, roles.spread, 0))
        return line, roles

    def line_at(self, t: Floats, last: Floats, blur: Blur) -> Line:
        moment = np.clip(last - t, 0, limits.NUDGE * self.length)
        return self.real.line(self.x, t, blur, self.floors, moment)

    def rates_after(self, move: Floats, t: Floats, blur: Blur) -> Floats:
        return self.real.at(self.real.moved(self.x, move), t, blur)

    def heights(self, path: Path) -> Floats:
        """Return each amount's size at the higher end of the path, with its floor."""
        return np.asarray(np.maximum(np.abs(self.amounts), np.abs(self.amounts + path.move(1))) + self.floors)

    def sizes(self, path: Path) -> Floats:
        """Return what each amount's error is measured against."""
        sizes = self.heights(path)
        sizes[: self.real.counts] += limits.SCARCE
        return sizes

    def plan(self, line: Line, roles: Roles, blur: Blur, t: Floats, length: Floats, last: Floats) -> Path:
        """Take the linear step, and correct it by how far the rates at its end are off the line."""
        real, ahead = self.real, np.clip(last - t, 0, length)
        weights = self.factors * length
        weights[: real.reactions][roles.is_exact] = 0

        def drift(flows: Floats) -> Floats:
            return real.drift(np.where(weights > 0, weights * flows, 0))

        system = np.eye(len(self.amounts)) - GAMMA * real.jacobian(weights[:, None] * line.slopes)
        relaxation = Relaxation(inverse_of(system))
        push, growth = drift(line.rates), drift(line.trends * length)
        velocity, bend = relaxation.response(push, growth)
        at_end = self.rates_after(velocity + bend, t + ahead, blur)
        on_line = line.rates + line.trends * ahead + (line.slopes * (velocity + bend)).sum(axis=1)
        first = relaxation.solve(drift(at_end - on_line))
        correction = GAMMA * first + (1 / 2 - GAMMA) * relaxation.solve(first)
        firings = np.where(weights > 0, np.maximum(weights * (line.rates + at_end) / 2, 0), 0)[: real.reactions]
        return Path(velocity, bend + correction, correction, firings * roles.supply, relaxation, system, push, growth)

    def noise_in_bend(self, path: Path, relaxed: Floats) -> Floats:
        """Return the standard deviation of the bend that noise alone would cause, which would not fall with the length.

        It is that of the latest leaps, or for a fast count at least Poisson's.
        """
        heights = self.heights(path)
        of_fast_counts = share_lost(relaxed) ** 4 * heights
        of_fast_counts[self.real.counts :] = 0
        return np.asarray(np.minimum(np.sqrt(np.maximum(self.unrest, of_fast_counts)), heights / limits.DEVIATIONS))

    def excess(self, line: Line, path: Path, relaxed: Floats, last: Floats) -> Floats:
        """Return the largest error over what is allowed.

        A bend may have some deviations of its noise. The first is not counted, so that it never keeps leaps short.
        """
        counts, length, size = self.real.counts, self.length, self.sizes(path)
        noise, allowed = self.noise_in_bend(path, relaxed), self.tolerance * size
        error = np.maximum(np.abs(path.bend) + limits.ROUGHNESS * np.abs(path.correction) - noise, 0)
        overdrawn = np.minimum(self.counts, 0) - (self.amounts + path.move(1))[:counts]
        # A pulse may hide between the two ends.
        lowest, highest = self.bounds_in_time(last)
        hidden = np.maximum(highest - lowest - np.abs(line.trends) * (last - self.t), 0) * length
        scale = np.abs(line.rates) * length + np.concatenate([np.ones_like(path.variance), size[counts:]])
        ratios = [
            *np.where(error == 0, 0, error / (allowed + (limits.DEVIATIONS - 1) * noise)),
            *overdrawn / (allowed[:counts] + limits.DEVIATIONS),
            *np.where(np.isfinite(hidden) & (hidden > 0), hidden / scale / self.tolerance, 0),
        ]
        worst = np.max(ratios, axis=(0, 1))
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

    def before_output(self, fastest: Floats) -> Floats:
        """Return the longest leap with which every count has its noise again by the next output."""
        return np.asarray(np.fmax(limits.APPROACH * (self.recorder.next_time - self.t), limits.RESOLVED / fastest))

    def hazards(self, rates: Floats, roles: Roles) -> Floats:
        """A fraction of a molecule reacts as often as a whole one. One below 0 is undone as often."""
        weight = np.maximum(np.ceil(roles.supply), 1) / roles.supply
        return np.where(roles.is_exact, np.fmax((rates * self.factors)[: len(weight)] * weight, 0), 0)

    def bounds(self, line: Line, path: Path, roles: Roles, share: Floats, last: Floats) -> tuple[Floats, Floats]:
        """Return the largest hazard of each reaction in any variant, and the share of the leap for which that holds.

        A variant's hazards are taken at both ends of its share, which is cut while most candidates would be in vain.
        """
        at_start, blur = self.hazards(line.rates, roles), self.blur_with_twins
        for cuts in range(limits.MOST_CUTS + 1):
            at_end = self.rates_after(path.move(share), np.minimum(self.t + share * self.length, last), blur)
            most = np.maximum(at_start, self.hazards(at_end, roles))
            is_wasteful = (most.sum(axis=0) - 2 * at_start.sum(axis=0)) * share * self.length > limits.MOST_WASTE
            if cuts == limits.MOST_CUTS or not is_wasteful.any():
                break
            share = np.where(is_wasteful, share / limits.MOST_GROWTH, share)
        return most.max(axis=1), share.min(axis=0)

    def most_undone(self, reaction: Indices, move: Floats) -> Floats:
        """Return how many firings of a reaction may be undone. In a cycle, a debt that is passed on could multiply."""
        change, room = (
            self.real.stoichiometry[:, None, reaction],
            np.maximum(self.amounts + move + limits.DEVIATIONS, 0),
        )
        return np.asarray(np.where(change > 0, room / change, np.inf).min(axis=0))

    def follow(self, path: Path, roles: Roles, t: Floats, last: Floats, share: Floats, is_cut: Flags) -> Relaxation:
        """Move along a share of the path. A halved variant plans each half for itself, with the same noise."""
        length, z = self.length, self.normals()
        if not self.is_halved.any():
            self.move(path, share, z)
            return path.relaxation
        first, second, bridge = np.minimum(share, 1 / 2), np.maximum(share - 1 / 2, 0), self.normals()
        along, across = np.sqrt(first / share), np.sqrt(second / share)
        self.move(path, np.where(self.is_halved, 0, share), z)
        inverse, blur = path.relaxation.inverse, self.blur_with_twins
        for start, part, noise in (
            (t, first, along * z + across * bridge),
            (t + length / 2, second, across * z - along * bridge),
        ):
            half = self.plan(self.line_at(start, last, blur), roles, blur, start, length / 2, last)
            self.move(half.ending_at(2 * part, is_cut), np.where(self.is_halved, 2 * part, 0), noise)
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
