"""Gives the molecules of the start their completions, through a further reaction that fires before any time passes."""

import math

from gpu_rfd.errors import ModelError
from gpu_rfd.expressions.tree import ONE, ZERO, apply, combine, number, symbol
from gpu_rfd.model.event import Event
from gpu_rfd.model.model import Model
from gpu_rfd.model.reaction import Reaction

_AT_ONCE = 2.0**100  # a rate at which a million firings take under 1e-24
_LEAST_DELAY = 2.0**-70  # which is added, so that all have been counted before the first one completes


class StartOfCompletions(Reaction):
    """Each firing schedules one equal part of another reaction's completion, for molecules that are there already."""

    __slots__ = ()


def with_initial_completions(model: Model) -> Model:
    """Return the model with such a reaction for each `initial_delay`.

    It counts its firings, and an event stops it once no molecules are left over. That event is the last in line, so
    the molecules that other events give at the start count too.
    """
    starting = [each for each in model.reactions if each.initial_delay not in (None, number(math.inf))]
    if not starting:
        return model
    species, parameters = model.as_given("species"), model.as_given("parameters")
    reactions, events, served = [*model.reactions], [*model.events], set[str]()
    for position, reaction in enumerate(starting):
        assert reaction.then and reaction.initial_delay
        parts, started, goes_on = reaction.then.equal_parts, f"(started {position})", f"(starting {position})"
        taken = {name: -n // parts for name, n in model.changes_of(reaction.then).items() if n < 0}
        if twice := served.intersection(taken):
            raise ModelError(f"Two reactions have an initial_delay= for {min(twice)!r}. Keep one of them.")
        served.update(taken)
        species[started], parameters[goes_on] = ZERO, ONE
        reactions.append(
            StartOfCompletions(
                ({}, {started: 1}),
                propensity=symbol(goes_on) * _AT_ONCE,
                name=f"{reaction.label} (at the start)",
                delay=reaction.initial_delay + _LEAST_DELAY,
                then=(
                    {name: n // parts for name, n in reaction.then.reactants.items()},
                    {name: n // parts if isinstance(n, int) else n for name, n in reaction.then.made.items()},
                ),
            )
        )
        lacks = [apply("less", symbol(name), (symbol(started) + 1) * n) for name, n in taken.items()]
        is_done = apply("and", symbol(goes_on), combine("or", lacks or [ONE]))
        events.append(Event(is_done, {goes_on: ZERO}, initial_value=False, persistent=False, name="the start"))
    origin = model.origin._replace(internal=model.origin.internal | (parameters.keys() - model.parameters), former=None)
    return model.rebuilt(species=species, parameters=parameters, reactions=reactions, events=events, origin=origin)
