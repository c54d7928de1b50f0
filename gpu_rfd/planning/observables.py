"""Observables, split into the sums of counts that a kernel records and the formulas on top of those."""

import copy
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpu_rfd.arrays import Array, Floats
from gpu_rfd.expressions.tree import TIME, Expression, element, evaluate, names_in, substitute, walk
from gpu_rfd.lowering.network import Network, indices_read
from gpu_rfd.lowering.observed import Observed
from gpu_rfd.lowering.sums import Terms, weighted_sum
from gpu_rfd.lowering.trackers import at_an_instant
from gpu_rfd.model.scope import Values
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.readouts import Readouts

_RISES = np.append(0, 2.0 ** np.arange(24))  # of the counts, from one molecule to any that a run is likely to have


class Observables:
    """With `bins`, there is one observable, and after it the indicator of each bin.

    `values` are those at time 0 of each name, as (variant,).
    """

    def __init__(self, experiment: Experiment, observed: Observed, network: Network, values: Values) -> None:
        times, bins, drawn = experiment.times, experiment.bins, experiment.model.scope.random
        self.labels, self.times, self.bins = observed.labels, times, bins
        self._as_meant, self._row_of = observed.formulas, network.row_of
        with_trackers = self._row_of | {tracker.name: tracker.row for tracker in network.trackers}
        self.formulas, sums = _on_readouts(observed.at_outputs, with_trackers)
        self.readouts = Readouts.summing(sums)
        self.constants = {name: values[name] for name in names_in(*self.formulas)}
        self._nominal = {name: values[name][0] for name in names_in(*observed.formulas) if name in values}
        self._nominal |= network.own_starts

        reads_the_state = np.array([bool(indices_read([formula], "readout")) for formula in self.formulas])
        # This says, for each time and observable, whether runs may differ.
        self.is_random = (times + experiment.burn_in > 0)[:, None] & reads_the_state
        if drawn:
            self.is_random |= [not drawn.isdisjoint(names_in(formula)) for formula in observed.formulas]
        if bins:
            self.is_random = np.repeat(self.is_random, self.size, axis=1)

    @property
    def size(self) -> int:
        return len(self.labels) + (self.bins.size if self.bins else 0)

    def as_readouts(self, readouts: Readouts, times: Floats) -> "Observables":
        """A stand-in that observes each of some readouts as it is."""
        raw = copy.copy(self)
        raw.labels, raw.formulas = [""] * readouts.size, [element("readout", k) for k in range(readouts.size)]
        raw.readouts, raw.times, raw.constants, raw.bins = readouts, times, {}, None
        return raw

    @functools.cached_property
    def units(self) -> Floats:
        """How much each changes when one run differs a little: the first change as counts rise from their start."""
        end = self.times[-1]
        formulas, sums = _on_readouts([at_an_instant(formula, end) for formula in self._as_meant], self._row_of)
        units = np.ones(self.size)
        for index, formula in enumerate(formulas):
            if formula.op == "element":  # a sum of counts, as most are
                units[index] = min(abs(weight) for _, weight in sums[formula.value[1]])
                continue
            with np.errstate(invalid="ignore"):
                changes = np.abs(np.diff(self._as_counts_rise(formula, sums)))
            visible = changes[np.isfinite(changes) & (changes > 0)]
            if visible.size:
                units[index] = visible[0]
        return units

    def _as_counts_rise(self, formula: Expression, sums: Sequence[Terms]) -> Floats:
        """Its values at `_RISES`. All sums but the first rise twice as fast, so that a difference of two moves too."""
        read, name_of = indices_read([formula], "readout"), list(self._row_of)

        def leaf(node: Expression) -> Array:
            if node is TIME:
                return self.times[-1]
            if node.op == "symbol":
                return self._nominal[node.value]
            _, readout = node.value
            start = sum(weight * self._nominal[name_of[row]] for row, weight in sums[readout])
            least_change = min(abs(weight) for _, weight in sums[readout])
            return start + least_change * _RISES * (1 if readout == read[0] else 2)

        return np.broadcast_to(evaluate([formula], leaf)[0], _RISES.shape)

    @property
    def recorded_spans(self) -> list[range]:
        """Return the ranges of observables that `of` can give without a copy."""
        return _recorded_spans(self.formulas)

    def of(self, records: Array, constants: Mapping[str, Array], when: slice, which: slice, xp: Any) -> Array:
        """From (run, time, readout, variant) to (run, time, observable, variant), for some times and observables."""
        formulas = self.formulas[which]
        if _recorded_spans(formulas) == [range(len(formulas))]:
            _, first = formulas[0].value
            return records[:, :, first : first + len(formulas)]

        def leaf(node: Expression) -> Array:
            if node is TIME:
                return xp.asarray(self.times[when, None])
            if node.op == "symbol":
                return xp.asarray(constants[node.value])
            return records[:, :, node.value[1]]

        runs, times, _, variants = records.shape
        result = xp.empty((len(formulas), runs, times, variants))  # in which each is written in one sweep
        for index, value in enumerate(evaluate(formulas, leaf, xp)):
            result[index] = value
        return xp.transpose(result, (1, 2, 0, 3))


def _recorded_spans(formulas: Sequence[Expression]) -> list[range]:
    """Return the longest ranges of formulas that are just readouts, in the order in which those are recorded."""
    offsets = [formula.value[1] - index if formula.op == "element" else None for index, formula in enumerate(formulas)]
    spans, start = [], 0
    for offset, alike in itertools.groupby(offsets):
        stop = start + len(list(alike))
        if offset is not None:
            spans.append(range(start, stop))
        start = stop
    return spans


def _on_readouts(formulas: Sequence[Expression], row_of: Mapping[str, int]) -> tuple[list[Expression], list[Terms]]:
    """The formulas with an element of "readout" in place of each outermost sum of rows, and those sums."""
    sums = {node: terms for node in walk(formulas) if (terms := weighted_sum(node, row_of))}
    formulas = substitute(formulas, {node: element("sum", index) for index, node in enumerate(sums)})
    outermost, all_terms = indices_read(formulas, "sum"), list(sums.values())
    renumbered = substitute(
        formulas, {element("sum", old): element("readout", new) for new, old in enumerate(outermost)}
    )
    return renumbered, [all_terms[index] for index in outermost]
