"""Warnings about a model that runs, but perhaps not as its author thinks."""

from itertools import starmap

from gpu_rfd.diagnosis.event_surprises import warn_of_events
from gpu_rfd.errors import listing, warn
from gpu_rfd.expressions.tree import Expression
from gpu_rfd.lowering.effects import awaited_by, contested_species, doubtful_needs, set_aside_by
from gpu_rfd.lowering.network import Network
from gpu_rfd.model import Model
from gpu_rfd.model.initial_completions import StartOfCompletions
from gpu_rfd.model.jumps import Jump
from gpu_rfd.model.laws import constancy, with_falling_factorials
from gpu_rfd.model.reversible import split_hidden_reversible

_FALLING_FACTORIALS = (
    ' To read k*A^2 as k*A*(A - 1), load the model with read_as="mass-action" (--read-as mass-action). In Python, '
    "rate= does so, with the paper's factor of 1/2."
)


def warn_of_surprises(model: Model, network: Network) -> None:
    """Warn of laws that would make a count negative, of fractions that are rounded to counts, and of events."""
    stopped = [jump for jump in network.jumps.values() if jump.is_stopped]
    net_rates = [jump for jump in stopped if not model.origin.is_ode and _is_net_rate(model, jump)]
    if net_rates:
        warn(
            f"The propensity of {_labels(net_rates)} looks like the net rate of a reversible "
            "reaction. It is used as written, so it never runs backward, and is 0 once a reactant runs out. "
            "Write the two directions as two reactions."
        )
    if others := [jump for jump in stopped if jump not in net_rates]:
        _warn_of_stopped_laws(model, others)
    if not model.round_counts and (model.events or model.scope.random):
        _warn_of_rounding(model)
    warn_of_events(model)
    _warn_of_completions(model)


def _warn_of_completions(model: Model) -> None:
    delayed = [each for each in model.reactions if each.then and not isinstance(each, StartOfCompletions)]
    doubtful = doubtful_needs(model)
    if lapsing := [each.label for each in delayed if each.then and doubtful.intersection(each.then.reactants)]:
        warn(
            f"The completion of {listing(lapsing)} needs {listing(sorted(doubtful))}, which nothing sets aside for it, "
            "and lapses if that is lacking. To keep the molecules, let the first equation make a species of its own."
        )
    served = {name for each in delayed if each.initial_delay for name in awaited_by(model, each)}
    contested = contested_species(model) if delayed else []
    for reaction in delayed:
        assert reaction.then
        own = set_aside_by(model, reaction)
        if idle := [name for name in own if name not in served and (model.species[name] or name in model.scope.random)]:
            warn(
                f"The molecules of {listing(idle)} that are there at the start wait for no completion, so "
                f"{str(reaction.then)!r} never applies to them. Give {reaction.label!r} an initial_delay=, such as its "
                'delay or "uniform(0, tau)", or math.inf if that is meant.'
            )
        is_joint = sum(own.values()) > reaction.then.equal_parts
        if is_joint and reaction.then.made and (lost := [name for name in own if name in contested]):
            warn(
                f"{listing(lost)} may be lost before {str(reaction.then)!r} completes. The other molecules that waited "
                "with it then leave when they are due, and make nothing. If they are independent, give each a reaction."
            )


def _labels(jumps: list[Jump]) -> str:
    return listing(jump.reaction.label for jump in jumps)


def _is_net_rate(model: Model, jump: Jump) -> bool:
    consumed = [name for name, change in model.changes(jump.reaction).items() if change < 0]
    return split_hidden_reversible(jump.law, consumed, jump.reaction.products) is not None


def _warn_of_stopped_laws(model: Model, jumps: list[Jump]) -> None:
    message = (
        f"The rate law of {_labels(jumps)} does not vanish when a reactant runs "
        "out. It is used as written, but is set to 0 whenever firing would make a count negative."
    )
    is_constant = constancy({*model.counted, *model.assigned})
    if any(with_falling_factorials(jump.law, jump.reaction.reactants, is_constant) is not jump.law for jump in jumps):
        message += _FALLING_FACTORIALS
    warn(message)


def _warn_of_rounding(model: Model) -> None:
    start = model.scope.initial_values([{}])

    def may_round(name: str, formula: Expression) -> bool:
        return name in model.counted and not model.is_whole(formula, model.counted, start)

    if events := [event.name for event in model.events if any(starmap(may_round, event.assignments.items()))]:
        warn(f"The event {listing(events)} may assign a fraction of a molecule. It is rounded to the nearest count.")
    if drawn := [name for name in sorted(model.scope.random) if may_round(name, model.scope.definitions[name])]:
        warn(f"The initial amount of {listing(drawn)} may be drawn as a fraction. It is rounded to the nearest count.")
