"""The immutable model, checked when it is built."""

import functools
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from gpu_rfd.arguments import as_mapping, unwrapped
from gpu_rfd.errors import ModelError, listing, suggestion, warn
from gpu_rfd.expressions import functions
from gpu_rfd.expressions.parser import Caller, Formula, as_expression
from gpu_rfd.expressions.printing import name_text, to_text
from gpu_rfd.expressions.tree import Expression, chances_in, symbol
from gpu_rfd.model import bursts, description, draws, references
from gpu_rfd.model.equation import Equation
from gpu_rfd.model.event import Event
from gpu_rfd.model.fingerprint import fingerprint_of
from gpu_rfd.model.frozen import FrozenMapping
from gpu_rfd.model.jumps import Jump, JumpMaker
from gpu_rfd.model.laws import as_product
from gpu_rfd.model.origin import Origin
from gpu_rfd.model.reaction import Reaction
from gpu_rfd.model.scope import Scope, Values
from gpu_rfd.model.start import (
    check_bursts_and_delays,
    check_draws,
    check_parameters,
    check_rates,
    check_whole,
    is_whole,
    round_and_check_amounts,
)

T = TypeVar("T")
STRUCTURAL = "it sets a stoichiometry, which can be changed only in the model's file"


def _formulas(entries: Mapping[str, Formula] | None, kind: str, call: Caller = functions.call) -> dict[str, Expression]:
    entries = {} if entries is None else as_mapping(entries)
    if not isinstance(entries, Mapping) or not all(isinstance(name, str) and name for name in entries):
        raise ModelError(f"{kind}= must map names to values, as in {{'A': 1}}, but got {entries!r}.")
    return {name: as_expression(value, repr(name), call) for name, value in entries.items()}


def _instances(items: Iterable[T], kind: type[T], argument: str) -> tuple[T, ...]:
    listed = tuple(map(unwrapped, items)) if isinstance(items, Iterable) and not isinstance(items, str) else None
    if listed is None or not all(isinstance(item, kind) for item in listed):
        raise ModelError(f"{argument}= must be a list of {kind.__name__} objects, but got {items!r:.200}.")
    return listed


class Model:
    """This is a stochastic reaction network. It cannot be changed, and `print` shows it as it will be simulated.

    Args:
        species: The initial count of each, by name. A value is a number, or a formula in other names, which is
            evaluated at time 0. It may be random, as in "poisson(20)". The attribute then shows the median.
        parameters: The value of each, by name, given in the same ways.
        reactions: A list of `Reaction` objects.
        observables: Formulas by name. They can be observed, and rate laws and events may use them.
        events: A list of `Event` objects.
        rate_rules: For each parameter or species that is a continuous variable, its rate of change.
        fixed: The species that reactions do not change.
        structural: The parameters that went into a stoichiometry, and so cannot be varied.
        default_observables: What is observed unless a question says otherwise. By default, all species, continuous
            variables and named observables.
        round_counts: Whether to round initial counts, which must otherwise be whole.
        name: For tables and results.
        origin: What a reader knows of the file that the model came from. Leave it out.
    """

    species: Mapping[str, float]
    parameters: Mapping[str, float]
    reactions: tuple[Reaction, ...]
    observables: Mapping[str, Expression]
    events: tuple[Event, ...]
    rate_rules: Mapping[str, Expression]
    fixed: frozenset[str]
    structural: frozenset[str]
    default_observables: tuple[str, ...]
    round_counts: bool
    name: str
    origin: Origin
    counted: Collection[str]  # the species that are whole numbers of molecules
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
        rate_rules: Mapping[str, Formula] | None = None,
        fixed: Iterable[str] = (),
        structural: Iterable[str] = (),
        default_observables: Iterable[str] | None = None,
        round_counts: bool = False,
        name: str = "model",
        origin: Origin | None = None,
    ) -> None:
        counts, constants = (
            draws.numbered(_formulas(*given)) for given in ((species, "species"), (parameters, "parameters"))
        )
        named, rules = _formulas(observables, "observables"), _formulas(rate_rules, "rate_rules")
        if clashes := (counts.keys() & constants) | (counts.keys() & named) | (constants.keys() & named):
            raise ModelError(f"The name {min(clashes)!r} is given to two things. Rename one of them.")
        reported = [*(counts | rules), *named] if default_observables is None else default_observables
        arguments: dict[str, Any] = {
            "species": FrozenMapping(counts),
            "parameters": FrozenMapping(constants),
            "reactions": tuple(map(draws.numbered_reaction, _instances(reactions, Reaction, "reactions"))),
            "observables": FrozenMapping(named),
            "events": tuple(map(draws.numbered_event, _instances(events, Event, "events"))),
            "rate_rules": FrozenMapping(rules),
            "fixed": frozenset(_instances(fixed, str, "fixed")),
            "structural": frozenset(_instances(structural, str, "structural")),
            "default_observables": _instances(reported, str, "default_observables"),
            "round_counts": bool(round_counts),
            "name": str(name),
            "origin": origin or Origin(),
        }
        scope = Scope(counts | constants, named, {reaction.name for reaction in arguments["reactions"]})
        vars(self).update(arguments, _arguments=arguments, scope=scope)
        references.require_known(self.fixed, counts, "fixed= lists the unknown species")
        references.check_rate_rules(rules, self.reacting | self.fixed if rules else (), self.scope)
        for label in self.default_observables:
            self.scope.resolve(symbol(label), "default_observables=")
        references.check_reactions(self.reactions, counts, self.scope)
        references.check_events(self.events, self.scope)
        amounts = self.scope.initial_values([{}])
        check_draws(amounts, self.all_draws, [""])
        vars(self).update(counted=self._counted(amounts))
        if not self.round_counts:
            check_whole(amounts, [name for name in self.counted if name not in self.scope.random])
        elif not self.origin.is_ode and (lost := self.rounded_away):  # a reader says so in its own notice
            warn(f"The initial amounts of {listing(lost)} round to 0 molecules. Is system_size large enough?")
        start = self.start_values([{}], [""])
        vars(self).update(
            species=FrozenMapping({s: (int if s in self.counted else float)(start[s][0]) for s in counts}),
            parameters=FrozenMapping({p: float(start[p][0]) for p in constants}),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_jump_maker"}

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A model is immutable. Use model.replace(...) to get a changed one.")

    def replace(
        self, *, parameters: Mapping[str, Formula] | None = None, species: Mapping[str, Formula] | None = None
    ) -> "Model":
        """Return a new model with other values. Whatever is defined from them follows.

        Args:
            parameters: New values or formulas, by name.
            species: New initial counts, in the same way.
        """
        arguments = dict(self._arguments)
        for kind, changes in (("parameters", parameters), ("species", species)):
            formulas = {self.id_of(name): value for name, value in _formulas(changes, kind, self.origin.call).items()}
            for name in formulas:
                if name not in arguments[kind]:
                    raise ModelError(f"{name!r} is not among the {kind}. {suggestion(name, arguments[kind])}")
                self.check_adjustable(name)
            arguments[kind] = {**arguments[kind], **formulas}
        if former := self.origin.former:
            try:
                former = former.replace(parameters=parameters, species=species)
            except ModelError:  # so no earlier release can have run it
                former = None
            arguments["origin"] = self.origin._replace(former=former)
        return Model(**arguments)

    def with_values(self, values: Mapping[str, float]) -> "Model":
        """Return what `replace` does, for parameters and species together."""
        species = {name: value for name, value in values.items() if name in self.species}
        return self.replace(parameters={name: values[name] for name in values if name not in species}, species=species)

    def extended(
        self, parameters: Mapping[str, Formula], events: Sequence[Event] = (), are_internal: bool = False
    ) -> "Model":
        """Return a new model with further parameters and events. Internal parameters are never varied unasked."""
        arguments: dict[str, Any] = self._arguments | {"parameters": {**self._arguments["parameters"], **parameters}}
        internal = self.origin.internal.union(parameters if are_internal else ())
        arguments |= {"events": (*events, *self.events), "origin": self.origin._replace(internal=internal, former=None)}
        return Model(**arguments)

    def with_origin(self, origin: Origin) -> "Model":
        return self.rebuilt(origin=origin)

    def rebuilt(self, **arguments: Any) -> "Model":
        """Return a new model, for which some of the arguments that made this one are replaced."""
        return Model(**self._arguments | arguments)

    def as_given(self, kind: str) -> dict[str, Expression]:
        """Return the formulas of the "species" or of the "parameters", whose attributes hold only their values."""
        return dict(self._arguments[kind])

    def id_of(self, name: T, is_observed: bool = False) -> T | str:
        """Return the id that a title stands for. An id wins over a title, unless it is of no use for the purpose."""
        if name in self.parameters or name in self.species or (is_observed and name in self.observables):
            return name
        usable = [key for key, title in self.origin.titles.items() if title == name]
        usable = [key for key in usable if is_observed or key not in self.observables]
        if len(usable) > 1:
            raise ModelError(f"{name!r} is the name of {listing(usable)}. Use the id of the one that is meant.")
        return usable[0] if usable else name

    def check_adjustable(self, name: object) -> None:
        """Raise unless this is a parameter or species that may be given another value."""
        if name not in self.parameters and name not in self.species:
            known = [*self.parameters, *self.species, *self.origin.titles.values()]
            hint = "It is computed from others, so vary those." if name in self.observables else suggestion(name, known)
            raise ModelError(f"{name!r} is not a parameter or species of the model. {hint}")
        if name in self.structural:
            raise ModelError(f"{name!r} cannot be varied: {STRUCTURAL}.")

    def changes(self, reaction: Reaction) -> dict[str, int]:
        """Return the state change vector of a reaction, without its zeros."""
        return self.changes_of(reaction.first)

    def changes_of(self, equation: Equation) -> dict[str, int]:
        """Return the state change apart from its bursts."""
        return {name: change for name, change in equation.changes.items() if change and name not in self.fixed}

    @functools.cached_property
    def reacting(self) -> frozenset[str]:
        """Return the species that reactions, bursts or completions change, and those that a completion needs."""
        names = {name for reaction in self.reactions for name in self.changes(reaction)}
        for reaction in (reaction for reaction in self.reactions if reaction.effects):
            names.update(reaction.bursts)
            if reaction.then:
                names.update(reaction.then.reactants, reaction.then.made)
        return frozenset(names - self.fixed)

    @functools.cached_property
    def burst_sizes(self) -> dict[Expression, str]:
        """Return the resolved sizes, each with the words that an error has for it."""
        return bursts.sizes_in(self.reactions, self.scope)

    @functools.cached_property
    def delays(self) -> dict[Expression, str]:
        """Return the same for the delays of reactions and of events."""
        owners = [
            (delay, f"reaction {reaction.label!r}")
            for reaction in self.reactions
            for delay in filter(None, [reaction.delay, reaction.initial_delay])
        ]
        owners += [(event.delay, f"event {event.name!r}") for event in self.events if event.delay]
        return {self.scope.resolve(delay, "a delay"): f"the delay of {owner}" for delay, owner in owners}

    @functools.cached_property
    def whole_parts(self) -> dict[Expression, str]:
        """Return the constants in the sizes of bursts that must be whole."""
        return {
            part: what
            for size, what in self.burst_sizes.items()
            for part in bursts.whole_parts(size, self.counted, self.is_constant, what)
        }

    def law(self, reaction: Reaction) -> Expression:
        """Return a reaction's propensity in terms of species, parameters and time, as it is written."""
        return reaction.propensity_from(self.scope.resolve(reaction.formula, "a reaction"))

    def jumps(self, reaction: Reaction) -> list[Jump]:
        """Return how a reaction is simulated."""
        return self._jump_maker.jumps(reaction, self.law(reaction), self.changes(reaction))

    def rate_of(self, name: str) -> Expression:
        """Return the rate rule of a continuous variable, resolved, as it is simulated."""
        rate = self.scope.resolve(self.rate_rules[name], "a rate rule")
        return self._jump_maker.defined(rate) if self.origin.is_ode else rate

    def is_constant(self, formula: Expression) -> bool:
        """Say whether a resolved formula keeps its value throughout a run."""
        return self._jump_maker.is_constant(formula)

    def may_be_negative(self, formula: Expression) -> bool:
        """Say whether a resolved formula may be negative, as far as its form tells."""
        return self._jump_maker.range_of(formula).least < 0

    @functools.cached_property
    def _jump_maker(self) -> JumpMaker:
        return JumpMaker(self.scope, self.counted, self.reactions, self.events, self.rate_rules, self.origin.is_ode)

    def _counted(self, amounts: Values) -> Collection[str]:
        """Leave out fixed and continuous species, and those that begin as no count and that no reaction changes."""
        others = self.fixed.union(self.rate_rules)
        counted = {name: float(amounts[name][0]) for name in self.species if name not in others}
        real = {name for name, amount in counted.items() if amount < 0 or not is_whole(amount)}
        real |= self._drawn_as_fractions(amounts) & counted.keys()
        if self.origin.rounds_all or (self.round_counts and not self.origin.is_ode):
            real = set()
        real -= self.reacting if real else set()
        return FrozenMapping({name: None for name in counted if name not in real})

    def _drawn_as_fractions(self, amounts: Values) -> set[str]:
        """Return the names that get a random value which need not be whole."""
        drawn = [(name, self.scope.definitions[name]) for name in self.scope.random]
        drawn += [(name, f) for event in self.events for name, f in event.assignments.items() if chances_in(f)]
        return {name for name, formula in drawn if not self.is_whole(formula, self.species, amounts)}

    def is_whole(self, formula: Expression, counts: Container[str], start: Values) -> bool:
        """Say whether a formula evidently has a whole value in every run and at every time."""

        def is_whole_name(name: str) -> bool:
            if name in counts:
                return True
            if name in self.scope.random:
                return name not in self.assigned and self.is_whole(self.scope.definitions[name], (), start)
            return name not in self.assigned and float(start[name][0]).is_integer()

        return draws.is_whole_formula(self.scope.resolve(formula, "a formula"), is_whole_name)

    @functools.cached_property
    def all_draws(self) -> list[draws.Draw]:
        """Return those of the initial values, and then those of the events, the bursts and the delays."""
        found = [draw for name, formula in self.scope.drawn.items() for draw in draws.draws_in(formula, repr(name))]
        varying = frozenset({*self.species, *self.assigned} if self.events or self.burst_sizes or self.delays else ())
        for event in self.events:
            for value in event.assignments.values():
                found += draws.draws_in(self.scope.resolve(value, "an event"), f"event {event.name!r}", varying)
        for formula, what in (self.burst_sizes | self.delays).items():
            found += draws.draws_in(formula, what, varying)
        return found

    @property
    def rounded_away(self) -> list[str]:
        """Return the species whose initial amount is not 0, but whose count is."""
        amounts = self.scope.initial_values([{}])
        return [name for name in self.counted if name not in self.scope.random and 0 < amounts[name][0] < 0.5]

    @functools.cached_property
    def assigned(self) -> tuple[str, ...]:
        """Return the names that rate rules or events change."""
        by_events = (name for event in self.events for name in event.assignments)
        return tuple(dict.fromkeys([*self.rate_rules, *by_events]))

    def start_values(self, variants: Sequence[Mapping[str, float]], labels: Sequence[str]) -> Values:
        """Return the checked values at time 0 of each variant, with counts rounded. Errors quote the labels."""
        values = self.scope.initial_values(variants)
        self.check_start(values, labels)
        return values

    def check_start(self, values: Values, labels: Sequence[str], only: Collection[str] | None = None) -> None:
        """Check the values at time 0, and round the counts. With `only`, the other names are known to be in order."""
        parameters = [name for name in self.parameters if only is None or name in only]
        species = [name for name in self.species if only is None or name in only]
        check_draws(values, self.all_draws, labels)
        check_parameters(values, parameters, labels)
        round_and_check_amounts(values, species, self.counted, labels, only or self.scope.random)
        check_rates(values, self._rates, labels)
        constants = {f: what for f, what in (self.burst_sizes | self.delays).items() if self.is_constant(f)}
        check_bursts_and_delays(values, constants, self.whole_parts, labels)

    @functools.cached_property
    def _rates(self) -> dict[Expression, Reaction]:
        """Return the distinct mass-action constants, each with a reaction that uses it."""
        is_constant = self._jump_maker.is_constant
        rates: dict[Expression, Reaction] = {}
        for reaction in self.reactions:
            formula = self.scope.resolve(reaction.formula, "a reaction")
            if reaction.rate is not None and is_constant(formula):
                rates.setdefault(formula, reaction)
            elif product := as_product(self.law(reaction), self.counted, is_constant):
                runs_backward = self.origin.is_ode and self._jump_maker.value(product.constant) < 0
                rates.setdefault(-product.constant if runs_backward else product.constant, reaction)
        return rates

    @functools.cached_property
    def fingerprint(self) -> str:
        """Return a digest of the contents, by which a checkpoint knows its model."""
        return fingerprint_of(self._arguments)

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
        return description.as_text(f"Model {self.name}", self._sections())

    def _repr_html_(self) -> str:
        return description.as_html(f"Model {self.name}", self._sections())

    def _sections(self) -> dict[str, list[description.Row]]:
        def label(name: str) -> str:
            return description.titled(name_text(name), self.origin.titles.get(name))

        def remark(name: str) -> str:
            if name in self.structural:
                return f"cannot be varied: {STRUCTURAL}"
            applies = {"fixed": name in self.fixed, "random; a typical value": name in self.scope.random}
            return ", ".join(text for text in applies if applies[text])

        def values(table: Mapping[str, float]) -> list[description.Row]:
            return [description.value_row(label(n), table[n], self.scope.definitions[n], remark(n)) for n in table]

        return {
            "Species": values(self.species),
            "Parameters": values(self.parameters),
            "Reactions": [description.jump_row(jump) for reaction in self.reactions for jump in self.jumps(reaction)],
            "Rate rules": [[f"{label(name)}'", f" = {to_text(rate)}"] for name, rate in self.rate_rules.items()],
            "Observables": [[label(name), f" = {to_text(value)}"] for name, value in self.observables.items()],
            "Events": [[repr(event)] for event in self.events],
            "Interpreted": [[note] for note in self.origin.notes],
        }
