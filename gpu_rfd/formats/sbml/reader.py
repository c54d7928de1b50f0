"""SBML Levels 2 and 3 as a jump process: amounts become counts, and kinetic laws become propensities."""

import math
from collections.abc import Callable
from typing import Any

from gpu_rfd.errors import ModelError, warn
from gpu_rfd.expressions.tree import ZERO, Expression, names_in, number
from gpu_rfd.formats.files import Source
from gpu_rfd.formats.reading import Reading
from gpu_rfd.formats.sbml.bioscrape import BioscrapeLaws, notes_on_delays
from gpu_rfd.formats.sbml.clocks import Clocks
from gpu_rfd.formats.sbml.document import read_document
from gpu_rfd.formats.sbml.rate_rules import RateRules
from gpu_rfd.formats.sbml.reactions import ReactionBuilder
from gpu_rfd.formats.sbml.support import refusal, unsupported_elements
from gpu_rfd.formats.sbml.symbols import Symbols
from gpu_rfd.formats.sbml.units import Units
from gpu_rfd.model import Event, Model
from gpu_rfd.model.frozen import FrozenMapping
from gpu_rfd.model.origin import Origin
from gpu_rfd.model.scope import Scope

Formulas = dict[str, Expression]


def read_sbml(
    source: Source, name: str, reading: Reading, spell: Callable[[str], str] = str, has_defaults: bool = False
) -> Model:
    """`has_defaults` says that the source's language lets amounts default to 0 and sizes to 1."""
    document, assumed = read_document(source)
    sbml = document.getModel()
    names_its_sizes = "Created by libAntimony" in source.text[:1000] and not reading.fixes_stoichiometry
    symbols = Symbols(sbml, Units(sbml, reading), spell, names_its_sizes)
    symbols.refused += unsupported_elements(document, source.text)
    if not (sbml.getNumSpecies() or symbols.rate_rules):
        raise (refusal(symbols.refused) if symbols.refused else ModelError("The model has no species. Add some."))

    species, parameters, observables = _quantities(symbols)
    reactions = list(sbml.getListOfReactions())
    annotated = BioscrapeLaws(symbols)
    laws = [annotated.law_of(reaction) * symbols.units.per_extent() for reaction in reactions]
    stoichiometries = [list(symbols.stoichiometries(reaction)) for reaction in reactions]
    events = [_event(symbols, event, index) for index, event in enumerate(sbml.getListOfEvents(), start=1)]
    rates = {key: symbols.formula(rate, f"the rate rule for {key!r}") for key, rate in symbols.rate_rules.items()}
    rates = {key: symbols.stored(key, rate) for key, rate in rates.items() if rate is not ZERO}
    parameters |= symbols.held

    builder = ReactionBuilder(symbols, Scope(species | parameters, observables), list(species), reading)
    built = [r for parts in zip(reactions, laws, stoichiometries, strict=True) for r in builder.of_reaction(*parts)]
    fixed = [
        spell(s.getId())
        for s in sbml.getListOfSpecies()
        if (s.getBoundaryCondition() or s.getConstant()) and s.getId() not in (*symbols.rules, *rates)
    ]
    formulas = [*laws, *rates.values(), *species.values(), *parameters.values(), *observables.values()]
    formulas += [formula for reaction in built for formula in reaction.effects]
    used = {*names_in(*formulas, *(f for event in events for f in event.formulas)), *map(spell, symbols.assigned)}
    clocks = Clocks(parameters, observables, events)
    rules = RateRules(symbols, builder, clocks, species)
    rules.read(rates, moving=species.keys() - fixed)
    if symbols.refused:
        raise refusal(symbols.refused)

    is_disguised = symbols.units.notice_disguised_counts()
    parameters = {k: v for k, v in parameters.items() if k in used or k in clocks.titles or v is not number(math.nan)}
    titles = {key: title for key, title in symbols.titles().items() if key in species | parameters | observables}
    assumed += [] if has_defaults else [f"{key} = {value}" for key, value in symbols.assumed.items()]
    model = Model(
        species,
        parameters,
        built + rules.reactions,
        observables=observables,
        events=events,
        rate_rules=rules.continuous,
        fixed=fixed,
        structural=builder.structural,
        round_counts=reading.is_ode,
        name=name if sbml.getId() in ("", "__main") else sbml.getName() or spell(sbml.getId()),
        origin=Origin(
            reading.is_ode,
            FrozenMapping(titles | clocks.titles),
            frozenset(clocks.internal),
            (*symbols.notes, *annotated.notes, *notes_on_delays(built, events), *builder.notes),
            functions=FrozenMapping({spell(key): function for key, function in symbols.math.own_functions().items()}),
            system_size=reading.size_as_number,
            molecules_per_unit=FrozenMapping(symbols.molecules_per_unit()),
            clocks=FrozenMapping(clocks.rates),
        ),
    )
    if not is_disguised:
        symbols.units.notice_moles()
    if assumed:
        warn(f"The file leaves out some values, so these are assumed: {', '.join(assumed)}. Set them in the file.")
    return model


def _quantities(symbols: Symbols) -> tuple[Formulas, Formulas, Formulas]:
    """Return the species, the parameters and the named observables."""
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
        elif kind == "parameter" or symbols.has_a_name(key):
            parameters[name] = symbols.initial_value(element)
    return species, parameters, observables


def _event(symbols: Symbols, event: Any, index: int) -> Event:
    name = symbols.spell(event.getId() or f"event{index}")

    def formula(element: Any) -> Expression | None:
        present = element is not None and element.isSetMath()
        return symbols.formula(element.getMath(), f"event {name!r}") if present else None

    trigger, delay = event.getTrigger(), formula(event.getDelay())
    has_options = trigger is not None and event.getLevel() > 2
    return Event(
        formula(trigger) or ZERO,
        {
            symbols.spell(assignment.getVariable()): symbols.stored(assignment.getVariable(), value)
            for assignment in event.getListOfEventAssignments()
            if (value := formula(assignment))
        },
        delay=None if delay is ZERO else delay,
        priority=formula(event.getPriority()),
        initial_value=trigger.getInitialValue() if has_options else True,
        persistent=trigger.getPersistent() if has_options else True,
        values_from_trigger_time=event.getUseValuesFromTriggerTime(),
        name=name,
    )
