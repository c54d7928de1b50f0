"""Parameters that act in whole units: initial counts, doses, thresholds and capacities.

Each acts through an *amount*, a formula in the parameters of which only whole changes take effect.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.expressions.tree import ONE, ZERO, Expression, fold, names_in, substitute, symbol, walk
from gpu_rfd.lowering.lower import lower
from gpu_rfd.lowering.observed import resolve_observable
from gpu_rfd.lowering.trackers import with_counters
from gpu_rfd.model import Model
from gpu_rfd.model.scope import table_at_start

_NUDGE = 1e-6  # the share of a parameter over which an amount's slope is taken
_FAR = 1e5  # times that, over which a capacity must have the same slope to count as linear
_ROUNDING = 1e-14  # of an amount
_CONSTANT, _LINEAR, _HIGHER = range(3)  # degrees of a formula in the counts


class Amounts(NamedTuple):
    """Holds formulas in the parameters, by the way in which they act."""

    initial: list[Expression]
    rounded: list[Expression]  # doses, sizes of bursts, and the arguments of floor and its like
    thresholds: list[Expression]  # the counts at which comparisons turn
    capacities: list[Expression]  # the counts at which rate laws reach 0


class _Finder:
    """Takes formulas apart into what depends on the counts and what does not."""

    def __init__(self, model: Model) -> None:
        self.counts = set(lower(model).row_names).intersection(model.counted)
        self.random = model.scope.random - self.counts

    def degree(self, formula: Expression) -> int:
        """Return a formula's degree in the counts. What depends on time or on chance counts as higher than linear."""

        def visit(node: Expression, args: list[int]) -> int:
            match node.op:
                case "symbol" if node.value in self.counts:
                    return _LINEAR
                case "symbol" if node.value in self.random:
                    return _HIGHER
                case "time" | "chance":
                    return _HIGHER
                case "add" | "negative":
                    return max(args)
                case "divide" if args[1] == _CONSTANT:
                    return args[0]
                case "multiply":
                    return sum(args)
            return _HIGHER if any(args) else _CONSTANT

        return fold([formula], visit)[0]

    def at(self, formula: Expression, one_of: str = "") -> Expression:
        """Return a formula with no molecules, or with only a single one."""
        counts = {symbol(name): ONE if name == one_of else ZERO for name in names_in(formula) if name in self.counts}
        return substitute([formula], counts)[0]

    def roots(self, formula: Expression) -> Iterator[Expression]:
        """If a formula is linear, return for each count the value at which it is 0 while the other counts are."""
        if self.degree(formula) != _LINEAR:
            return
        for name in names_in(formula):
            if name in self.counts:
                yield self.at(formula) / (self.at(formula) - self.at(formula, name))

    def doses(self, assigned: Expression) -> Iterator[Expression]:
        """Return the constant parts of what is assigned to a count, such as d in min(X + d, N)."""
        if self.degree(assigned) <= _LINEAR:
            yield self.at(assigned)
        elif assigned.op == "if":
            for branch in assigned.args[1:]:
                yield from self.doses(branch)
        elif assigned.op in ("min", "max", "floor", "ceil", "add"):
            for operand in assigned.args:
                yield from self.doses(operand)

    def capacities(self, law: Expression) -> Iterator[Expression]:
        """Return the counts at which a factor of a law is 0, such as N in k*(N - X)."""
        if law.op == "add":
            yield from self.roots(law)
        elif law.op == "divide":
            yield from self.capacities(law.args[0])
        elif law.op in ("multiply", "max"):
            for operand in law.args:
                yield from self.capacities(operand)


def find_amounts(model: Model, labels: Sequence[str]) -> Amounts:
    """Find the amounts in a model and in the observables that are asked for."""
    finder, network, scope = _Finder(model), lower(model), model.scope
    laws = [network.jumps[j].law for j in network.laws]
    in_events = [scope.resolve(formula, "an event") for event in model.events for formula in event.formulas]
    observed, counters = with_counters([resolve_observable(model, label) for label in labels])
    finder.counts |= dict(counters).keys()
    drawn_in_firings = [*model.burst_sizes, *model.delays]
    # The other coefficients have roundings of our own, such as the test of whether an exponent is whole.
    rates = [
        *(network.coefficients[c] for c in np.unique(network.rate_constant)),
        *map(model.rate_of, model.rate_rules),
    ]
    nodes = list(walk([*laws, *rates, *in_events, *observed, *drawn_in_firings]))

    assigned = []
    for event in model.events:
        assigned += [
            scope.resolve(value, "an event") for name, value in event.assignments.items() if name in model.counted
        ]
    assigned += [scope.definitions[name] for name in model.counted if name in scope.random]
    rounded = [node.args[0] for node in nodes if node.op in ("floor", "ceil", "factorial")]
    for node in walk([*in_events, *scope.drawn.values(), *drawn_in_firings]):
        if node.op == "binomial":
            rounded.append(node.args[1])  # its number of trials
        if node.op in ("binomial", "poisson"):
            rounded += node.args[-2:]  # the ends of its truncation
    compared = [node.args[0] - node.args[1] for node in nodes if node.op in ("less", "less_equal", "equal")]

    doses = [dose for value in assigned for dose in finder.doses(value)]
    doses += [part for part in model.whole_parts if finder.degree(part) == _CONSTANT]
    return Amounts(
        initial=[symbol(name) for name in model.counted if name not in scope.random],
        rounded=doses + [formula for formula in rounded if finder.degree(formula) == _CONSTANT],
        thresholds=[root for difference in compared for root in finder.roots(difference)],
        capacities=[] if model.origin.is_ode else [root for law in laws for root in finder.capacities(law)],
    )


def amounts_after(model: Model, amounts: Sequence[Expression], changes: Sequence[tuple[str, float]]) -> Floats:
    """Return the amounts (amount, variant), before rounding.

    The nominal variant comes first, and then one for each change.
    """
    values = model.scope.initial_values([{}, *({name: value} for name, value in changes)])
    return table_at_start(amounts, values, len(changes) + 1)


def changes_between(below: Floats, above: Floats) -> Floats:
    """Return by how much amounts differ. A parameter that cancels out of one may still change its last bits."""
    changes = np.abs(above - below)
    return np.where(changes <= _ROUNDING * np.abs(above), 0, changes)


@np.errstate(all="ignore")
def whole_units(model: Model, amounts: Amounts, nominal: dict[str, float]) -> list[list[float]]:
    """Return for each parameter the changes in it that move an amount by 1, from the least to the greatest."""
    values = np.array(list(nominal.values()))
    nudges = _NUDGE * np.where(values == 0, 1, np.abs(values))

    def slopes(formulas: list[Expression], moves: Floats) -> Floats:
        """Return the slopes (amount, parameter), without their signs."""
        above = amounts_after(model, formulas, list(zip(nominal, values + moves, strict=True)))
        below = amounts_after(model, formulas, list(zip(nominal, values - moves, strict=True)))
        return changes_between(below, above)[:, 1:] / (2 * moves)

    # A law stays clear of negative values only if its root is whole in every variant.
    roots = amounts_after(model, amounts.capacities, [])
    is_whole = (roots > 0) & (np.abs(roots - np.round(roots)) < 1e-9 * roots)
    of_capacities = slopes(amounts.capacities, nudges)
    is_linear = np.isclose(of_capacities, slopes(amounts.capacities, _FAR * nudges), rtol=1e-6, atol=0)
    of_others = slopes([*amounts.initial, *amounts.rounded, *amounts.thresholds], nudges)
    units = 1 / np.vstack([of_others, np.where(is_whole & is_linear, of_capacities, 0)])
    return [sorted({float(f"{unit:.8g}") for unit in column if 0 < unit < np.inf}) for column in units.T]
