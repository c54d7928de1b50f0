"""Warnings about a model that runs, but perhaps not as its author thinks."""

from collections.abc import Mapping

from gpu_rfd.errors import listing, warn
from gpu_rfd.model import Model
from gpu_rfd.model.expression import Expression, fold
from gpu_rfd.model.jumps import Jump
from gpu_rfd.model.laws import constancy, with_falling_factorials
from gpu_rfd.model.operators import LOGICAL
from gpu_rfd.model.reversible import split_hidden_reversible
from gpu_rfd.planning.network import Network

_FALLING_FACTORIALS = (
    ' To read k*A^2 as k*A*(A - 1), load the model with read_as="mass-action" (--read-as mass-action). In Python, '
    "rate= does so, with the paper's factor of 1/2."
)


def warn_of_surprises(model: Model, network: Network) -> None:
    stopped = [jump for jump in network.jumps.values() if jump.is_stopped]
    net = [jump for jump in stopped if not model.origin.is_ode and _is_net_rate(model, jump)]
    if net:
        warn(
            f"The propensity of {listing(jump.reaction.label for jump in net)} looks like the net rate of a reversible "
            "reaction. It is used as written, so it never runs backward, and is 0 once a reactant runs out. "
            "Write the two directions as two reactions."
        )
    if stopped := [jump for jump in stopped if jump not in net]:
        is_constant = constancy({*model.counted, *model.assigned})
        powers = [j for j in stopped if with_falling_factorials(j.law, j.reaction.reactants, is_constant) is not j.law]
        warn(
            f"The rate law of {listing(jump.reaction.label for jump in stopped)} does not vanish when a reactant runs "
            "out. It is used as written, but is set to 0 whenever firing would make a count negative."
            + _FALLING_FACTORIALS
            * bool(powers)
        )
    if rounded := [event.name for event in model.events if _may_round(model, event.assignments)]:
        warn(f"The event {listing(rounded)} may assign a fraction of a molecule. It is rounded to the nearest count.")


def _is_net_rate(model: Model, jump: Jump) -> bool:
    consumed = [name for name, change in model.changes(jump.reaction).items() if change < 0]
    return split_hidden_reversible(jump.law, consumed, jump.reaction.products) is not None


def _may_round(model: Model, assignments: Mapping[str, Expression]) -> bool:
    def is_whole(node: Expression, args: list[bool]) -> bool:
        if node.op == "number":
            return bool(node.value.is_integer())
        if node.op == "symbol":
            return node.value in model.counted or (
                node.value not in model.assigned
                and float({**model.parameters, **model.species}[node.value]).is_integer()
            )
        closed = node.op in ("add", "multiply", "negative", "min", "max", "abs", "if")
        return node.op in ("floor", "ceil", *LOGICAL) or (closed and all(args))

    values = [model.scope.resolve(value, "an event") for name, value in assignments.items() if name in model.counted]
    return not model.round_counts and not all(fold(values, is_whole))
