"""The ordinary differential equations of a model, as its authors wrote them: without noise, rounding or guards."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.expressions.operators import compute
from gpu_rfd.expressions.tree import TIME, Expression, apply, evaluate, symbol, walk
from gpu_rfd.model import Model


class Formulas:
    """Holds some resolved formulas, prepared for many evaluations.

    Names other than the `moving` ones keep their start.
    """

    def __init__(self, model: Model, moving: Sequence[str], roots: Sequence[Expression]) -> None:
        start, nodes = model.scope.initial_values([{}]), list(walk(roots))
        self.size, place = len(nodes), {node: index for index, node in enumerate([TIME, *map(symbol, moving)])}
        varying = set(place)
        for node in nodes:
            if not varying.isdisjoint(node.args):
                varying.add(node)
        constants = [node for node in nodes if node not in varying]
        self._constants = evaluate(constants, lambda leaf: start[leaf.value][0])
        operations = [node for node in nodes if node in varying and node.args]
        place |= {node: index for index, node in enumerate([*constants, *operations], start=len(place))}
        self._operations = [(node.op, [place[arg] for arg in node.args]) for node in operations]
        self._roots = [place[root] for root in roots]

    @np.errstate(all="ignore")
    def __call__(self, time: float, values: Floats) -> Floats:
        """Turn (name, ...) into (formula, ...)."""
        known = [np.float64(time), *values, *self._constants]
        for op, operands in self._operations:
            known.append(compute(np, op, *[known[index] for index in operands]))
        found = np.empty((len(self._roots), *values.shape[1:]))
        for row, index in enumerate(self._roots):
            found[row] = known[index]
        return found


class RateEquations:
    """`names` are the species that reactions change, the continuous variables, and then any `others`."""

    def __init__(self, model: Model, others: Sequence[str] = ()) -> None:
        self.species = list({name: None for reaction in model.reactions for name in model.changes(reaction)})
        self.names = list(dict.fromkeys([*self.species, *model.rate_rules, *others]))
        start, rules = model.scope.initial_values([{}]), model.rate_rules
        self.initial = np.array([start[name][0] for name in self.names])
        rates = [*_deterministic(model), *(model.scope.resolve(rate, "a rate rule") for rate in rules.values())]
        self.rates = Formulas(model, self.names, rates)
        row_of = {name: row for row, name in enumerate(self.names)}
        flows = [*map(model.changes, model.reactions), *({name: 1} for name in rules)]
        self._changes = np.reshape(
            [(row_of[n], j, by) for j, flow in enumerate(flows) for n, by in flow.items()], (-1, 3)
        )

    def slope(self, time: float, values: Floats, undefined: float = 0) -> Floats:
        """Turn (name, k) into the same. A rate that is not finite counts as `undefined`."""
        values, slope = values.copy(), np.zeros(values.shape)
        values[: len(self.species)] = np.maximum(values[: len(self.species)], 0)
        rows, flows, changes = self._changes.T.astype(int)
        rates = self.rates(time, values)
        np.add.at(slope, rows, changes[:, None] * np.where(np.isfinite(rates), rates, undefined)[flows])
        return slope


def _deterministic(model: Model) -> list[Expression]:
    laws = []
    for reaction in model.reactions:
        law = model.scope.resolve(reaction.formula, "a reaction")
        if reaction.rate is not None:
            powers = [apply("power", symbol(s), n) / math.factorial(n) for s, n in reaction.reactants.items()]
            law = apply("multiply", law, *powers)
        laws.append(law)
    return laws
