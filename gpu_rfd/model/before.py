"""Values that hold during a burn-in and end at time 0, written into a model as one more event."""

from collections.abc import Mapping

import numpy as np

from gpu_rfd.errors import ModelError, listing
from gpu_rfd.expressions.tree import apply, names_in, number, substitute, symbol
from gpu_rfd.model.event import EndOfBurnIn
from gpu_rfd.model.model import Model
from gpu_rfd.model.start import check_whole


def name_before(name: str) -> str:
    """Name the parameter that holds a value of the burn-in."""
    return f"{name} (before)"


def with_values_before(model: Model, values: Mapping[str, float]) -> Model:
    """Return a model in which some parameters and species have other values until time 0, when they get their own.

    Constants that are defined from them change with them. Whatever else is, such as the count of a species that
    reacts, starts from the earlier values and then goes its own way.
    """
    if not values:
        return model
    values = {model.id_of(name): value for name, value in values.items()}
    check_values_before(model, values)
    scope, changing = model.scope, {*model.reacting, *model.assigned}
    following = set().union(*map(scope.dependents, values))
    affected = [name for name in scope.definitions if name in following]
    restored = [name for name in affected if name in values or name not in changing]
    for name in (name for name in restored if name in scope.drawn and name not in values):
        raise ModelError(
            f"{name!r} is drawn from a value that before= changes, so it would be drawn twice. Draw a factor by "
            f"itself, and define {name!r} as a product."
        )
    _require_an_effect(model, values, restored)

    earlier = {symbol(name): symbol(name_before(name)) for name in affected}
    added = {}
    for name in affected:
        value = number(values[name]) if name in values else substitute([scope.definitions[name]], earlier)[0]
        added[name_before(name)] = apply("floor", value + 0.5) if name in model.counted and value.args else value
    added |= {f"{name} (at time 0)": symbol(name) for name in restored}
    event = EndOfBurnIn(
        {name: symbol(f"{name} (at time 0)") for name in restored}, {name: name_before(name) for name in affected}
    )
    return model.extended(added, [event], are_internal=True)


def check_values_before(model: Model, values: Mapping[str, float]) -> None:
    """Raise unless the model could start from these values."""
    for name in values:
        model.check_adjustable(name)
    check_whole({name: np.array([values[name]]) for name in values}, [name for name in values if name in model.counted])
    model.start_values([values], ["the burn-in"])


def _require_an_effect(model: Model, values: Mapping[str, float], restored: list[str]) -> None:
    """Refuse a parameter that does nothing but set a count, since the reactions have moved that on by time 0."""
    formulas = [formula for reaction in model.reactions for formula in (reaction.formula, *reaction.effects)]
    formulas += [*model.rate_rules.values(), *(formula for event in model.events for formula in event.formulas)]
    acting = {*names_in(*(model.scope.resolve(formula, "the model") for formula in formulas)), *model.species}
    for name in values:
        following = model.scope.dependents(name)
        if (moved_on := following - set(restored)) and acting.isdisjoint(following - moved_on):
            raise ModelError(
                f"{name!r} only sets the start of {listing(sorted(moved_on))}, so its value at time 0 would have no "
                f"effect. Give before={{{min(moved_on)!r}: 0}}, or another count, which is set again at time 0."
            )
