"""Observables, split into the sums of counts that a kernel records and the formulas on top of those."""

import functools
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from gpu_rfd.arrays import Array, Floats
from gpu_rfd.expressions.tree import TIME, Expression, element, evaluate, names_in, substitute, walk
from gpu_rfd.lowering.network import Network, Ragged
from gpu_rfd.lowering.observed import Observed
from gpu_rfd.lowering.sums import Terms, weighted_sum
from gpu_rfd.lowering.trackers import at_an_instant
from gpu_rfd.model.scope import Values
from gpu_rfd.planning.bins import Bins
from gpu_rfd.planning.readouts import Readouts


class Observables:
    """With `bins`, there is one observable, and after it the indicator of each bin."""

    def __init__(
        self, observed: Observed, network: Network, values: Values, times: Floats, drawn: Set[str], bins: Bins | None
    ) -> None:
        self.labels, self.times, self.bins, self._meant = observed.labels, times, bins, observed.formulas
        self._row = {name: index for index, name in enumerate(network.row_names)}
        self.formulas, recorded = _on_readouts(
            observed.at_outputs, self._row | {t.name: t.row for t in network.trackers}
        )
        self.constants = {name: values[name] for name in names_in(*self.formulas)}
        self.readouts = Readouts(
            Ragged.of([[index for index, _ in terms] for terms in recorded]),
            np.array([weight for terms in recorded for _, weight in terms], dtype=float),
        )
        self._nominal = {name: values[name][0] for name in names_in(*observed.formulas)}
        self._state = network.row_names
        moves = np.array([any(node.op == "element" for node in walk([f])) for f in self.formulas])
        is_drawn = np.array([not drawn.isdisjoint(names_in(f)) for f in observed.formulas]) if drawn else False
        is_random = ((times > 0)[:, None] & moves) | is_drawn
        self.is_random = np.repeat(is_random, self.size, axis=1) if bins else is_random  # (time, observable)

    @property
    def size(self) -> int:
        return len(self.labels) + (self.bins.size if self.bins else 0)

    @functools.cached_property
    def units(self) -> Floats:
        """How much each changes when one run differs a little: the first change as counts rise from their start."""
        rises = np.append(0, 2.0 ** np.arange(24))
        formulas, sums = _on_readouts([at_an_instant(f, self.times[-1]) for f in self._meant], self._row)

        def leaf(node: Expression) -> Array:
            if node.op == "element":  # unequal rises, so that a difference of two counts moves too
                terms = sums[node.value[1]]
                start = sum(weight * self._nominal[self._state[row]] for row, weight in terms)
                return start + min(abs(weight) for _, weight in terms) * rises * (1 + (node is not first))
            return self.times[-1] if node is TIME else self._nominal[node.value]

        units = np.ones(self.size)
        for index, formula in enumerate(formulas):
            first = next((node for node in walk([formula]) if node.op == "element"), None)
            with np.errstate(invalid="ignore"):
                changes = np.abs(np.diff(np.broadcast_to(evaluate([formula], leaf)[0], rises.shape)))
            units[index] = next(iter(changes[np.isfinite(changes) & (changes > 0)]), 1)
        return units

    def of(self, records: Array, constants: Mapping[str, Array], when: slice, which: slice, xp: Any) -> Array:
        """From (run, time, readout, variant) to (run, time, observable, variant), for some times and observables."""
        formulas = self.formulas[which]
        first = formulas[0].value[1] if formulas[0].op == "element" else 0
        if formulas == [element("readout", first + index) for index in range(len(formulas))]:
            return records[:, :, first : first + len(formulas)]

        def leaf(node: Expression) -> Array:
            if node.op == "element":
                return records[:, :, node.value[1]]
            return xp.asarray(self.times[when, None] if node is TIME else constants[node.value])

        runs, times, _, variants = records.shape
        result = xp.empty((runs, times, len(formulas), variants))
        for index, value in enumerate(evaluate(formulas, leaf, xp)):
            result[:, :, index] = value
        return result


def _on_readouts(formulas: Sequence[Expression], row: Mapping[str, int]) -> tuple[list[Expression], list[Terms]]:
    """The formulas with a slot in place of each sum of rows, and those sums."""
    sums = {node: terms for node in walk(formulas) if (terms := weighted_sum(node, row))}
    formulas = substitute(formulas, {node: element("sum", index) for index, node in enumerate(sums)})
    used, all_terms = [node for node in walk(formulas) if node.op == "element"], list(sums.values())
    renumbered = substitute(formulas, {node: element("readout", index) for index, node in enumerate(used)})
    return renumbered, [all_terms[node.value[1]] for node in used]
