"""From a path, a name or a text to the reader of its format."""

import functools
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path

from gpu_rfd.errors import ModelError, RfdWarning, listing, suggestion
from gpu_rfd.examples.bundled import EXAMPLES
from gpu_rfd.formats.files import Source, read_source
from gpu_rfd.formats.foreign import refuse_foreign
from gpu_rfd.formats.reading import ReadAs, Reading, SystemSize, announced
from gpu_rfd.formats.system_size import chosen_size
from gpu_rfd.model import Model


def load(source: str | os.PathLike[str], *, system_size: SystemSize = None, read_as: ReadAs = None) -> Model:
    """Read a model from a file, or take one that comes with gpu-rfd.

    Args:
        source: The path of an SBML, Antimony or BioNetGen `.net` file, which may be gzipped or in a COMBINE archive. Or
            "birth-death", "gene-expression" or "rho-gtpase".
        system_size: For a model in concentrations or moles, the molecules in one unit of amount. "avogadro" takes that
            from the units that the model declares, and "auto" makes the larger amounts about 1,000 molecules, or more
            if the course needs that. By default, amounts are molecule counts.
        read_as: Conventions of the program that wrote the model, or a list of them. "counts" takes species as counts
            whatever their compartment's size, and "mass-action" reads k*A^2 as k*A*(A - 1).
    """
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"Give the path of a model file or the name of a bundled model, not {source!r:.100}.")
    reading = Reading.checked(system_size, read_as)
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's method raises for an unknown user)
    if source in EXAMPLES and not path.is_file():
        if reading != Reading():
            raise ModelError(f"The bundled model {source!r} is in molecule counts. Leave out system_size and read_as.")
        return EXAMPLES[str(source)]()
    if not os.path.exists(path):  # noqa: PTH110 (Path's method raises for an impossible name)
        guess = suggestion(source, EXAMPLES)
        hint = guess if guess.endswith("?") else f"Check the path, or use a bundled model: {listing(EXAMPLES)}."
        raise ModelError(f"There is no file {str(source)!r:.200}. {hint}")
    try:
        return _interpreted(functools.partial(_read, read_source(path), path.name.split(".")[0]), reading)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def from_antimony(text: str, *, system_size: SystemSize = None, read_as: ReadAs = None) -> Model:
    """Read a model from text in the Antimony language.

    Args:
        text: As in "=> X; k; X => ; g*X; X = 0; k = 10; g = 1".
        system_size: For a model in concentrations or moles, the molecules in one unit of amount. "avogadro" takes that
            from the units that the model declares, and "auto" makes the larger amounts about 1,000 molecules, or more
            if the course needs that. By default, amounts are molecule counts.
        read_as: Conventions of the program that wrote the model, or a list of them. "counts" takes species as counts
            whatever their compartment's size, and "mass-action" reads k*A^2 as k*A*(A - 1).
    """
    from gpu_rfd.formats.antimony import read_antimony

    if not isinstance(text, str):
        raise ModelError(f"Give the Antimony model as text, not {text!r:.100}. To read a file, use load().")
    reading = Reading.checked(system_size, read_as)
    source = Source(text, lambda relative: read_source(Path(relative)))
    return _interpreted(functools.partial(read_antimony, source, "model"), reading)


def _interpreted(read: Callable[[Reading], Model], reading: Reading) -> Model:
    if reading.system_size != "auto":
        return announced(_with_former(read, reading))
    with warnings.catch_warnings(action="ignore", category=RfdWarning):  # the second reading repeats them
        try:
            size = chosen_size(read(reading._replace(system_size=1)), 1)
        except ModelError:  # perhaps the amounts are too large to be counts
            size = chosen_size(read(reading._replace(system_size=1e-18)), 1e-18)
        # Checkpoints of earlier releases have the least size.
        former = size.least < size.size and _with_former(read, reading._replace(system_size=size.least))
    model = _with_former(read, reading._replace(system_size=size.size))
    if former:
        model = model.with_origin(model.origin._replace(former=_at_the_end(model.origin.former, former)))
    return announced(model.with_origin(model.origin._replace(chose_size=True)), size)


def _at_the_end(first: Model | None, last: Model) -> Model:
    """Chain two former models."""
    return first.with_origin(first.origin._replace(former=last)) if first else last


def _with_former(read: Callable[[Reading], Model], reading: Reading) -> Model:
    model = read(reading)
    if model.whole_parts or model.structural:
        with warnings.catch_warnings(action="ignore", category=RfdWarning):
            former = read(reading._replace(fixes_stoichiometry=True))
            if former.fingerprint != model.fingerprint:
                return model.with_origin(model.origin._replace(former=former))
    return model


def _read(source: Source, name: str, reading: Reading) -> Model:
    if not source.text.strip():
        raise ModelError("The file is empty. Save or download it again.")
    refuse_foreign(source.text)
    if source.text.lstrip().startswith("<"):
        from gpu_rfd.formats.sbml.reader import read_sbml

        return read_sbml(source, name, reading)
    if re.search(r"^[ \t]*begin[ \t]+(parameters|species|reactions|model)\b", source.text, re.MULTILINE):
        from gpu_rfd.formats.bionetgen import read_net

        return read_net(source, name, reading)
    from gpu_rfd.formats.antimony import read_antimony

    return read_antimony(source, name, reading)
