"""Exact means of small networks, from the master equation on a box of counts. It shares no code with the product."""

import itertools
import re
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.stats

_FUNCTIONS = {"exp": np.exp, "sin": np.sin, "cos": np.cos, "sqrt": np.sqrt, "max": np.maximum, "pi": np.pi}
_FUNCTIONS["piecewise"] = lambda value, test, otherwise: np.where(test, value, otherwise)
_MOST_LOST = 1e-8  # of the probability, through the walls of the box


class BoxTooSmallError(ValueError):
    pass


def evaluated(formula, values):
    return eval(formula.replace("^", "**"), _FUNCTIONS | values)


class Lattice(NamedTuple):
    """A network whose laws are written so that both Python and Antimony can read them."""

    start: dict  # the count of each species
    most: dict  # that the box holds of each
    reactions: list  # pairs such as ("A + B => 2 C", "k*A*B")
    values: dict  # of the parameters
    sudden: object = lambda values: ()  # gives the times near which a law changes too fast for a solver to notice

    @property
    def text(self):
        assignments = [f"{name} = {value!r}" for name, value in (self.start | self.values).items()]
        return "; ".join([*(f"{equation}; {law}" for equation, law in self.reactions), *assignments])

    def means(self, times, observables, changes):
        """(time, observable), with other values for some parameters."""
        counts, probabilities = self.distributions(times, changes)
        named = self.values | changes | counts
        return probabilities @ np.transpose([evaluated(formula, named) * 1.0 for formula in observables])

    def distributions(self, times, changes):
        """Each species' count in each state, and the probabilities as (time, state)."""
        counts, first, targets = self._states()
        values = self.values | changes | counts
        is_timed = any("time" in law for _, law in self.reactions)
        found = (self._integrated if is_timed else self._uniformised)(times, values, first, targets)
        if found[-1].sum() < 1 - _MOST_LOST:
            raise BoxTooSmallError(self.text)
        return counts, found

    def _change(self, equation):
        change = dict.fromkeys(self.start, 0)
        for sign, side in zip((-1, 1), equation.split("=>"), strict=True):
            for number, name in re.findall(r"(\d*) ?([A-Za-z]\w*)", side):
                change[name] += sign * int(number or 1)
        return np.array(list(change.values()))

    def _states(self):
        """Those that can be reached, the first distribution, and for each reaction where it leads, or else -1."""
        shape = [self.most[name] + 1 for name in self.start]
        box = np.indices(shape).reshape(len(shape), -1)
        targets = []
        for equation, _ in self.reactions:
            after = box + self._change(equation)[:, None]
            is_inside = ((after >= 0) & (after < np.array(shape)[:, None])).all(axis=0)
            targets.append(np.where(is_inside, np.ravel_multi_index(after, shape, mode="clip"), -1))
        targets, is_reached = np.array(targets), np.zeros(box.shape[1] + 1, bool)
        frontier = first = np.array([np.ravel_multi_index(list(self.start.values()), shape)])
        is_reached[-1] = True
        while frontier.size:
            is_reached[frontier] = True
            frontier = np.unique(targets[:, frontier])
            frontier = frontier[~is_reached[frontier]]
        kept = np.flatnonzero(is_reached[:-1])
        renumbered = np.append(np.cumsum(is_reached[:-1]) - 1, -1)
        counts = dict(zip(self.start, box[:, kept].astype(float), strict=True))
        return counts, (kept == first) * 1.0, renumbered[targets[:, kept]]

    def _rates(self, values, size):
        return np.array([np.broadcast_to(evaluated(law, values), size) for _, law in self.reactions], float)

    def _uniformised(self, times, values, first, targets):
        """A Poisson mixture of the powers of one matrix, which is some five times as fast as SciPy's exponential."""
        rates, states = self._rates(values, len(first)), np.broadcast_to(np.arange(len(first)), targets.shape)
        fastest, inside = rates.sum(axis=0).max(), targets >= 0
        moves = scipy.sparse.csr_array((rates[inside], (targets[inside], states[inside])), shape=(len(first),) * 2)
        jump = (moves + scipy.sparse.diags_array(fastest - rates.sum(axis=0))).tocsr() / fastest
        found, now = [], first
        for mean in fastest * np.diff(times, prepend=0):
            power, now = now, np.zeros_like(now)
            for weight in scipy.stats.poisson.pmf(np.arange(int(mean + 9 * np.sqrt(mean) + 20)), mean):
                if weight > 1e-20:
                    now += weight * power
                power = jump @ power
            found.append(now)
        return np.array(found)

    def _integrated(self, times, values, first, targets):
        inside = targets >= 0

        def drift(time, probabilities):
            flows = self._rates(values | {"time": time}, len(first)) * probabilities
            return np.bincount(targets[inside], flows[inside], len(first)) - flows.sum(axis=0)

        stops = np.unique([0, *times, *np.clip(self.sudden(values), 0, times[-1])])
        found = [first]
        for span in itertools.pairwise(stops):
            within = np.nextafter(span, span[::-1])
            found.append(scipy.integrate.solve_ivp(drift, within, found[-1], "DOP853", rtol=1e-9, atol=1e-12).y[:, -1])
        return np.array(found)[np.searchsorted(stops, times)]
