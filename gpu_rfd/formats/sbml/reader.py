"""SBML Levels 2 and 3 as a jump process: amounts become counts, and kinetic laws become propensities."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpu_rfd.errors import ModelError, warn
from gpu_rfd.formats.files import Source
from gpu_rfd.formats.sbml.document import read_document
from gpu_rfd.formats.sbml.support import refusal, unsupported_elements
from gpu_rfd.formats.sbml.symbols import Symbols, participants
from gpu_rfd.formats.sbml.units import Units
from gpu_rfd.formats.system_size import SystemSize
from gpu_rfd.model import Event, Model, Reaction
from gpu_rfd.model.expression import ZERO, Expression, names_in, number, uses_time
from gpu_rfd.model.reversible import split_reversible
from gpu_rfd.model.scope import Scope, at_start

Formulas = dict[str, Expression]


def read_sbml(
    source: Source,
    name: str,
    system_size: SystemSize,
    spell: Callable[[str], str] = str,
    has_defaults: bool = False,
) -> Model:
    """`has_defaults` says that the source's language lets amounts default to 0 and sizes to 1."""
    document = read_document(source)
    sbml = document.getModel()
    symbols = Symbols(sbml, Units(sbml, system_size), spell)
    symbols.refused += unsupported_elements(document)
    if not sbml.getNumSpecies():
        raise (refusal(symbols.refused) if symbols.refused else ModelError("The model has no species. Add some."))

    species, parameters, observables = _quantities(symbols)
    reactions = list(sbml.getListOfReactions())
    laws = [symbols.kinetic_law(reaction) * symbols.units.per_extent() for reaction in reactions]
    stoichiometries = [list(symbols.stoichiometries(reaction)) for reaction in reactions]
    events = [_event(symbols, event, index) for index, event in enumerate(sbml.getListOfEvents(), start=1)]
    parameters |= symbols.held

    builder = _ReactionBuilder(symbols, species, parameters, observables)
    built = [r for parts in zip(reactions, laws, stoichiometries, strict=True) for r in builder.directions(*parts)]
    if symbols.refused:
        raise refusal(symbols.refused)

    formulas = [*laws, *species.values(), *parameters.values(), *observables.values()]
    used = {
        *names_in(*formulas, *(f for event in events for f in event.formulas)),
        *map(spell, symbols.assigned),
    }
    model = Model(
        species,
        {key: value for key, value in parameters.items() if key in used or value is not number(math.nan)},
        built,
        observables=observables,
        events=events,
        fixed=[
            spell(s.getId())
            for s in sbml.getListOfSpecies()
            if (s.getBoundaryCondition() or s.getConstant()) and s.getId() not in symbols.rules
        ],
        structural=builder.structural,
        round_counts=system_size is not None,
        name=name if sbml.getId() in ("", "__main") else sbml.getName() or spell(sbml.getId()),
    )
    symbols.units.notice_moles()
    if symbols.assumed and not has_defaults:
        assumed = ", ".join(f"{key} = {value}" for key, value in symbols.assumed.items())
        warn(f"The file leaves out some values, so these are assumed: {assumed}. Set them in the file.")
    return model


def _quantities(symbols: Symbols) -> tuple[Formulas, Formulas, Formulas]:
    """The species, the parameters and the named observables."""
    species: Formulas = {}
    parameters: Formulas = {}
    observables: Formulas = {}
    for key, element in symbols.elements.items():
        name, kind = symbols.spell(key), element.getElementName()
        if key in symbols.rules:
            if key in symbols.assigned or key in symbols.initial_assignments:
                raise ModelError(f"{name!r} has a rule, and is also set elsewhere. Keep one of them.")
            observables[name] = symbols.stored(key, symbols.formula(symbols.rules[key], f"the rule for {name!r}"))
        elif kind == "species":
            species[name] = symbols.initial_value(element)
        elif kind == "reaction":
            local = symbols.local_parameters(element).items()
            parameters |= {key: number(p.getValue() if p.isSetValue() else math.nan) for key, p in local}
        elif kind == "parameter" or key in symbols.assigned:
            parameters[name] = symbols.initial_value(element)
    return species, parameters, observables


def _event(symbols: Symbols, event: Any, index: int) -> Event:
    name = symbols.spell(event.getId() or f"event{index}")

    def formula(element: Any) -> Expression | None:
        present = element is not None and element.isSetMath()
        return symbols.formula(element.getMath(), f"event {name!r}") if present else None

    trigger = event.getTrigger()
    has_options = trigger is not None and event.getLevel() > 2
    return Event(
        formula(trigger) or ZERO,
        {
            symbols.spell(assignment.getVariable()): symbols.stored(assignment.getVariable(), value)
            for assignment in event.getListOfEventAssignments()
            if (value := formula(assignment))
        },
        priority=formula(event.getPriority()),
        initial_value=trigger.getInitialValue() if has_options else True,
        persistent=trigger.getPersistent() if has_options else True,
        values_from_trigger_time=event.getUseValuesFromTriggerTime(),
        name=name,
    )


class _ReactionBuilder:
    """Makes one or two reactions, with whole stoichiometries, of each SBML reaction."""

    def __init__(self, symbols: Symbols, species: Formulas, parameters: Formulas, observables: Formulas) -> None:
        self.symbols = symbols
        self.scope = Scope(species | parameters, observables)
        self.start = self.scope.initial_values([{}])
        self.varying = {*species, *map(symbols.spell, symbols.assigned)}
        self.structural: set[str] = set()  # parameters that stoichiometries are computed from

    def whole(self, stoichiometry: Expression, what: str) -> int:
        resolved = self.scope.resolve(stoichiometry, what)
        pending = names_in(resolved)
        if uses_time(resolved) or self.varying.intersection(pending):
            self.symbols.refused.append(f"the variable stoichiometry of {what}")
            return 0
        while pending:
            if (name := pending.pop()) not in self.structural:
                self.structural.add(name)
                pending += names_in(self.scope.definitions[name])
        value = float(np.ravel(at_start([resolved], self.start))[0])
        if not math.isfinite(value) or abs(value - round(value)) > 1e-9 * abs(value):
            self.symbols.refused.append(f"the fractional stoichiometry {abs(value):g} of {what}")
            return 0
        return round(value)

    def directions(
        self, reaction: Any, law: Expression, stoichiometries: list[tuple[str, Expression]]
    ) -> Iterator[Reaction]:
        name = self.symbols.spell(reaction.getId())
        reactants: dict[str, int] = {}
        products: dict[str, int] = {}
        for species, stoichiometry in stoichiometries:
            count = self.whole(stoichiometry, f"{species!r} in reaction {name!r}")
            side = reactants if count < 0 else products
            side[species] = side.get(species, 0) + abs(count)
        split = None
        if reaction.getReversible():
            consumed = [species for species, count in reactants.items() if count > products.get(species, 0)]
            involved = [self.symbols.spell(reference.getSpecies()) for reference, _ in participants(reaction)]
            split = split_reversible(self.scope.resolve(law, f"reaction {name!r}"), consumed, involved)
        yield Reaction((reactants, products), propensity=split[0] if split else law, name=name)
        if split:
            yield Reaction((products, reactants), propensity=split[1], name=f"{name}.reverse")
