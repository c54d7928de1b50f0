"""Random values and observables of the path: where in a model they may stand, and what follows from them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from gpu_rfd.errors import ModelError
from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.expressions.operators import LOGICAL, OF_PATHS
from gpu_rfd.expressions.tree import (
    ZERO,
    Expression,
    chance,
    chances_in,
    fold,
    names_in,
    substitute,
    symbol,
    uses_time,
    walk,
)
from gpu_rfd.model.event import Event
from gpu_rfd.model.reaction import Reaction


class Draw(NamedTuple):
    """Holds a random value, and where it stands."""

    node: Expression
    owner: str  # as an error names it
    varying: frozenset[str] = frozenset()  # the names that may have changed by the time it is made

    def is_known(self, formula: Expression) -> bool:
        """Say whether its arguments are known at time 0."""
        return self.varying.isdisjoint(names_in(formula)) and not (self.varying and uses_time(formula))


def draws_in(formula: Expression, owner: str, varying: frozenset[str] = frozenset()) -> Iterator[Draw]:
    return (Draw(node, owner, varying) for node in walk([formula]) if node.op in DISTRIBUTIONS)


def numbered(definitions: Mapping[str, Expression]) -> dict[str, Expression]:
    """Each name gets draws of its own, known by it and their order."""
    return {name: _renumbered(formula, name) for name, formula in definitions.items()}


def numbered_event(event: Event) -> Event:
    changes = _numbering([*event.formulas, *event.using.values()], "")
    return event.rewritten(lambda formula: substitute([formula], changes)[0]) if changes else event


def numbered_reaction(reaction: Reaction) -> Reaction:
    changes = _numbering(reaction.effects, "") if reaction.effects else {}
    return reaction.with_effects(lambda formula: substitute([formula], changes)[0]) if changes else reaction


def _numbering(formulas: Iterable[Expression], owner: str) -> dict[Expression, Expression]:
    return {leaf: chance((owner, k)) for k, leaf in enumerate(chances_in(*formulas))}


def _renumbered(formula: Expression, owner: str) -> Expression:
    changes = _numbering([formula], owner)
    return substitute([formula], changes)[0] if changes else formula


def with_named_chances(formula: Expression) -> tuple[Expression, list[str]]:
    """Each uniform number becomes a name that no model can have, so that it can be given values."""
    names = {leaf: f"`{leaf.value}`" for leaf in chances_in(formula)}
    return substitute([formula], {leaf: symbol(name) for leaf, name in names.items()})[0], list(names.values())


def refuse_draws(formula: Expression, what: str) -> None:
    """Refuse a random value in a place where none may stand."""
    for draw in draws_in(formula, what):
        raise ModelError(
            f"There is a random value, {draw.node.op}(...), in {what}, where it would be drawn at every instant. "
            "Give it to a parameter instead, which draws it once for each run, or assign it in an event."
        )


def refuse_draws_beyond_the_kernels(formula: Expression, what: str) -> None:
    """The draws of events, bursts and delays are made inside the kernels, which have only some distributions."""
    for draw in draws_in(formula, what):
        if not DISTRIBUTIONS[draw.node.op].works_in_events:
            known = ", ".join(name for name, distribution in DISTRIBUTIONS.items() if distribution.works_in_events)
            raise ModelError(
                f"The {what} draws from {draw.node.op}(...), which only an initial value may. It may use {known}."
            )


def refuse_paths(formulas: Iterable[Expression], what: str) -> None:
    """Refuse an observable of the whole path in a place where none may stand."""
    for node in walk(formulas):
        if node.op in OF_PATHS:
            raise ModelError(
                f"{node.op}(...) is an observable of the whole path, so it cannot be used in {what}. "
                "Observe it instead, or keep a running total in the model with a rate rule or an event."
            )


def is_whole_formula(formula: Expression, is_whole_name: Callable[[str], bool]) -> bool:
    """Say whether its form shows that its value is a whole number."""

    def visit(node: Expression, args: list[bool]) -> bool:
        if node.op == "number":
            return bool(node.value.is_integer())
        if node.op == "symbol":
            return is_whole_name(node.value)
        if node.op in DISTRIBUTIONS:
            return DISTRIBUTIONS[node.op].is_whole
        if node.op == "multiply" and ZERO in node.args:
            return True
        closed = node.op in ("add", "multiply", "negative", "min", "max", "abs", "if")
        return node.op in ("floor", "ceil", *LOGICAL) or (closed and all(args))

    return fold([formula], visit)[0]
