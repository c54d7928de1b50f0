"""The parts of SBML that are refused."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from gpu_rfd.errors import ModelError
from gpu_rfd.formats.sbml.bioscrape import settings

NEEDS_SIZE = " (of an ODE model)"
# By a pattern for how an element is described, the nearest thing that works. The first that matches holds.
_REMEDIES = {
    r"ODE model\)$": 'For the parts of an ODE model, load it with system_size="auto" (--system-size auto) or a number.',
    "^the required package": "Export the model as core SBML. For rules or arrays, expand them into plain reactions.",
    "^the algebraic rule": "Solve an algebraic rule for one of its variables, and write that as an assignment rule.",
    "^the constraint": "Remove a constraint, and observe reached(not ...) of its condition to see how often it fails.",
    "^the fast reaction": "Give a fast reaction a large, finite rate, or write its equilibrium as an assignment rule.",
    "has no kinetic law$": "Give each reaction a kinetic law, which may be 0.",
    "bioscrape applies only": "Write a rule that applies once as an initial assignment, or as an event.",
    "annotation lacks": "Export the model from bioscrape again, or write the reaction with rfd.Reaction.",
    r"^delay\(\)": "Write the step that takes time as a delayed reaction or event, or as a chain of reactions.",
    "^the rate of change": "In place of such a rate of change, write the sum of the kinetic laws that make it up.",
    "^the random function": "Use a distribution of SBML's distrib package, such as normal, lognormal or gamma.",
    "^the random value": "Give the random value to a parameter, which draws it once for each run.",
    "stoichiometry of": "Use a constant stoichiometry, or for a product a burst, as in Reaction('-> n P').",
    "which is reversible$": "Write the two directions of a delayed reaction as two reactions.",
    "^event|^the rate rule": "Give the species hasOnlySubstanceUnits, so that the event or the rule sets its amount.",
    "": "Write the formula out with functions and assignment rules.",
}


def unsupported_elements(document: Any, text: str) -> Iterator[str]:
    """Return those that can be told without reading the formulas."""
    model, namespaces = document.getModel(), document.getNamespaces()
    for uri in map(namespaces.getURI, range(namespaces.getNumNamespaces())):
        is_required = document.getLevel() > 2 and not uri.endswith("/core") and document.getPackageRequired(uri)
        if is_required and not _is_known(uri, text) and _is_used(namespaces.getPrefix(uri), uri, text):
            yield f"the required package {namespaces.getPrefix(uri)!r}"
    for position, rule in enumerate(model.getListOfRules(), start=1):
        if rule.isAlgebraic():
            yield f"the algebraic rule {_label(rule, position)}"
        elif (frequency := settings(rule, "BioscrapeRule").get("rule_frequency", "repeated").lower()) != "repeated":
            yield f"the rule for {rule.getVariable()!r}, which bioscrape applies only at {frequency!r}"
    for position, constraint in enumerate(model.getListOfConstraints(), start=1):
        yield f"the constraint {_label(constraint, position)}"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"the fast reaction {reaction.getId()!r}"
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            yield f"reaction {reaction.getId()!r}, which has no kinetic law"
    changing = {rule.getVariable() for rule in model.getListOfRules()}
    changing |= {each.getVariable() for event in model.getListOfEvents() for each in event.getListOfEventAssignments()}
    for position, event in enumerate(model.getListOfEvents(), start=1):
        targets = {assignment.getVariable() for assignment in event.getListOfEventAssignments()}
        for species in filter(None, map(model.getSpecies, sorted(targets))):
            if species.getHasOnlySubstanceUnits():
                continue
            if species.getCompartment() in targets:
                yield f"event {_label(event, position)}, which sets both a concentration and its compartment's size"
            elif event.isSetDelay() and event.getUseValuesFromTriggerTime() and species.getCompartment() in changing:
                yield f"event {_label(event, position)}, whose concentration waits while its compartment changes"


def _is_known(uri: str, text: str) -> bool:
    """Drafts of `distrib` put the draw in a function's definition, whose body is then only a stand-in."""
    return "/comp/" in uri or ("/distrib/" in uri and "drawFromDistribution" not in text)


def _is_used(prefix: str, uri: str, text: str) -> bool:
    """Say whether an element, an attribute or a symbol in a formula refers to a package, beside its declaration."""
    name, prefix = re.escape(uri.rstrip("/").split("/")[-2]), re.escape(prefix)
    return bool(
        text.count(uri) > 1 or re.search(rf"<{prefix}:|\s{prefix}:(?!required\b)\w+\s*=|/symbols/{name}/", text)
    )


def _label(element: Any, position: int) -> str:
    name = element.getIdAttribute() or element.getMetaId()
    return repr(name) if name else f"number {position} (line {element.getLine()})"


def refusal(elements: Iterable[str]) -> ModelError:
    """It lists the elements, and then once for each kind what would work instead."""
    elements = list(dict.fromkeys(elements))
    remedies = [next(remedy for kind, remedy in _REMEDIES.items() if re.search(kind, each)) for each in elements]
    lines, advice = "".join(f"\n  - {element}" for element in elements), "\n".join(dict.fromkeys(remedies))
    return ModelError(f"These parts of the model cannot be simulated as a jump process:{lines}\n{advice}")
