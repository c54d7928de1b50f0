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
from gpu_rfd.model import Model
from gpu_rfd.model.scope import table_at_start

_NUDGE = 1e-6


class Amounts(NamedTuple):
    initial: list[Expression]
    rounded: list[Expression]  # doses, and the arguments of floor and its like
    thresholds: list[Expression]  # the counts at which comparisons turn
    capacities: list[Expression]  # the counts at which rate laws reach 0


class _Finder:
    def __init__(self, model: Model) -> None:
        self.counts = set(lower(model).row_names).intersection(model.counted)
        self.random = model.scope.random - self.counts

    def degree(self, formula: Expression) -> int:
        """0 if it is constant in the counts and in time, 1 if it is linear in the counts, and else more."""

        def visit(node: Expression, args: list[int]) -> int:
            if not args:
                is_unknown = node.op in ("time", "chance") or (node.op == "symbol" and node.value in self.random)
                return 2 if is_unknown else int(node.op == "symbol" and node.value in self.counts)
            if node.op in ("add", "negative") or (node.op == "divide" and not args[1]):
                return max(args)
            return sum(args) if node.op == "multiply" else 2 * any(args)

        return fold([formula], visit)[0]

    def at(self, formula: Expression, one_of: str = "") -> Expression:
        """With no molecules, or only a single one."""
        counts = {symbol(name): ONE if name == one_of else ZERO for name in names_in(formula) if name in self.counts}
        return substitute([formula], counts)[0]

    def roots(self, linear: Expression) -> Iterator[Expression]:
        for name in names_in(linear) if self.degree(linear) == 1 else ():
            if name in self.counts:
                yield self.at(linear) / (self.at(linear) - self.at(linear, name))

    def doses(self, assigned: Expression) -> Iterator[Expression]:
        if self.degree(assigned) <= 1:
            yield self.at(assigned)
        elif assigned.op in ("min", "max", "if", "floor", "ceil", "add"):
            for branch in assigned.args[assigned.op == "if" :]:
                yield from self.doses(branch)

    def capacities(self, law: Expression) -> Iterator[Expression]:
        if law.op == "add":
            yield from self.roots(law)
        for factor in {"multiply": law.args, "max": law.args, "divide": law.args[:1]}.get(law.op, ()):
            yield from self.capacities(factor)


def find_amounts(model: Model, labels: Sequence[str]) -> Amounts:
    finder, network = _Finder(model), lower(model)
    laws = [network.jumps[j].law for j in network.laws]
    assigned = [
        model.scope.resolve(value, "an event")
        for event in model.events
        for name, value in event.assignments.items()
        if name in model.counted
    ]
    in_events = [model.scope.resolve(formula, "an event") for event in model.events for formula in event.formulas]
    nodes = list(walk([*laws, *network.coefficients, *in_events, *(resolve_observable(model, o) for o in labels)]))
    stepped = [node.args[0] for node in nodes if node.op in ("floor", "ceil", "factorial")]
    drawn = [node for node in walk([*in_events, *model.scope.drawn.values()]) if node.op in ("binomial", "poisson")]
    stepped += [end for node in drawn for end in (*node.args[1:2] * (node.op == "binomial"), *node.args[-2:])]
    assigned += [model.scope.definitions[name] for name in model.counted if name in model.scope.random]
    compared = [n.args[0] - n.args[1] for n in nodes if n.op in ("less", "less_equal", "equal")]
    return Amounts(
        [symbol(name) for name in model.counted if name not in model.scope.random],
        [*(dose for value in assigned for dose in finder.doses(value)), *(s for s in stepped if not finder.degree(s))],
        [root for difference in compared for root in finder.roots(difference)],
        [] if model.origin.is_ode else [root for law in laws for root in finder.capacities(law)],
    )


def amounts_after(model: Model, amounts: Sequence[Expression], changes: Sequence[tuple[str, float]]) -> Floats:
    """(amount, variant), before rounding. The nominal variant comes first, and then one for each change."""
    values = model.scope.initial_values([{}, *(dict([change]) for change in changes)])
    return table_at_start(amounts, values, len(changes) + 1)


@np.errstate(all="ignore")
def whole_units(model: Model, amounts: Amounts, nominal: dict[str, float]) -> list[list[float]]:
    """For each parameter, the changes in it that move an amount by 1, from the least to the greatest."""
    nudges = np.array([_NUDGE * (abs(value) or 1) for value in nominal.values()])

    def slopes(formulas: list[Expression], multiple: float) -> Floats:
        above, below = (
            amounts_after(
                model, formulas, list(zip(nominal, [*nominal.values()] + sign * multiple * nudges, strict=True))
            )
            for sign in (1, -1)
        )
        return np.asarray(np.abs(above - below)[:, 1:] / (2 * multiple * nudges))

    # A law stays clear of negative values only if its root is whole in every variant.
    roots = amounts_after(model, amounts.capacities, [])
    stays_whole = (roots > 0) & (np.abs(roots - np.round(roots)) < 1e-9 * roots)
    stays_whole = stays_whole & np.isclose(
        slopes(amounts.capacities, 1), slopes(amounts.capacities, 1e5), rtol=1e-6, atol=0
    )
    others = [*amounts.initial, *amounts.rounded, *amounts.thresholds]
    units = 1 / np.vstack([slopes(others, 1), np.where(stays_whole, slopes(amounts.capacities, 1), 0)])
    return [sorted({float(f"{unit:.8g}") for unit in own[(own > 0) & (own < np.inf)]}) for own in units.T]
