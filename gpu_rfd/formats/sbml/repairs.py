"""Faults in an SBML file that leave no doubt about its mathematics."""

import re
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

import libsbml

_DRAWINGS = re.compile(r"projects\.eml\.org/bcb/sbml/|/level3/version\d/(layout|render)/")

# Level 3 requires these attributes, and Level 2 had these defaults for them.
_DEFAULTS: dict[str, dict[str, bool | int]] = {
    "species": {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False},
    "reaction": {"reversible": True, "fast": False},
    "event": {"useValuesFromTriggerTime": True},
    "trigger": {"initialValue": True, "persistent": True},
    "unit": {"exponent": 1, "scale": 0, "multiplier": 1},
    **{kind: {"constant": True} for kind in ("compartment", "parameter", "speciesReference")},
}
_ATTRIBUTES = "|".join({name: None for defaults in _DEFAULTS.values() for name in defaults})
_MISSING = re.compile(rf"required attribute '({_ATTRIBUTES})' is missing")


def lacks_only_a_default(error: Any) -> bool:
    return _MISSING.search(error.getMessage()) is not None


def fill_in_defaults(document: Any) -> list[str]:
    """Fill in the defaults, and return what was assumed."""
    if not any(lacks_only_a_default(document.getError(index)) for index in range(document.getNumErrors())):
        return []
    assumed: dict[str, None] = {}
    for element in document.getListOfAllElements():
        kind = element.getElementName() if element.getPackageName() == "core" else ""
        for name, value in _DEFAULTS.get(kind, {}).items():
            method = name[0].upper() + name[1:]
            is_missing = not getattr(element, f"isSet{method}")()
            if is_missing and getattr(element, f"set{method}")(value) == libsbml.LIBSBML_OPERATION_SUCCESS:
                assumed[f"{name} = {str(value).lower()} for a {kind}"] = None
    return list(assumed)


def without_drawings(text: str) -> str:
    """Return the document without layout and render data, and with about the same line numbers."""
    if not _DRAWINGS.search(text):
        return text
    try:
        document = minidom.parseString(text)
    except ExpatError:
        return text
    pending = [document.documentElement]
    while element := pending and pending.pop():
        if _DRAWINGS.search(element.namespaceURI or "") and isinstance(element.parentNode, minidom.Element):
            element.parentNode.replaceChild(document.createTextNode("\n" * element.toxml().count("\n")), element)
            continue
        for attribute in list(element.attributes.values()):
            is_declaration = attribute.name.startswith("xmlns")
            if _DRAWINGS.search(attribute.value if is_declaration else attribute.namespaceURI or ""):
                element.removeAttribute(attribute.name)
        pending += [child for child in element.childNodes if isinstance(child, minidom.Element)]
    return document.toxml(encoding="UTF-8").decode().replace("?>", "?>\n", 1)
