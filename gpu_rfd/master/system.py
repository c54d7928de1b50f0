"""What the master equation needs of a model, and the refusal of what it cannot follow."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from gpu_rfd import limits
from gpu_rfd.arrays import Floats
from gpu_rfd.errors import RequestError, TooManyStatesError, listing
from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.expressions.operators import OF_PATHS
from gpu_rfd.expressions.printing import to_text
from gpu_rfd.expressions.tree import ONE, Expression, apply, factors_of, names_in, substitute, symbol, uses_time, walk
from gpu_rfd.lowering.observed import resolve_observable
from gpu_rfd.master.formulas import draws_within
from gpu_rfd.model import Model
from gpu_rfd.model.event import EndOfBurnIn, burn_in_starts
from gpu_rfd.model.jumps import Jump


class Channel(NamedTuple):
    """This is one direction of a reaction. Species are given by their position in the system."""

    label: str
    propensity: Expression
    is_timed: bool
    possibility: Expression  # it does not depend on time, and where it is 0, so is the propensity
    change: Floats  # (species,)
    bursts: dict[int, Expression]


class System:
    """Holds the species that can influence some observables, and the reactions that change those.

    Leaving out the others is exact, and often spares most of the states. The names in `given` get a value from every
    variant, and so are not random even if the model draws them.
    """

    def __init__(self, model: Model, labels: Sequence[str], given: frozenset[str] = frozenset()) -> None:
        self.model, self.labels, self._given = model, list(labels), given
        self.observables = [resolve_observable(model, label) for label in labels]
        self._refuse_what_has_memory()
        jumps = [jump for reaction in model.reactions for jump in model.jumps(reaction)]
        self.species = self._species_that_matter(jumps)
        self._places = {name: index for index, name in enumerate(self.species)}
        jumps = [jump for jump in jumps if any(name in self._places for name in self._changed_by(jump))]
        if len(jumps) * len(self.species) > limits.MASTER_CHANGES:
            raise TooManyStatesError(f"{len(self.species):,} species and {len(jumps):,} reactions matter")
        self.channels = [*map(self._channel, jumps)]

        self.values_before = burn_in_starts(model.events)  # the name that holds each one's value during a burn-in
        self.starts = [self._with_draws(symbol(self.values_before.get(name, name))) for name in self.species]
        restored = {name for event in model.events for name in event.assignments}
        self.reset = [index for index, name in enumerate(self.species) if name in restored]  # at time 0
        self._refuse_draws()

    @classmethod
    def of(cls, model: Model, labels: Sequence[str], given: frozenset[str] = frozenset()) -> "System":
        return cls._cached(model, tuple(model.origin.titles.items()), tuple(labels), given)

    @classmethod
    @functools.lru_cache(maxsize=4)  # as each group of a fit asks again. Equal models may differ in their titles
    def _cached(cls, model: Model, _titles: object, labels: tuple[str, ...], given: frozenset[str]) -> "System":
        return cls(model, labels, given)

    def _refuse_what_has_memory(self) -> None:
        model = self.model
        if not self.labels:
            raise RequestError("The model has nothing to observe. Add a species, or give observables=.")
        if model.rate_rules:
            _refuse(f"the rate rule for {listing(model.rate_rules)}", 'Use method="rfd" or "leap".')
        for what in model.delays.values():
            _refuse(what, 'Use method="rfd", or write the delay as a chain of reactions.')
        for event in (event for event in model.events if not isinstance(event, EndOfBurnIn)):
            remedy = 'Use method="rfd". A rate that changes at a known time can be a law, as in if(time < 5, k1, k2).'
            _refuse(f"the event {event.name!r}", remedy)
        for label, formula in zip(self.labels, self.observables, strict=True):
            if any(node.op in OF_PATHS for node in walk([formula])):
                _refuse(f"{label!r}, which is an observable of the whole path")

    def _changed_by(self, jump: Jump) -> set[str]:
        return {*self.model.changes(jump.reaction), *jump.reaction.bursts}

    def _sizes(self, jump: Jump) -> dict[str, Expression]:
        return {name: self.model.scope.resolve(size, "a burst") for name, size in jump.reaction.bursts.items()}

    def _species_that_matter(self, jumps: Sequence[Jump]) -> list[str]:
        changes = [self._changed_by(jump) for jump in jumps]
        reads = [names_in(jump.propensity, *self._sizes(jump).values()) for jump in jumps]
        needed = new = self.model.reacting.intersection(names_in(*self.observables))
        while new:
            read = (name for changed, names in zip(changes, reads, strict=True) if changed & new for name in names)
            new = self.model.reacting.intersection(read) - needed
            needed |= new
        return [name for name in self.model.species if name in needed]

    def _channel(self, jump: Jump) -> Channel:
        changes, sizes = self.model.changes(jump.reaction), self._sizes(jump)
        change, place = np.zeros(len(self.species)), self._places
        change[[place[name] for name in changes if name in place]] = [
            changes[name] for name in changes if name in place
        ]
        steady_factors = [factor for factor in factors_of(jump.law) if not uses_time(factor)]
        return Channel(
            label=jump.reaction.label,
            propensity=jump.propensity,
            is_timed=uses_time(jump.law),
            possibility=jump._replace(law=apply("multiply", ONE, *steady_factors)).propensity,
            change=change,
            bursts={place[name]: size for name, size in sizes.items() if name in place},
        )

    def _with_draws(self, formula: Expression) -> Expression:
        """Write out the random names in a value at time 0."""
        scope = self.model.scope
        random = [name for name in names_in(formula) if name in scope.random - self._given]
        return substitute([formula], {symbol(name): self._with_draws(scope.definitions[name]) for name in random})[0]

    def _refuse_draws(self) -> None:
        """Refuse the random values that the master equation cannot follow.

        It lists the outcomes of whole ones. A continuous one is allowed only as the last step of an observable.
        """
        sizes = [size for channel in self.channels for size in channel.bursts.values()]
        used = {*names_in(*self.observables, *sizes, *(each.propensity for each in self.channels))} - {*self.species}
        used |= {self.species[index] for index in self.reset}
        used |= {self.values_before[name] for name in used if name in self.values_before}
        for name in sorted(name for name in used if draws_within(self._with_draws(symbol(name)))):
            _refuse(f"{name!r}, which differs from run to run")
        inner = [part for each in self.observables for part in (each.args if is_continuous_draw(each) else [each])]
        for draw in filter(is_continuous_draw, draws_within(*self.starts, *sizes, *inner)):
            remedy = "Draw whole numbers, as poisson does, or let it be all of an observable, as in normal(2*X + 1, s)."
            _refuse(f"the continuous random value {to_text(draw)}", f'Use method="rfd". Or else: {remedy}')


def is_continuous_draw(node: Expression) -> bool:
    return node.op in DISTRIBUTIONS and not DISTRIBUTIONS[node.op].is_whole


def _refuse(what: str, remedy: str = 'Use method="rfd".') -> NoReturn:
    raise RequestError(f'method="master" cannot follow {what}. {remedy}')
