"""From SBML text to a valid, flat libSBML document."""

import itertools
import re
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import libsbml

from gpu_rfd import limits
from gpu_rfd.errors import ModelError
from gpu_rfd.formats.files import Source
from gpu_rfd.formats.sbml.repairs import fill_in_defaults, lacks_only_a_default, without_drawings
from gpu_rfd.formats.xml import checked_xml

# Faults in notes, annotations, ontology terms and the order of lists leave the mathematics as it is.
_HARMLESS = (
    *range(10401, 10405),
    *range(10701, 10720),
    *range(10801, 10806),
    *(libsbml.InvalidSBOTermSyntax, libsbml.InvalidMetaidSyntax, libsbml.IncorrectOrderInModel),
    *(libsbml.EmptyListElement, libsbml.EmptyListInReaction, libsbml.EmptyListInKineticLaw),
    libsbml.RequiredPackagePresent,  # refused later, together with whatever else is unsupported
)
_MOST_FILES = 100


def read_document(source: Source) -> tuple[Any, list[str]]:
    """Read a document, and also return the attributes that had to be filled in."""
    document = _parse(source)
    defaults = fill_in_defaults(document)
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise ModelError("This SBML Level 1 model cannot be converted. Save it as Level 2 or 3.")
    if (comp := document.getModel().getPlugin("comp")) is not None and comp.getNumSubmodels():
        if comp.getPrefix() != "comp":  # libSBML would crash
            raise ModelError(f"The comp package has the prefix {comp.getPrefix()!r}. Rename it to 'comp'.")
        with tempfile.TemporaryDirectory() as folder:
            _gather_files(document, source, Path(folder), itertools.count(1))
            _flatten(document)
    return document, defaults


def _parse(source: Source) -> Any:
    document = libsbml.readSBMLFromString(text := checked_xml(source.text))
    if document.getNumErrors() and (plain := without_drawings(text)) != text:
        document = libsbml.readSBMLFromString(plain)
    _raise_first_error(document)
    if document.getModel() is None:
        raise ModelError("The XML holds no SBML model.")
    return document


def _raise_first_error(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = error.getErrorId() in _HARMLESS or lacks_only_a_default(error)
        # Any other package is either refused by name, or leaves the mathematics as it is.
        is_aside = error.getPackage() not in ("core", "comp", "")
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not (harmless or is_aside):
            detail = " ".join(re.split(r"Reference: .*\n", error.getMessage())[-1].split())
            raise ModelError(f"Line {error.getLine()}: invalid SBML. {error.getShortMessage()}. {detail}".strip())


def _gather_files(document: Any, source: Source, folder: Path, files: "itertools.count[int]") -> int:
    """Give libSBML checked copies of the external models, so it opens nothing else. Return the instances."""
    document.setLocationURI(f"file:{(folder / 'main.xml').as_posix()}")
    comp = document.getPlugin("comp")
    if comp is None:
        return 1
    instances: dict[str, int] = {}
    for external in comp.getListOfExternalModelDefinitions():
        location = external.getSource().removeprefix("file:")
        if re.match(r"[A-Za-z][\w+.-]+:|//", location):
            raise ModelError(
                f"The external model {external.getId()!r} lies at {location!r}, and loading never uses the "
                "network. Put a copy beside this file and refer to it by a relative path."
            )
        if (index := next(files)) > _MOST_FILES:
            raise ModelError(f"There are more than {_MOST_FILES} external models. Does a file refer to itself?")
        other = source.neighbour(unquote(location))
        fill_in_defaults(inner := _parse(other))
        instances[external.getId()] = _gather_files(inner, other, folder, files)
        external.setSource(f"{index}.xml")
        (folder / f"{index}.xml").write_text(libsbml.writeSBMLToString(inner), encoding="utf-8")

    def count(model: Any, depth: int = 0) -> int:
        total = 1
        for submodel in model.getPlugin("comp").getListOfSubmodels():
            reference = submodel.getModelRef()
            if reference not in instances and (definition := comp.getModelDefinition(reference)) is not None:
                too_deep = depth > limits.EXPRESSION_DEPTH
                instances[reference] = limits.SUBMODELS if too_deep else count(definition, depth + 1)
            total += instances.get(reference, 1)
            if total > limits.SUBMODELS:
                raise ModelError(f"There are more than {limits.SUBMODELS:,} submodels. Does one contain itself?")
        return total

    return max(map(count, [document.getModel(), *comp.getListOfModelDefinitions()]))


def _flatten(document: Any) -> None:
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _raise_first_error(document)
        raise ModelError("The hierarchical model cannot be flattened. Check its submodels and replacements.")
