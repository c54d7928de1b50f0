"""SBML's reactions, and its rate rules on species, as reactions that go one way by whole molecules."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpu_rfd.errors import listing
from gpu_rfd.expressions.tree import ZERO, Expression, chances_in, names_in, uses_time
from gpu_rfd.formats.reading import Reading
from gpu_rfd.formats.sbml.bioscrape import delay_of
from gpu_rfd.formats.sbml.support import NEEDS_SIZE
from gpu_rfd.formats.sbml.symbols import Symbols, participants
from gpu_rfd.model import Reaction
from gpu_rfd.model.laws import constancy, with_falling_factorials
from gpu_rfd.model.reversible import gains_and_losses, split_hidden_reversible, split_reversible
from gpu_rfd.model.scope import Scope, at_start
from gpu_rfd.model.start import is_whole

Side = Mapping[str, float]

_NOTES = {
    "net": "The law of {} is a net rate whose subtracted term needs a product, so it is split into two directions, "
    "although the reaction is not marked as reversible.",
    "fraction": "The fractional stoichiometries of {} are rounded up or down at random, with the right mean.",
    "rule": "The rate rule for {} is made into births and deaths.",
}


class ReactionBuilder:
    def __init__(self, symbols: Symbols, scope: Scope, species: list[str], reading: Reading) -> None:
        self.symbols, self.scope, self.reading = symbols, scope, reading
        self.start = scope.initial_values([{}])
        self.varying = {*species, *map(symbols.spell, symbols.assigned)}
        self.structural: set[str] = set()  # parameters that stoichiometries are computed from
        self._noted: dict[str, list[str]] = {}

    @property
    def notes(self) -> list[str]:
        return [_NOTES[kind].format(listing(dict.fromkeys(names))) for kind, names in self._noted.items()]

    def _varies(self, resolved: Expression) -> bool:
        is_steady = self.varying.isdisjoint(names := names_in(resolved)) and self.scope.random.isdisjoint(names)
        return bool(not is_steady or uses_time(resolved) or chances_in(resolved))

    def _constant(self, stoichiometry: Expression, what: str) -> float:
        resolved = self.scope.resolve(stoichiometry, what)
        pending = names_in(resolved)
        if self._varies(resolved):
            self.symbols.refused.append(f"the variable stoichiometry of {what}")
            return 0
        while pending:
            if (name := pending.pop()) not in self.structural:
                self.structural.add(name)
                pending += names_in(self.scope.definitions[name])
        value = self._value(resolved)
        if math.isfinite(value) and abs(value - round(value)) <= 1e-9 * abs(value):
            return round(value)
        if math.isfinite(value) and self.reading.is_ode:
            return value
        kind = f"fractional stoichiometry {abs(value):g}" if math.isfinite(value) else "undefined stoichiometry"
        self.symbols.refused.append(f"the {kind} of {what}{NEEDS_SIZE * math.isfinite(value)}")
        return 0

    def _is_burst(self, stoichiometry: Expression, what: str) -> bool:
        """Say whether parameters set how many molecules are made, so that they can be varied in whole units."""
        size = self.scope.resolve(stoichiometry, what)
        if self.reading.is_ode or self.reading.fixes_stoichiometry or not names_in(size) or self._varies(size):
            return False
        if not self.symbols.conversion_factors.isdisjoint(names_in(size)):  # which only convert units
            return False
        return 0 <= (value := self._value(size)) < math.inf and bool(is_whole(value))

    def of_reaction(
        self, reaction: Any, law: Expression, stoichiometries: list[tuple[str, Expression, int]]
    ) -> Iterator[Reaction]:
        name, later = self.symbols.spell(reaction.getId()), delay_of(reaction, self.symbols)
        resolved = self.scope.resolve(law, f"reaction {name!r}")
        reactants, made = self._sides(name, stoichiometries, may_burst=True)
        consumed = [species for species, count in reactants.items() if count > self._value(made.get(species, 0))]
        split = self._split(reaction, resolved, consumed)
        if split and later:
            self.symbols.refused.append(f"the delay of reaction {name!r}, which is reversible")
        if not split and (later or any(isinstance(amount, Expression) for amount in made.values())):
            yield Reaction((reactants, made), propensity=self._as_read(law, reactants, name), name=name, **later)
            return
        reactants, products = self._sides(name, stoichiometries, may_burst=False)
        yield from self._whole(reactants, products, split[0] if split else law, name)
        if split:
            yield from self._whole(products, reactants, split[1], f"{name}.reverse")

    def _sides(
        self, name: str, stoichiometries: list[tuple[str, Expression, int]], may_burst: bool
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the reactants and the products, with a formula for the size of a burst."""
        reactants: dict[str, Any] = {}
        made: dict[str, Any] = {}
        for species, amount, sign in stoichiometries:
            what = f"{species!r} in reaction {name!r}"
            if may_burst and sign > 0 and self._is_burst(amount, what):
                side, count = made, amount
            else:
                signed = self._constant(amount * sign, what)
                side, count = reactants if signed < 0 else made, abs(signed)  # type: ignore[assignment]
            earlier = side.get(species, 0)
            side[species] = earlier + count if isinstance(earlier, Expression) else count + earlier
        return reactants, made

    def _value(self, amount: Expression | float) -> float:
        if not isinstance(amount, Expression):
            return amount
        return float(np.ravel(at_start([self.scope.resolve(amount, "a stoichiometry")], self.start))[0])

    def _as_read(self, law: Expression, reactants: Side, name: str) -> Expression:
        if not self.reading.as_mass_action:
            return law
        resolved = self.scope.resolve(law, f"reaction {name!r}")
        return with_falling_factorials(resolved, {s: int(n) for s, n in reactants.items()}, constancy(self.varying))

    def _split(self, reaction: Any, law: Expression, consumed: list[str]) -> tuple[Expression, Expression] | None:
        spell = self.symbols.spell
        if reaction.getReversible():
            return split_reversible(law, consumed, [spell(r.getSpecies()) for r, _ in participants(reaction)])
        # Without a reactant there is no guard to hide a negative law, and k*(N - X) may be a birth that is limited.
        made = [spell(product.getSpecies()) for product in reaction.getListOfProducts()]
        if split := split_hidden_reversible(law, consumed, made) if consumed else None:
            self._noted.setdefault("net", []).append(spell(reaction.getId()))
        return split

    def of_rate_rule(self, name: str, rate: Expression) -> Iterator[Reaction]:
        """`rate` is in molecules."""
        self._noted.setdefault("rule", []).append(name)
        gain, loss = gains_and_losses(self.scope.resolve(rate, f"the rate rule for {name!r}"))
        for sides, law, kind in [(({}, {name: 1}), gain, "birth"), (({name: 1}, {}), loss, "death")]:
            if law is not ZERO:
                yield Reaction(sides, propensity=law, name=f"{name}.{kind}")

    def _whole(self, reactants: Side, products: Side, law: Expression, name: str) -> Iterator[Reaction]:
        """One uniform number rounds all of a firing's fractions, and each outcome is a reaction of its own."""
        law = self._as_read(law, reactants, name)
        cuts = sorted({0, 1, *(round(count % 1, 12) for side in (reactants, products) for count in side.values())})
        if len(cuts) > 2:
            self._noted.setdefault("fraction", []).append(name.removesuffix(".reverse"))
        for index, (below, above) in enumerate(itertools.pairwise(cuts), start=1):
            left, right = (
                {s: math.floor(n) + (round(n % 1, 12) >= above) for s, n in side.items()}
                for side in (reactants, products)
            )
            if len(cuts) == 2:
                yield Reaction((left, right), propensity=law, name=name)
            elif any(left.values()) or any(right.values()):
                yield Reaction((left, right), propensity=law * (above - below), name=f"{name}.{index}")
