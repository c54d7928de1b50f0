"""The parts of SBML that are refused."""

from collections.abc import Iterable, Iterator
from typing import Any

from gpu_rfd.errors import ModelError


def unsupported_elements(document: Any) -> Iterator[str]:
    """Those that can be told without reading the formulas."""
    model, namespaces = document.getModel(), document.getNamespaces()
    for uri in map(namespaces.getURI, range(namespaces.getNumNamespaces())):
        if document.getLevel() > 2 and not uri.endswith("/core") and document.getPackageRequired(uri):
            yield f"the required package {namespaces.getPrefix(uri)!r}"
    for position, rule in enumerate(model.getListOfRules(), start=1):
        if rule.isRate():
            yield f"the rate rule for {rule.getVariable()!r}"
        elif rule.isAlgebraic():
            yield f"the algebraic rule {_label(rule, position)}"
    for position, constraint in enumerate(model.getListOfConstraints(), start=1):
        yield f"the constraint {_label(constraint, position)}"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"the fast reaction {reaction.getId()!r}"
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            yield f"reaction {reaction.getId()!r}, which has no kinetic law"
    for position, event in enumerate(model.getListOfEvents(), start=1):
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            yield f"the delay of event {_label(event, position)}"
        targets = {assignment.getVariable() for assignment in event.getListOfEventAssignments()}
        for species in filter(None, map(model.getSpecies, sorted(targets))):
            if species.getCompartment() in targets and not species.getHasOnlySubstanceUnits():
                yield f"event {_label(event, position)}, which sets both a concentration and its compartment's size"


def _label(element: Any, position: int) -> str:
    name = element.getIdAttribute() or element.getMetaId()
    return repr(name) if name else f"number {position} (line {element.getLine()})"


def refusal(elements: Iterable[str]) -> ModelError:
    lines = "".join(f"\n  - {element}" for element in dict.fromkeys(elements))
    return ModelError(
        f"These parts of the model cannot be simulated as a jump process, or are not supported:{lines}\n"
        "Rewrite them as reactions with whole stoichiometries, assignment rules, or events without delay."
    )
