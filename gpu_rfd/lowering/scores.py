"""The score of a path: the slope of its log-probability by a parameter, kept in further rows of the state.

Each firing adds the slope of the logarithm of its propensity, and the slope of all propensities is taken off as time
passes. For the logarithm of a rate constant, that is the reaction's firings less the integral of its propensity.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpu_rfd.expressions.slopes import NoSlopeError, relative_slope, slope
from gpu_rfd.expressions.tree import TIME, ZERO, Expression, apply, names_in, substitute, symbol, uses_time
from gpu_rfd.lowering.trackers import Counters, Tracked, Trackers, counter_name
from gpu_rfd.model import Model


class Scores(NamedTuple):
    """Holds the scores by some parameters, and what they add to a network."""

    formulas: list[Expression]  # in the rows of the state and the time
    trackers: Trackers
    counters: Counters


def written_out(model: Model, formulas: Sequence[Expression], names: Sequence[str]) -> list[Expression]:
    """Put its definition in place of each constant that follows from some names, so that those appear themselves."""
    derived = set().union(*map(model.scope.dependents, names)) - set(names)
    meanings: dict[Expression, Expression] = {}
    for name, definition in model.scope.definitions.items():
        if name in derived and model.is_constant(symbol(name)):
            [meanings[symbol(name)]] = substitute([definition], meanings)
    return substitute(formulas, meanings)


def has_a_score(model: Model, name: str) -> bool:
    """Say whether a parameter acts on the paths only through smooth propensities that are constant between jumps."""
    reached = model.scope.dependents(name)
    are_constants = all(each in model.parameters and model.is_constant(symbol(each)) for each in reached)
    if not (are_constants and reached.isdisjoint(model.scope.random) and reached.isdisjoint(_other_uses(model))):
        return False
    for reaction in model.reactions:
        jumps = model.jumps(reaction)
        if not reached.isdisjoint(names_in(*(jump.propensity for jump in jumps))):
            [law] = written_out(model, [jumps[0].propensity], [name])
            if len(jumps) > 1 or uses_time(law) or not model.rate_rules.keys().isdisjoint(names_in(law)):
                return False
            try:
                slope(law, name)
            except NoSlopeError:
                return False
    return True


def _other_uses(model: Model) -> Iterator[str]:
    """Yield the names that events, rate rules and bursts use."""
    formulas = [*model.rate_rules.values(), *(formula for event in model.events for formula in event.formulas)]
    formulas += [size for reaction in model.reactions for size in reaction.bursts.values()]
    yield from names_in(*(model.scope.resolve(formula, "the model") for formula in formulas))


@functools.lru_cache(maxsize=8)
def scores_of(model: Model, names: tuple[str, ...]) -> Scores:
    """Each of the names must have a score."""
    laws = written_out(model, [model.jumps(reaction)[0].propensity for reaction in model.reactions], names)
    trackers: dict[str, Tracked] = {}
    counters: dict[str, int] = {}

    def held(label: str, formula: Expression) -> Expression:
        """Return a row with the value that a formula had before the latest change."""
        trackers[f"`{label}`"] = Tracked(f"`{label}`", formula)
        return symbol(f"`{label}`")

    def summed(label: str, rise: Expression) -> Expression:
        return held(label, symbol(f"`{label}`") + rise)

    formulas = []
    for name in names:
        slopes = {j: each for j, law in enumerate(laws) if (each := slope(law, name)) is not ZERO}
        counters |= {counter_name(j): j for j in slopes}
        score = ZERO
        for j in slopes:
            firings, gain = symbol(counter_name(j)), relative_slope(laws[j], name)
            if model.is_constant(gain):
                score += firings * gain
            else:
                has_fired, gain = firings - held(f"last firings {j}", firings), held(f"gain of {j} by {name}", gain)
                score += summed(f"gains of {j} by {name}", apply("if", has_fired, gain, 0))
        if slopes:  # the integral is a line in time, whose intercept makes up for each change of its slope
            total = apply("add", *slopes.values())
            rate = held(f"loss by {name}", total)
            score -= summed(f"intercept by {name}", (rate - total) * TIME) + rate * TIME
        formulas.append(score)
    return Scores(formulas, tuple(trackers.values()), tuple(counters.items()))
