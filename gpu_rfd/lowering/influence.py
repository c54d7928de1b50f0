"""Which parameters can influence which observables at all, through the graph of a model.

A parameter influences the coefficients and initial values that are computed from it. A reaction passes influence from
what it reads to what it changes, and so do its completion, an event and a rate rule.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gpu_rfd.arrays import Flags, Indices
from gpu_rfd.expressions.tree import Expression, names_in
from gpu_rfd.lowering.lower import lower
from gpu_rfd.lowering.network import Network, indices_read
from gpu_rfd.lowering.observed import resolve_observable
from gpu_rfd.model import Model


def may_influence(model: Model, names: Sequence[str], labels: Sequence[str]) -> Flags:
    """Say which observables the parameters may influence, as (observable, parameter).

    Where it is false, the derivative is exactly 0.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order

    graph = _Graph(lower(model))
    first_label = graph.size + len(names)
    users = graph.users_at_start()
    edges = list(graph.edges())
    for node, label in enumerate(labels, start=first_label):
        used = names_in(resolve_observable(model, label))
        edges.append(_between([graph.network.row_of[name] for name in used if name in graph.network.row_of], [node]))
        for name in used:
            users[name].append(node)
    for node, name in enumerate(names, start=graph.size):
        edges.append(_between([node], [user for moved in model.scope.dependents(name) for user in users[moved]]))

    sources, targets = np.hstack(edges)
    matrix = coo_array((np.ones(len(sources)), (sources, targets)), shape=(first_label + len(labels),) * 2).tocsr()
    influenced = np.zeros((len(labels), len(names)), dtype=bool)
    for k in range(len(names)):
        reached = breadth_first_order(matrix, graph.size + k, return_predecessors=False)
        influenced[reached[reached >= first_label] - first_label, k] = True
    return influenced


def _between(sources: Iterable[int], targets: Iterable[int]) -> Indices:
    """Return the edges from each of some nodes to each of others, as (source or target, edge)."""
    return np.array([*itertools.product(sources, targets)], np.int32).reshape(-1, 2).T


class _Graph:
    """Its nodes are a network's rows, then its coefficients, and then its reactions."""

    def __init__(self, network: Network) -> None:
        self.network, self.first_coefficient = network, network.rows.size
        self.first_reaction = self.first_coefficient + len(network.coefficients)
        self.size = self.first_reaction + len(network.rate_constant)

    def users_at_start(self) -> defaultdict[str, list[int]]:
        """Return for each name the nodes that are computed from its value at time 0."""
        users = defaultdict(list, {name: [row] for name, row in self.network.row_of.items()})
        for node, coefficient in enumerate(self.network.coefficients, start=self.first_coefficient):
            for name in names_in(coefficient):
                users[name].append(node)
        return users

    def _read_by(self, *formulas: Expression) -> list[int]:
        return [*indices_read(formulas, "x"), *(self.first_coefficient + c for c in indices_read(formulas, "c"))]

    def edges(self) -> Iterator[Indices]:
        network, reactions = self.network, np.arange(self.first_reaction, self.size)
        yield np.array([self.first_coefficient + network.rate_constant, reactions])
        for rows in network.factor_rows.T:
            yield np.array([rows, reactions])
        for rows in network.changed_rows.T:
            yield np.array([reactions, rows])[:, rows != network.rows.constant]  # which is the tables' padding
        for j, law in network.laws.items():
            yield _between(self._read_by(law.propensity), [reactions[j]])
        for row, rule in zip(network.rows.variables, network.rate_rules, strict=True):
            yield _between(self._read_by(rule.propensity), [row])
        for burst in network.bursts:
            yield _between([reactions[burst.reaction], *self._read_by(burst.size)], [burst.row])
        for delay in network.delays:
            needed = [*dict(delay.needs), *(row for row, change in delay.changes if change < 0)]
            causes = [reactions[delay.reaction], *self._read_by(delay.duration), *needed]
            yield _between(causes, dict(delay.changes))
            for burst in delay.bursts:
                yield _between([*causes, *self._read_by(burst.size)], [burst.row])
        for event in network.events:
            timing = [event.trigger, *filter(None, [event.priority, event.delay])]
            for row, value in event.assignments:
                yield _between(self._read_by(value, *timing), [row])
