"""Warnings about a model that runs, but perhaps not as its author thinks."""

from collections.abc import Mapping

from gpu_rfd.errors import listing, warn
from gpu_rfd.expressions.tree import Expression
from gpu_rfd.lowering.network import Network
from gpu_rfd.model import Model
from gpu_rfd.model.jumps import Jump
from gpu_rfd.model.laws import constancy, with_falling_factorials
from gpu_rfd.model.reversible import split_hidden_reversible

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
    if not model.round_counts and (model.events or model.scope.random):
        _warn_of_rounding(model)


def _is_net_rate(model: Model, jump: Jump) -> bool:
    consumed = [name for name, change in model.changes(jump.reaction).items() if change < 0]
    return split_hidden_reversible(jump.law, consumed, jump.reaction.products) is not None


def _warn_of_rounding(model: Model) -> None:
    start = model.scope.initial_values([{}])

    def may_round(formulas: Mapping[str, Expression]) -> bool:
        return not all(model.is_whole(f, model.counted, start) for name, f in formulas.items() if name in model.counted)

    if rounded := [event.name for event in model.events if may_round(event.assignments)]:
        warn(f"The event {listing(rounded)} may assign a fraction of a molecule. It is rounded to the nearest count.")
    if rounded := [name for name in sorted(model.scope.random) if may_round({name: model.scope.definitions[name]})]:
        warn(
            f"The initial amount of {listing(rounded)} may be drawn as a fraction. It is rounded to the nearest count."
        )
