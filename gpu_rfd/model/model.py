"""The immutable model, checked when it is built."""

import functools
import hashlib
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from gpu_rfd import limits
from gpu_rfd.errors import ModelError, listing, suggestion, warn
from gpu_rfd.model.description import page, reaction_line, value_line
from gpu_rfd.model.event import Event
from gpu_rfd.model.expression import Expression, symbol
from gpu_rfd.model.frozen import FrozenMapping
from gpu_rfd.model.laws import as_product, constancy, vanishes_below
from gpu_rfd.model.parser import Formula, as_expression
from gpu_rfd.model.printing import name_text, number_text, to_text
from gpu_rfd.model.reaction import Reaction
from gpu_rfd.model.scope import Scope, Values, at_start

T = TypeVar("T")


def _formulas(entries: Mapping[str, Formula] | None, kind: str) -> dict[str, Expression]:
    entries = {} if entries is None else entries
    if not isinstance(entries, Mapping) or not all(isinstance(name, str) and name for name in entries):
        raise ModelError(f"{kind}= must map names to values, as in {{'A': 1}}, but got {entries!r}.")
    return {name: as_expression(value, repr(name)) for name, value in entries.items()}


def _instances(items: Iterable[T], kind: type[T], argument: str) -> tuple[T, ...]:
    listed = tuple(items) if isinstance(items, Iterable) and not isinstance(items, str) else None
    if listed is None or not all(isinstance(item, kind) for item in listed):
        raise ModelError(f"{argument}= must be a list of {kind.__name__} objects, but got {items!r:.200}.")
    return listed


class Model:
    """A stochastic reaction network.

    Initial counts and parameter values are numbers, or formulas in other names, which are evaluated
    at time 0. `observables` names formulas, which rate laws and events may use too. Reactions do not
    change `fixed` species. `structural` parameters went into stoichiometries, so they cannot be
    varied. With `round_counts`, initial counts need not be whole and are rounded.
    """

    species: Mapping[str, float]
    parameters: Mapping[str, float]
    reactions: tuple[Reaction, ...]
    observables: Mapping[str, Expression]
    events: tuple[Event, ...]
    fixed: frozenset[str]
    structural: frozenset[str]
    default_observables: tuple[str, ...]
    round_counts: bool
    name: str
    scope: Scope
    _arguments: dict[str, Any]

    def __init__(
        self,
        species: Mapping[str, Formula],
        parameters: Mapping[str, Formula] | None = None,
        reactions: Iterable[Reaction] = (),
        *,
        observables: Mapping[str, Formula] | None = None,
        events: Iterable[Event] = (),
        fixed: Iterable[str] = (),
        structural: Iterable[str] = (),
        default_observables: Iterable[str] | None = None,
        round_counts: bool = False,
        name: str = "model",
    ) -> None:
        counts, constants = _formulas(species, "species"), _formulas(parameters, "parameters")
        named = _formulas(observables, "observables")
        if clashes := (counts.keys() & constants) | (counts.keys() & named) | (constants.keys() & named):
            raise ModelError(f"The name {min(clashes)!r} is given to two things. Rename one of them.")
        reported = [*counts, *named] if default_observables is None else default_observables
        arguments: dict[str, Any] = {
            "species": FrozenMapping(counts),
            "parameters": FrozenMapping(constants),
            "reactions": _instances(reactions, Reaction, "reactions"),
            "observables": FrozenMapping(named),
            "events": _instances(events, Event, "events"),
            "fixed": frozenset(_instances(fixed, str, "fixed")),
            "structural": frozenset(_instances(structural, str, "structural")),
            "default_observables": _instances(reported, str, "default_observables"),
            "round_counts": bool(round_counts),
            "name": str(name),
        }
        vars(self).update(arguments, _arguments=arguments, scope=Scope(counts | constants, named))
        self._check_names()
        self._check_whole(self.scope.initial_values([{}]))
        start = self.start_values([{}], [""])
        vars(self).update(
            species=FrozenMapping({s: (float if s in self.fixed else int)(start[s][0]) for s in counts}),
            parameters=FrozenMapping({p: float(start[p][0]) for p in constants}),
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model is immutable. Use model.replace(...) to get a changed one.")

    def replace(
        self, *, parameters: Mapping[str, Formula] | None = None, species: Mapping[str, Formula] | None = None
    ) -> "Model":
        """A new model with other parameter values or initial counts. What is defined from them follows."""
        arguments = dict(self._arguments)
        for kind, changes in (("parameters", parameters), ("species", species)):
            formulas = _formulas(changes, kind)
            for name in formulas:
                if name not in arguments[kind]:
                    raise ModelError(f"{name!r} is not among the {kind}. {suggestion(name, arguments[kind])}")
                self.check_adjustable(name)
            arguments[kind] = {**arguments[kind], **formulas}
        return Model(**arguments)

    def check_adjustable(self, name: object) -> None:
        """Raise unless this is a parameter or species that may be given another value."""
        if name not in self.parameters and name not in self.species:
            known = [*self.parameters, *self.species]
            hint = "It is computed from others, so vary those." if name in self.observables else suggestion(name, known)
            raise ModelError(f"{name!r} is not a parameter or species of the model. {hint}")
        if name in self.structural:
            raise ModelError(f"{name!r} sets a stoichiometry, so it can be changed only in the model's file.")

    def changes(self, reaction: Reaction) -> dict[str, int]:
        """The state change vector of a reaction, without its zeros."""
        net = dict(reaction.products.items())
        for name, count in reaction.reactants.items():
            net[name] = net.get(name, 0) - count
        return {name: change for name, change in net.items() if change and name not in self.fixed}

    def law(self, reaction: Reaction) -> Expression:
        """A reaction's propensity in terms of species, parameters and time, before `shortages` stop it."""
        return reaction.propensity_from(self.scope.resolve(reaction.formula, "a reaction"))

    def shortages(self, reaction: Reaction) -> dict[str, int]:
        """The molecules that a reaction needs, where its law would not stop it when they run out."""
        if reaction.rate is not None:
            return {}
        law, needs = self.law(reaction), self.changes(reaction).items()
        return {name: -n for name, n in needs if n < 0 and not vanishes_below(law, name, -n)}

    @functools.cached_property
    def counted(self) -> Collection[str]:
        """The species that are whole numbers of molecules, which is all but the fixed ones."""
        return FrozenMapping({name: None for name in self.species if name not in self.fixed})

    @functools.cached_property
    def assigned(self) -> tuple[str, ...]:
        """The names that events change."""
        return tuple(dict.fromkeys(name for event in self.events for name in event.assignments))

    def start_values(self, variants: Sequence[Mapping[str, float]], labels: Sequence[str]) -> Values:
        """The checked values at time 0 of each variant, with counts rounded. Errors quote the labels."""
        values = self.scope.initial_values(variants)

        def require(valid: Any, value: Any, subject: str, remedy: str) -> None:
            if not np.all(valid):
                first = int(np.argmin(valid))
                where = f" in the variant {labels[first]!r}" if labels[first] else ""
                shown = number_text(np.broadcast_to(value, len(labels))[first])
                is_step = labels[first].endswith(("+", "-"))
                hint = " Take a smaller step, or a one-sided difference (forward or backward)." * is_step
                raise ModelError(f"{subject} is {shown}{where}. {remedy}{hint}")

        for name in self.parameters:
            require(~np.isnan(values[name]), values[name], f"The parameter {name!r}", "Give it a value.")
        amounts = np.reshape([values[name] for name in self.species], (-1, len(variants)))
        counted = np.array([name not in self.fixed for name in self.species], dtype=bool)[:, None]
        amounts = np.where(counted & (np.floor(amounts) != amounts), np.floor(amounts + 0.5), amounts)
        values.update(zip(self.species, amounts, strict=True))
        fits = amounts < np.where(counted, limits.COUNT["double"], np.inf)
        for index in np.flatnonzero(~((amounts >= 0) & fits).all(axis=1)):
            subject = f"The initial amount of {list(self.species)[index]!r}"
            require(amounts[index] >= 0, amounts[index], subject, "It must be a number, 0 or more.")
            remedy = "Counts are exact only below 2^53 (9e15). Use a smaller system_size, or make the species fixed."
            require(fits[index], amounts[index], subject, remedy)
        for rate, value in zip(self._rates, at_start(list(self._rates), values), strict=True):
            subject = f"The rate {to_text(rate)} of reaction {self._rates[rate].label!r}"
            require((value >= 0) & np.isfinite(value), value, subject, "A rate must be finite, and 0 or more.")
        return values

    @functools.cached_property
    def _rates(self) -> dict[Expression, Reaction]:
        """The distinct mass-action constants, each with a reaction that uses it."""
        is_constant = constancy({*self.counted, *self.assigned})
        rates: dict[Expression, Reaction] = {}
        for reaction in self.reactions:
            formula = self.scope.resolve(reaction.formula, "a reaction")
            if reaction.rate is not None and is_constant(formula):
                rates.setdefault(formula, reaction)
            elif product := as_product(self.law(reaction), self.counted, is_constant):
                rates.setdefault(product.constant, reaction)
        return rates

    def _check_names(self) -> None:
        def require(names: Iterable[str], known: Mapping[str, object], problem: str) -> None:
            for name in names:
                if name not in known:
                    raise ModelError(f"{problem} {name!r}. {suggestion(name, known)}")

        require(self.fixed, self.species, "fixed= lists the unknown species")
        for name in self.default_observables:
            self.scope.resolve(symbol(name), "default_observables=")
        species = self.species.keys()
        for reaction in self.reactions:
            what = f"reaction {reaction.label!r}"
            if not (reaction.reactants.keys() <= species and reaction.products.keys() <= species):
                require(
                    (*reaction.reactants, *reaction.products),
                    self.species,
                    f"The {what} has the unknown species",
                )
            self.scope.resolve(reaction.formula, what)
        for event in self.events:
            what = f"event {event.name!r}"
            require(event.assignments, {**self.species, **self.parameters}, f"The {what} assigns to the unknown")
            for formula in event.formulas:
                self.scope.resolve(formula, what)

    def _check_whole(self, start: Values) -> None:
        if self.round_counts:
            if lost := [name for name in self.counted if 0 < start[name][0] < 0.5]:
                warn(f"The initial amounts of {listing(lost)} round to 0 molecules. Is system_size large enough?")
            return
        for name in self.counted:
            amount = float(start[name][0])
            if np.isfinite(amount) and abs(amount - round(amount)) > 1e-12 * abs(amount):
                raise ModelError(
                    f"The initial amount of {name!r} is {amount!r}, which is not a whole number of molecules. "
                    "If the model's amounts are not counts, load it with system_size= (--system-size), "
                    "the number of molecules in one substance unit. With system_size=1, amounts are just rounded."
                )

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of all that decides the model's behaviour. Checkpoints hold it, so it must not change."""
        text = functools.cache(to_text)
        kinds = ("species", "parameters", "observables")
        contents = [
            [[(name, text(value)) for name, value in self._arguments[kind].items()] for kind in kinds],
            [([*r.reactants.items()], [*r.products.items()], r.rate is None, text(r.formula)) for r in self.reactions],
            [repr(event) for event in self.events],
            sorted(self.fixed),
        ]
        return hashlib.sha256(json.dumps(contents).encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model) and self._arguments == other._arguments and self.fingerprint == other.fingerprint
        )

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return (
            f"<Model {self.name!r}: {len(self.species)} species, {len(self.parameters)} parameters, "
            f"{len(self.reactions)} reactions>"
        )

    def __str__(self) -> str:
        def values(table: Mapping[str, float]) -> list[str]:
            return [value_line(name, table[name], self.scope.definitions[name], name in self.fixed) for name in table]

        sections = {
            "Species": values(self.species),
            "Parameters": values(self.parameters),
            "Reactions": [reaction_line(r, self.law(r), self.shortages(r)) for r in self.reactions],
            "Observables": [f"{name_text(name)} = {to_text(value)}" for name, value in self.observables.items()],
            "Events": [repr(event) for event in self.events],
        }
        return page(f"Model {self.name}", sections)
