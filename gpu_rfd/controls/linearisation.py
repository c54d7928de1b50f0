"""The slopes of the drift and of the observables, averaged over a survey's runs.

Averaging over real runs, rather than following the rate equations, needs no solver, and suits small counts and events.
"""

import functools
from dataclasses import dataclass

import numpy as np

from gpu_rfd.arrays import Flags, Floats, Positions
from gpu_rfd.controls.survey import Survey
from gpu_rfd.expressions.tree import TIME, Expression, evaluate
from gpu_rfd.lowering.drift import Drift
from gpu_rfd.lowering.network import Network, indices_read
from gpu_rfd.planning.observables import Observables

_AT_ONCE = 2**18  # rates and counts, which then stay in the cache
_NUDGE = 1e-6  # of an integral, over which an observable's slope is taken


@dataclass(frozen=True)
class Jacobians:
    """Holds the entries that can differ from 0."""

    changed: Positions  # the quantity whose drift it is
    read: Positions  # and the one that it depends on
    values: Floats  # (entry, variant, time)
    size: int  # the number of quantities

    @functools.cached_property
    def can_move(self) -> Flags:
        """Say as (changed, read) whether any chain of slopes leads from the one quantity to the other."""
        is_sloped = self.values.any(axis=(1, 2))
        chains = np.eye(self.size)
        chains[self.changed[is_sloped], self.read[is_sloped]] = 1
        for _ in range(self.size.bit_length()):  # each round doubles their length
            chains = np.sign(chains @ chains)
        return chains > 0


def in_pieces(survey: Survey, times: Floats) -> list[Floats]:
    """Return stretches of the times, each of a size that is quick to work on."""
    entries = survey.network.entries_per_variant * survey.variants * survey.runs
    length = max(1, _AT_ONCE // entries)
    return [times[start : start + length] for start in range(0, len(times), length)]


@np.errstate(all="ignore")
def jacobians(drift: Drift, survey: Survey, times: Floats) -> Jacobians:
    """Find by how much one more molecule raises each drift."""
    network = drift.network
    flows, factors = np.nonzero(network.factor_rows != network.rows.constant)
    reads = np.append(network.factor_rows[flows, factors], [row for row, its in drift.readers.items() for _ in its])
    all_flows = np.append(flows, [flow for its in drift.readers.values() for flow in its]).astype(np.intp)

    # A flow passes its slope on to each quantity that it changes.
    starts, lengths = drift.change_starts[all_flows], np.diff(drift.change_starts)[all_flows]
    slope_of_term = np.repeat(np.arange(len(all_flows)), lengths)
    changes = np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
    places = drift.changed[changes] * drift.size + reads[slope_of_term].astype(np.intp)
    order = np.argsort(places, kind="stable")
    entries, firsts = np.unique(places[order], return_index=True)

    pieces = []
    for some_times in in_pieces(survey, times):
        formulas, x, t = survey.at(some_times)
        constants = survey.coefficients.mean(axis=2, keepdims=True)
        slopes = [_mass_action_slopes(network, constants, survey.mean(x))[factors, flows]]
        slopes += [survey.mean(np.nan_to_num(rise, posinf=0, neginf=0)) for rise in drift.rises(formulas, x, t)]
        terms = np.concatenate(slopes)[slope_of_term[order]] * drift.changes[changes[order], None, None]
        pieces.append(np.add.reduceat(terms, firsts) if len(firsts) else terms)
    changed, read = np.divmod(entries, drift.size)
    return Jacobians(changed, read, np.concatenate(pieces, axis=2), drift.size)


def _mass_action_slopes(network: Network, coefficients: Floats, x: Floats) -> Floats:
    """Return the slopes as (factor, reaction, variant, time).

    Those of a species that is a factor twice add up to its rise.
    """
    rows = network.factor_rows.T
    factors = x[rows] - network.factor_offsets.T[..., None, None]
    slopes = np.empty(factors.shape)
    for k in range(len(rows)):
        slopes[k] = coefficients[network.rate_constant]
        for other in range(len(rows)):
            if other != k:
                slopes[k] *= factors[other] + ((rows[other] == rows[k]) & (other < k))[:, None, None]
    return slopes


class Observer:
    """Holds the observables in a survey's runs, at the output times."""

    def __init__(self, observables: Observables, survey: Survey) -> None:
        self.observables, self.survey = observables, survey
        _, places = observables.readouts.after_rows(survey.network.rows.size - 1)
        self.readouts = survey.records[:, :, np.searchsorted(survey.times, observables.times)][places]

    def values(self, formula: Expression, readout: int = -1, nudge: Floats | float = 0) -> Floats:
        """Evaluate a formula as (variant, output, run), with one readout nudged."""

        def leaf(node: Expression) -> Floats:
            if node is TIME:
                return self.observables.times[:, None]
            if node.op == "symbol":
                return self.survey.constants[node.value]
            return np.asarray(self.readouts[node.value[1]] + nudge * (node.value[1] == readout))

        return np.broadcast_to(
            evaluate([formula], leaf)[0], (self.survey.variants, len(self.observables.times), self.survey.runs)
        )

    @np.errstate(all="ignore")
    def gradients(self, drift: Drift) -> Floats:
        """Return the observables' slopes as (variant, output, observable, quantity)."""
        formulas, sums = self.observables.formulas, self.observables.readouts
        by_row = np.zeros((sums.size, drift.network.rows.size))
        np.add.at(by_row, (sums.rows.owners, sums.rows.entries), sums.weights)
        found = np.zeros((self.survey.variants, len(self.observables.times), len(formulas), drift.size))
        for index, formula in enumerate(formulas):
            for readout in indices_read([formula], "readout"):
                slope: Floats | float = 1
                if formula.args:
                    has_counts = by_row[readout, drift.network.rows.is_count].any()
                    nudge = 1 if has_counts else _NUDGE * (1 + np.abs(self.readouts[readout]))
                    rise = (self.values(formula, readout, nudge) - self.values(formula)) / nudge
                    slope = np.nan_to_num(rise, posinf=0, neginf=0).mean(axis=2, keepdims=True)
                found[:, :, index] += slope * by_row[readout, drift.rows]
        return found
