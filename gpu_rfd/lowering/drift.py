"""A network's rate equations, as control variates need them.

A *quantity* is a count or an integral over time. A *flow* changes quantities at some rate: it is a reaction, the
growth of an integral, or the mean yield of a burst. A quantity's *drift* is the sum of its flows.
"""

import functools
from collections.abc import Iterator

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.expressions.tree import ZERO, Expression, apply, element, substitute
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.lowering.network import Network, indices_read
from gpu_rfd.lowering.trackers import dose_name


class Drift:
    """`rows` has each quantity's row of the state, to which `offsets` may add a formula to make its amount."""

    def __init__(self, network: Network) -> None:
        self.network, counts, reactions = network, network.rows.counts, len(network.reactions)
        integrals = [tracker for tracker in network.trackers if tracker.slope is not ZERO]
        self.rows = np.array([*counts, *(tracker.row for tracker in integrals)], np.int32)
        self.flows = reactions + len(integrals) + len(network.bursts)

        tracker_rows = {tracker.name: tracker.row for tracker in network.trackers}
        doses = {row: tracker_rows.get(dose_name(network.row_names[row])) for row in counts}
        self.offsets = {row: -element("x", dose) for row, dose in doses.items() if dose is not None}

        # By flow, for those that are not mass action.
        self.laws: dict[int, Expression] = {j: law.propensity for j, law in network.laws.items()}
        integrands = {element("x", tracker.row): tracker.update for tracker in network.trackers}
        for k, tracker in enumerate(integrals):
            self.offsets[len(counts) + k] = tracker.slope * tracker.elapsed
            self.laws[reactions + k] = apply("if", tracker.elapsed, *substitute([tracker.slope], integrands), 0)
        for number, burst in enumerate(network.bursts, start=reactions + len(integrals)):
            assert burst.mean is not None
            propensity = network.propensity(burst.reaction)
            self.laws[number] = apply("if", propensity, propensity * burst.mean, 0)

        flow, place = np.nonzero(network.stoichiometry)
        # The stoichiometry, flow by flow: which quantities each changes, and by how much.
        raised = [*range(len(counts), self.size), *(burst.row for burst in network.bursts)]
        self.changed = np.append(network.changed_rows[flow, place], raised).astype(np.intp)
        self.changes = np.append(network.stoichiometry[flow, place], np.ones(len(raised)))
        owners = np.append(flow, np.arange(reactions, self.flows))
        self.change_starts = np.searchsorted(owners, np.arange(self.flows + 1))

    @property
    def size(self) -> int:
        return len(self.rows)

    def amounts(self, formulas: ArrayFormulas, x: Floats, t: Floats) -> Floats:
        """Return the amounts (quantity, variant, run) in states (row, variant, run)."""
        amounts = x[self.rows]
        for quantity, offset in zip(self.offsets, formulas.values(list(self.offsets.values()), x, t), strict=True):
            amounts[quantity] += offset
        return amounts

    def rates(self, formulas: ArrayFormulas, x: Floats, t: Floats) -> Floats:
        """Return the rates as (flow, variant, run)."""
        rates = np.zeros((self.flows, *x.shape[1:]))
        if len(self.network.laws) < len(self.network.reactions):
            rates[: len(self.network.reactions)] = formulas.mass_action(x)
        for flow, rate in zip(self.laws, formulas.values(list(self.laws.values()), x, t), strict=True):
            rates[flow] = rate
        return rates

    def drifts(self, rates: Floats) -> Floats:
        """Turn (flow, ...) into (quantity, ...)."""
        order = np.argsort(self.changed, kind="stable")
        quantities, firsts = np.unique(self.changed[order], return_index=True)
        flows = np.repeat(np.arange(self.flows), np.diff(self.change_starts))
        terms = rates.reshape(self.flows, -1)[flows[order]] * self.changes[order, None]
        drifts = np.zeros((self.size, terms.shape[1]))
        if len(firsts):
            drifts[quantities] = np.add.reduceat(terms, firsts)
        return drifts.reshape(self.size, *rates.shape[1:])

    @functools.cached_property
    def readers(self) -> dict[int, list[int]]:
        """Return for each count that a law reads the flows of those laws."""
        readers: dict[int, list[int]] = {}
        for flow, law in self.laws.items():
            for row in indices_read([law], "x"):
                if row in self.network.rows.counts:
                    readers.setdefault(row, []).append(flow)
        return readers

    def rises(self, formulas: ArrayFormulas, x: Floats, t: Floats) -> Iterator[Floats]:
        """Find for each count in `readers` by how much one more molecule raises its laws, as (flow, variant, run).

        For a Poisson count, the mean of that rise is the slope of the best line through the law.
        """
        rates = dict(zip(self.laws, formulas.values(list(self.laws.values()), x, t), strict=True))
        for row, flows in self.readers.items():
            raised = formulas.values([self.laws[flow] for flow in flows], [*x[:row], x[row] + 1, *x[row + 1 :]], t)
            yield np.array([rate - rates[flow] for flow, rate in zip(flows, raised, strict=True)])
