"""From a model's bursts and delays to a network's."""

from collections.abc import Iterator, Sequence

from gpu_rfd.expressions.tree import apply, substitute
from gpu_rfd.lowering.indexing import Indexer
from gpu_rfd.lowering.network import Burst, Delay
from gpu_rfd.lowering.trackers import EVENT_MARK
from gpu_rfd.model import Model, Reaction
from gpu_rfd.model.bursts import mean_of
from gpu_rfd.model.equation import Equation
from gpu_rfd.model.initial_completions import StartOfCompletions


def awaited_by(model: Model, reaction: Reaction) -> dict[str, int]:
    """Return the molecules that its completion takes, if it has one."""
    return {name: -n for name, n in model.changes_of(reaction.then).items() if n < 0} if reaction.then else {}


def set_aside_by(model: Model, reaction: Reaction) -> dict[str, int]:
    """Return those of them that its firing provides."""
    awaited = awaited_by(model, reaction)
    if isinstance(reaction, StartOfCompletions):
        return awaited
    return {name: n for name, n in awaited.items() if n <= model.changes(reaction).get(name, 0)}


def contested_species(model: Model) -> list[str]:
    """Return those that a completion consumes, and that a firing or an event may take first."""
    awaited = {name: None for reaction in model.reactions if reaction.then for name in awaited_by(model, reaction)}
    if not awaited:
        return []
    taken = {name for reaction in model.reactions for name, n in model.changes(reaction).items() if n < 0}
    return [name for name in awaited if name in taken or name in model.assigned]


def doubtful_needs(model: Model) -> set[str]:
    """Return the species that a completion may lack: all but those that each reaction sets aside for its own."""
    doubtful = set()
    for reaction in model.reactions:
        if reaction.then:
            own = set_aside_by(model, reaction)
            doubtful |= {name for name, n in reaction.then.reactants.items() if n != own.get(name)}
    return doubtful - model.fixed


def bursts_of(reactions: Sequence[Reaction], indexer: Indexer) -> tuple[Burst, ...]:
    """The reactions are in the network's order."""
    return tuple(b for j, r in enumerate(reactions) if r.effects for b in _bursts(j, r.first, indexer))


def delays_of(reactions: Sequence[Reaction], indexer: Indexer) -> Iterator[Delay]:
    model, row_of, doubtful = indexer.model, indexer.row_of, doubtful_needs(indexer.model)
    for j, reaction in enumerate(reactions):
        if not (reaction.delay and reaction.then):
            continue
        # For the control variates, what a completion brings is a dose, as an event's is.
        marks = {EVENT_MARK: 1} if EVENT_MARK in row_of else {}
        changes = model.changes_of(reaction.then) | marks
        yield Delay(
            reaction=j,
            duration=indexer.effect(model.scope.resolve(reaction.delay, "a delay")),
            changes=tuple((row_of[name], change) for name, change in changes.items()),
            needs=tuple((row_of[name], n) for name, n in reaction.then.reactants.items() if name in doubtful),
            bursts=tuple(_bursts(j, reaction.then, indexer)),
            parts=reaction.then.equal_parts,
            own=tuple(row_of[name] for name in (*set_aside_by(model, reaction), *marks)),
        )


def _bursts(reaction: int, equation: Equation, indexer: Indexer) -> Iterator[Burst]:
    model = indexer.model
    rounded = {part: apply("floor", part + 0.5) for part in model.whole_parts}
    for name, formula in equation.bursts.items():
        if name not in model.fixed:
            [size] = substitute([model.scope.resolve(formula, "a burst")], rounded)
            mean = mean_of(size)
            yield Burst(reaction, indexer.row_of[name], indexer.effect(size), mean and indexer.formula(mean))
