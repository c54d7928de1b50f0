"""Which parameters can reach which observables at all, through the graph of a model."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.expressions.tree import Expression, names_in, walk
from gpu_rfd.lowering.lower import lower
from gpu_rfd.lowering.observed import resolve_observable
from gpu_rfd.model import Model


def _slots(formulas: Iterable[Expression], array: str) -> list[int]:
    return [node.value[1] for node in walk(formulas) if node.op == "slot" and node.value[0] == array]


def may_influence(model: Model, names: Sequence[str], labels: Sequence[str]) -> NDArray[np.bool_]:
    """(observable, parameter). Where it is false, the derivative is exactly 0."""
    network = lower(model)
    follows = [model.scope.dependents(name) for name in names]

    def moved(used: Iterable[str]) -> NDArray[np.bool_]:
        return np.array([not own.isdisjoint(used) for own in follows], dtype=bool)

    coefficients = np.array([moved(names_in(coefficient)) for coefficient in network.coefficients])
    rows = np.zeros((network.rows, len(names)), dtype=bool)
    rows[: len(network.state)] = np.reshape([moved([n]) for n in network.state], (len(network.state), len(names)))

    def reach(formulas: list[Expression]) -> NDArray[np.bool_]:
        return np.asarray(rows[_slots(formulas, "x")].any(axis=0) | coefficients[_slots(formulas, "c")].any(axis=0))

    reached = -1
    while reached < (reached := int(rows.sum())):
        reactions = coefficients[network.rate] | rows[network.factor].any(axis=1)
        for j, law in network.laws.items():
            reactions[j] = reach([law.exact])
        np.logical_or.at(rows, network.changed, reactions[:, None])
        rows[-1] = False  # the tables' padding
        for event in network.events:
            for row, value in event.assignments:
                rows[row] |= reach([event.trigger, value, *filter(None, [event.priority])])

    row_of = {name: row for row, name in enumerate(network.state)}
    used = [names_in(resolve_observable(model, label)) for label in labels]
    return np.array([moved(own) | rows[[row_of[name] for name in own if name in row_of]].any(axis=0) for own in used])
