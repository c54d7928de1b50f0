"""What each id of an SBML model means, once amounts are molecule counts."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from gpu_rfd.errors import ModelError, suggestion
from gpu_rfd.expressions.tree import (
    ONE,
    TIME,
    ZERO,
    Expression,
    apply,
    chances_in,
    names_in,
    number,
    substitute,
    symbol,
)
from gpu_rfd.formats.sbml.mathml import PRIME, MathReader, UnsupportedMathError
from gpu_rfd.formats.sbml.units import Units


def participants(reaction: Any) -> list[tuple[Any, int]]:
    return [(r, -1) for r in reaction.getListOfReactants()] + [(p, 1) for p in reaction.getListOfProducts()]


class Symbols:
    """Turns SBML's formulas into formulas in molecule counts. `spell` turns an id into its name in the model."""

    def __init__(self, sbml: Any, units: Units, spell: Callable[[str], str], names_its_sizes: bool) -> None:
        self.sbml, self.units, self.spell = sbml, units, spell
        self.math = MathReader({f.getId(): f for f in sbml.getListOfFunctionDefinitions()})
        self.refused: list[str] = []
        self.assumed: dict[str, int] = {}  # values that the file leaves out
        self.notes: list[str] = []
        self.held: dict[str, Expression] = {}  # see held_at_start

        references = [r for reaction in sbml.getListOfReactions() for r, _ in participants(reaction) if r.isSetId()]
        # Stoichiometries that are parameters. Other programs give an id to every one, whether it matters or not.
        self.named_sizes = {reference.getId() for reference in references if names_its_sizes}
        converted = [sbml, *sbml.getListOfSpecies()]
        self.conversion_factors = {spell(element.getConversionFactor()) for element in converted}
        lists = (sbml.getListOfCompartments(), sbml.getListOfSpecies(), sbml.getListOfParameters())
        self.elements = self.unique(
            [(e.getId(), e) for e in [*(e for found in lists for e in found), *sbml.getListOfReactions(), *references]],
            "the id of two elements",
        )
        rules = [rule for rule in sbml.getListOfRules() if rule.isAssignment() and rule.isSetMath()]
        self.rules = self.unique([(r.getVariable(), r.getMath()) for r in rules], "set by two rules")
        self.initial_assignments = self.unique(
            [(a.getSymbol(), a.getMath()) for a in sbml.getListOfInitialAssignments() if a.isSetMath()],
            "set by two initial assignments",
        )
        self.assigned = {a.getVariable() for e in sbml.getListOfEvents() for a in e.getListOfEventAssignments()}
        changing = [rule for rule in sbml.getListOfRules() if rule.isRate() and rule.isSetMath()]
        self.rate_rules = self.unique([(r.getVariable(), r.getMath()) for r in changing], "set by two rules")
        self.assigned |= self.rate_rules.keys()  # in either case it has an initial value, and then moves on
        for name in (*self.rules, *self.initial_assignments, *self.assigned):
            self.element(name)

    @staticmethod
    def unique(entries: list[tuple[str, Any]], problem: str) -> dict[str, Any]:
        if repeated := [name for name, count in Counter(name for name, _ in entries).items() if count > 1]:
            raise ModelError(f"{repeated[0]!r} is {problem}. Keep one of them.")
        return dict(entries)

    def element(self, name: str) -> Any:
        if name not in self.elements:
            raise ModelError(f"Unknown name {self.spell(name)!r}. {suggestion(name, self.elements)}")
        return self.elements[name]

    def formula(self, node: Any, owner: str, local: Mapping[str, Expression] | None = None) -> Expression:
        try:
            return self.math.read(node, lambda name: (local or {}).get(name) or self.meaning(name))
        except UnsupportedMathError as unsupported:
            self.refused.append(f"{unsupported} in {owner}")
            return ONE
        except ModelError as error:
            raise ModelError(str(error) if str(error).startswith("In ") else f"In {owner}: {error}") from None

    def meaning(self, name: str) -> Expression:
        """Return what an id stands for in a formula."""
        if name == "t" and name not in self.elements:  # as GillesPy2 writes it
            self._note("The name 't' is not defined, and is read as time.")
            return TIME
        if name.endswith(PRIME):
            return self._rate_of_change(name.removesuffix(PRIME))
        element, stored = self.element(name), symbol(self.spell(name))
        match element.getElementName():
            case "species":
                return stored / self.counts_per_unit(element)
            case "reaction":
                return self.kinetic_law(element)
            case "compartment" | "speciesReference" if not self.has_a_name(name):
                return self.initial_value(element)
        return stored

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _rate_of_change(self, name: str) -> Expression:
        """A count changes only in jumps, so its rate of change is taken to be the net rate of its reactions."""
        element = self.element(name)
        if name in self.rate_rules:
            return self.math.read(self.rate_rules[name], self.meaning)
        if name in self.rules:
            raise UnsupportedMathError(f"the rate of change of {name!r}, which an assignment rule sets,")
        if element.getElementName() != "species":
            return ZERO
        if not element.getHasOnlySubstanceUnits() and element.getCompartment() in (*self.rules, *self.rate_rules):
            raise UnsupportedMathError(f"the rate of change of {name!r}, whose compartment changes,")
        self._note(f"The rate of change of {self.spell(name)!r} is the net rate of its reactions.")
        flows = [
            self.kinetic_law(reaction) * amount * sign
            for reaction in self.sbml.getListOfReactions()
            for species, amount, sign in self.stoichiometries(reaction)
            if species == self.spell(name)
        ]
        return apply("add", *flows) * self.units.per_extent() / self.counts_per_unit(element)

    def has_a_name(self, key: str) -> bool:
        """Say whether the model keeps a size or a stoichiometry by its name, and not only as its value."""
        return key in self.rules or key in self.assigned or key in self.named_sizes

    def counts_per_unit(self, species: Any, concentration: bool | None = None) -> Expression:
        """Return molecules in one unit of a species' concentration or amount; by default, of what its id means."""
        compartment = self.element(species.getCompartment())
        if concentration is None:
            concentration = not species.getHasOnlySubstanceUnits()
        sized = concentration and not self.units.as_counts and compartment.getSpatialDimensionsAsDouble() != 0
        return (self.meaning(compartment.getId()) if sized else ONE) * self.units.per_amount(species)

    def molecules_per_unit(self) -> dict[str, Expression]:
        """Return that number for each species whose id does not stand for a count, by its name in the model."""
        factors = {self.spell(each.getId()): self.counts_per_unit(each) for each in self.sbml.getListOfSpecies()}
        return {name: factor for name, factor in factors.items() if factor is not ONE}

    def stored(self, name: str, value: Expression) -> Expression:
        """Return a value assigned to an id, as the model keeps it."""
        element = self.element(name)
        return value * self.counts_per_unit(element) if element.getElementName() == "species" else value

    def initial_value(self, element: Any) -> Expression:
        name, kind = element.getId(), element.getElementName()
        if name in self.initial_assignments:
            value = self.stored(name, self.formula(self.initial_assignments[name], f"the initial value of {name!r}"))
            if kind in ("species", "parameter") or name in self.assigned:
                return value
            return self.held_at_start(name, value)
        if kind == "species":
            if element.isSetInitialAmount() or element.isSetInitialConcentration():
                concentration = element.isSetInitialConcentration()
                given = element.getInitialConcentration() if concentration else element.getInitialAmount()
                return self.counts_per_unit(element, concentration) * float(given)
            self.assumed[name] = 0
            return ZERO
        if kind == "compartment":
            if not element.isSetSize():
                self.assumed[name] = 1
            return number(element.getSize() if element.isSetSize() else 1)
        if kind == "speciesReference":
            if element.isSetStoichiometryMath():
                return self.formula(element.getStoichiometryMath().getMath(), "a stoichiometry")
            if math.isnan(element.getStoichiometry()):
                self.assumed[f"stoichiometry of {element.getSpecies()}"] = 1
                return ONE
            return number(element.getStoichiometry() / element.getDenominator())
        return number(element.getValue() if element.isSetValue() else math.nan)

    def held_at_start(self, name: str, value: Expression) -> Expression:
        """A size or stoichiometry keeps its initial value, even if what it was computed from moves on."""
        [value] = substitute([value], {TIME: ZERO})
        steady = {self.spell(p.getId()) for p in self.sbml.getListOfParameters()} - {
            self.spell(name) for name in (*self.rules, *self.assigned)
        }
        if all(used in steady for used in names_in(value)) and not chances_in(value):
            return value
        self.held[self.spell(name)] = value
        return symbol(self.spell(name))

    def titles(self) -> dict[str, str]:
        """Return the names that people gave to species, parameters and compartments, by their names in the model."""
        titles = {}
        for key, element in self.elements.items():
            if element.getElementName() == "reaction":
                for name, parameter in self.local_parameters(element).items():
                    titles[name] = f"{element.getName() or key}.{parameter.getName() or parameter.getId()}"
            elif element.getName():
                titles[self.spell(key)] = element.getName()
        return {name: self.spell(title) for name, title in titles.items() if self.spell(title) != name}

    def local_parameters(self, reaction: Any) -> dict[str, Any]:
        law = reaction.getKineticLaw()
        listed = [] if law is None else [law.getParameter(i) for i in range(law.getNumParameters())]
        return {self.spell(f"{reaction.getId()}.{parameter.getId()}"): parameter for parameter in listed}

    def local_meanings(self, reaction: Any) -> dict[str, Expression]:
        meanings = {parameter.getId(): symbol(name) for name, parameter in self.local_parameters(reaction).items()}
        return meanings | {key + PRIME: ZERO for key in meanings}

    def kinetic_law(self, reaction: Any) -> Expression:
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            return ZERO  # already among the refused
        return self.formula(law.getMath(), f"reaction {reaction.getId()!r}", self.local_meanings(reaction))

    def stoichiometries(self, reaction: Any) -> Iterator[tuple[str, Expression, int]]:
        """Return each species that a firing changes, its molecules, and 1 if they are made or else -1."""
        for reference, sign in participants(reaction):
            species = self.element(reference.getSpecies())
            if species.getElementName() != "species":
                raise ModelError(f"Reaction {reaction.getId()!r} lists {species.getId()!r}, which is not a species.")
            if species.getBoundaryCondition() or species.getConstant():
                continue
            if species.getId() in self.rules or species.getId() in self.rate_rules:
                raise ModelError(f"A rule and a reaction both change {species.getId()!r}. Make it a boundary species.")
            amount = self.meaning(reference.getId()) if reference.isSetId() else self.initial_value(reference)
            if factor := species.getConversionFactor() or self.sbml.getConversionFactor():
                amount *= self.meaning(factor)
            yield self.spell(species.getId()), amount * self.units.per_amount(species) / self.units.per_extent(), sign
