"""How far a stiff leap may go before it would pass an event, or average away the noise that sets one off."""

from typing import NamedTuple

import numpy as np

from cpu_reference import limits
from cpu_reference.network import Flags, Floats, Network
from cpu_reference.real_rates import RealRates
from cpu_reference.stiff_path import Path, share_lost


def hiding_excess(network: Network, x: Floats, t: Floats, relaxed: Floats) -> Floats:
    """Return for each run an excess that makes the next leap half as long as one that would hide an event.

    It is over 1 if this leap does. `relaxed` says how many times each amount relaxes within it.
    """
    excess = np.zeros_like(t)
    for longer in (limits.MOST_GROWTH, limits.MOST_GROWTH / 2, 1):
        hides = _hides_an_event(network, x, t, longer * relaxed)
        excess = np.where(hides, (2 * limits.STIFF_SAFETY / longer) ** 2, excess)
    return excess


def _hides_an_event(network: Network, x: Floats, t: Floats, relaxed: Floats) -> Flags:
    """Say for each run whether the noise that a leap averages away could change a trigger."""
    if not (network.events and network.triggers_quiet):
        return np.zeros(len(t), bool)
    counts = np.maximum(x[: len(network.rows.counts)], 0)
    lost, lower, upper = share_lost(relaxed)[: len(counts)], x.copy(), x.copy()
    reach = np.maximum(limits.DEVIATIONS * lost * np.sqrt(counts + 1) - (limits.SLIGHT_NOISE * counts + 0.5), 0)
    lower[: len(counts)], upper[: len(counts)] = np.maximum(counts - reach, 0), counts + reach
    hides_noise = (reach[[row for row in network.watched if row < len(counts)]] > 0).any(axis=0)
    return np.asarray((hides_noise & (network.triggers_quiet(x, lower, upper, t, t) == 0)).any(axis=0))


class TriggerSearch(NamedTuple):
    """Searches the paths of one leap, which sets out from the state `x` at the time `t`."""

    real: RealRates
    x: Floats
    path: Path
    noise: Floats  # (amount, variant, run): the variance that a whole leap adds
    t: Floats
    length: Floats
    last: Floats  # time of the leap

    def is_quiet(self, start: Floats, end: Floats, deviations: Floats | float) -> Flags:
        """Say whether no trigger can change between two shares of the path, with so much noise around it."""
        network, ends = self.real.network, [self.path.move(start), self.path.move(end)]
        assert network.triggers_quiet
        reach = np.abs(self.path.bend) * (end - start) ** 2 / 4 + deviations * np.sqrt(self.noise * end)
        moves = np.minimum(*ends) - reach, np.maximum(*ends) + reach
        lower, upper = (self.real.present(self.real.moved(self.x, move)) for move in moves)
        window = (np.minimum(self.t + share * self.length, self.last) for share in (start, end))
        return np.asarray(network.triggers_quiet(self.x, lower, upper, *window) != 0)

    def quiet_shares(self, most: Floats, sizes: Floats) -> Floats:
        """Return how much of each variant's path, up to `most`, may be followed before a trigger needs a look.

        Parts in which a change is ruled out are skipped, and the others are halved. Where noise could make the
        change, the search ends a little short of that. A move is measured against the amounts' `sizes`.
        """
        network, path = self.real.network, self.path
        if not network.events:
            return most
        watched, amounts = [row for row in network.watched if row < len(sizes)], self.x[: len(sizes)]
        # Within these shares, no watched amount moves to speak of, and none has noise to speak of.
        speed, unseen = np.abs(path.velocity) + 2 * np.abs(path.bend), limits.UNSEEN_NOISE * np.abs(amounts)
        still = np.fmin.reduce((limits.NUDGE * sizes / speed)[watched], initial=np.inf)
        faint = (np.maximum(unseen, 0.5) ** 2 / self.noise)[watched].min(axis=0, initial=np.inf)
        start, width = np.zeros_like(still), most
        for _ in range(limits.QUIET_SEARCH):
            if not (is_searching := start < most).any():
                break
            end = np.minimum(start + width, most)
            is_loud = end > faint
            is_clear = self.is_quiet(start, end, 2 * is_loud)
            is_point = ~is_clear & ~is_loud & (width <= still)
            has_changed, is_near = is_point & ~self.is_quiet(end, end, 0), ~is_clear & is_loud & (8 * width <= start)
            most = np.select([is_searching & has_changed, is_searching & is_near], [end, start], most)
            width = np.where(is_clear | is_point, 2 * width, (end - start) / 2)
            start = np.where(is_searching & (is_clear | is_point), end, start)
        return np.asarray(start)
