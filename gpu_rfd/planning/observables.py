"""Observables, split into the sums of counts that a kernel records and the formulas on top of those."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_rfd.errors import ModelError, RequestError
from gpu_rfd.model import Model
from gpu_rfd.model.expression import TIME, Expression, evaluate, names_in, slot, substitute, symbol, walk
from gpu_rfd.model.operators import Array
from gpu_rfd.model.parser import as_expression
from gpu_rfd.model.scope import Values
from gpu_rfd.planning.group import Readouts
from gpu_rfd.planning.network import Floats, Network, Ragged


def resolve_observable(model: Model, label: str) -> Expression:
    what = f"the observable {label!r}"
    try:
        name = model.id_of(label, is_observed=True)
        is_name = name in model.species or name in model.observables or name in model.parameters
        formula = symbol(name) if is_name else as_expression(label, what)
        ids = {
            symbol(used): symbol(model.id_of(used, is_observed=True)) for used in names_in(formula) if used != "time"
        }
        return model.scope.resolve(substitute([formula], ids)[0], what)
    except ModelError as error:
        raise RequestError(str(error)) from None


def _weighted_sum(node: Expression, row: dict[str, int]) -> list[tuple[int, float]] | None:
    terms = []
    for term in node.args if node.op == "add" else [node]:
        weight = 1.0
        if term.op == "multiply" and len(term.args) == 2 and term.args[0].op == "number":
            weight, term = term.args[0].value, term.args[1]
        if term.op != "symbol" or term.value not in row or not weight.is_integer():
            return None  # only whole weights, so the sum is exact and the same on every back end
        terms.append((row[term.value], weight))
    return terms


class Observables:
    def __init__(self, model: Model, network: Network, labels: Sequence[str], values: Values, times: Floats) -> None:
        self.labels, self.times = list(labels), times
        row = {name: index for index, name in enumerate(network.state)}
        formulas = [resolve_observable(model, label) for label in labels]
        sums = {node: terms for node in walk(formulas) if (terms := _weighted_sum(node, row))}
        formulas = substitute(formulas, {node: slot("sum", index) for index, node in enumerate(sums)})
        used = [node for node in walk(formulas) if node.op == "slot"]
        self.formulas = substitute(formulas, {node: slot("readout", index) for index, node in enumerate(used)})
        self.is_random = np.array([any(node.op == "slot" for node in walk([f])) for f in self.formulas])
        self.constants = {name: values[name] for name in names_in(*self.formulas)}
        all_terms = list(sums.values())
        recorded = [all_terms[node.value[1]] for node in used]
        self.readouts = Readouts(
            Ragged.of([[index for index, _ in terms] for terms in recorded]),
            np.array([weight for terms in recorded for _, weight in terms], dtype=float),
        )

        self._start = [sum(w * values[network.state[index]][0] for index, w in terms) for terms in recorded]
        self._grain = [min(abs(weight) for _, weight in terms) for terms in recorded]

    @functools.cached_property
    def units(self) -> Floats:
        """How much each changes when one run differs a little: the first change as counts rise from their start."""
        rises = np.append(0, 2.0 ** np.arange(24))

        def leaf(node: Expression) -> Array:
            if node.op == "slot":  # unequal rises, so that a difference of two counts moves too
                index = node.value[1]
                return self._start[index] + self._grain[index] * rises * (1 + (node is not first))
            return self.times[-1] if node is TIME else self.constants[node.value][0]

        units = np.ones(len(self.formulas))
        for index, formula in enumerate(self.formulas):
            first = next((node for node in walk([formula]) if node.op == "slot"), None)
            with np.errstate(invalid="ignore"):
                changes = np.abs(np.diff(np.broadcast_to(evaluate([formula], leaf)[0], rises.shape)))
            units[index] = next(iter(changes[np.isfinite(changes) & (changes > 0)]), 1)
        return units

    def of(self, records: Array, when: slice, which: slice, xp: Any) -> Array:
        """From (run, time, readout, variant) to (run, time, observable, variant), for some times and observables."""
        formulas = self.formulas[which]
        first = formulas[0].value[1] if formulas[0].op == "slot" else 0
        if formulas == [slot("readout", first + index) for index in range(len(formulas))]:
            return records[:, :, first : first + len(formulas)]

        def leaf(node: Expression) -> Array:
            if node.op == "slot":
                return records[:, :, node.value[1]]
            return xp.asarray(self.times[when, None] if node is TIME else self.constants[node.value])

        runs, times, _, variants = records.shape
        result = xp.empty((runs, times, len(formulas), variants))
        for index, value in enumerate(evaluate(formulas, leaf, xp)):
            result[:, :, index] = value
        return result
