"""Which parameters can influence which observables at all, through the graph of a model.

A parameter influences the coefficients and initial values that are computed from it. A reaction passes influence from
what it reads to what it changes, and so do its completion, an event and a rate rule. That is repeated until nothing
is added.
"""

from collections.abc import Collection, Sequence

import numpy as np

from gpu_rfd.arrays import Flags
from gpu_rfd.expressions.tree import Expression, names_in
from gpu_rfd.lowering.lower import lower
from gpu_rfd.lowering.network import Network, indices_read
from gpu_rfd.lowering.observed import resolve_observable
from gpu_rfd.model import Model


def may_influence(model: Model, names: Sequence[str], labels: Sequence[str]) -> Flags:
    """Say which observables the parameters may influence, as (observable, parameter).

    Where it is false, the derivative is exactly 0.
    """
    network = lower(model)
    dependents = [model.scope.dependents(name) for name in names]

    def at_start(used: Collection[str]) -> Flags:
        """Say for each parameter whether it moves the value at time 0 of any of these names."""
        return np.array([not followers.isdisjoint(used) for followers in dependents], dtype=bool)

    coefficients = np.array([at_start(names_in(coefficient)) for coefficient in network.coefficients])
    rows, row_of = np.zeros((network.rows.size, len(names)), dtype=bool), network.row_of
    for name, row in row_of.items():
        rows[row] = at_start([name])
    while _spread(network, coefficients, rows):
        pass

    influenced = []
    for label in labels:
        used = names_in(resolve_observable(model, label))
        influenced.append(at_start(used) | rows[[row_of[name] for name in used if name in row_of]].any(axis=0))
    return np.array(influenced)


def _spread(network: Network, coefficients: Flags, rows: Flags) -> bool:
    """Pass influence on once, in place, and say whether it grew. The flags have the parameter on their last axis."""

    def of_formulas(formulas: list[Expression]) -> Flags:
        through_rows = rows[indices_read(formulas, "x")].any(axis=0)
        return np.asarray(through_rows | coefficients[indices_read(formulas, "c")].any(axis=0))

    before = rows.sum()
    reactions = coefficients[network.rate_constant] | rows[network.factor_rows].any(axis=1)
    for j, law in network.laws.items():
        reactions[j] = of_formulas([law.propensity])
    np.logical_or.at(rows, network.changed_rows, reactions[:, None])
    for row, rule in zip(network.rows.variables, network.rate_rules, strict=True):
        rows[row] |= of_formulas([rule.propensity])
    for burst in network.bursts:
        rows[burst.row] |= reactions[burst.reaction] | of_formulas([burst.size])
    for delay in network.delays:
        needed = rows[[*dict(delay.needs), *(row for row, change in delay.changes if change < 0)]].any(axis=0)
        completion = reactions[delay.reaction] | of_formulas([delay.duration]) | needed
        rows[[row for row, _ in delay.changes]] |= completion
        for burst in delay.bursts:
            rows[burst.row] |= completion | of_formulas([burst.size])
    rows[network.rows.constant] = False  # the tables' padding
    for event in network.events:
        timing = [event.trigger, *filter(None, [event.priority, event.delay])]
        for row, value in event.assignments:
            rows[row] |= of_formulas([value, *timing])
    return bool(rows.sum() > before)
