"""From a path, a name or a text to the reader of its format."""

import os
import re
from pathlib import Path

from gpu_rfd.errors import ModelError, listing, suggestion
from gpu_rfd.examples.bundled import EXAMPLES
from gpu_rfd.formats.files import Source, read_source
from gpu_rfd.formats.system_size import SystemSize, check_system_size
from gpu_rfd.model import Model


def load(source: str | os.PathLike[str], *, system_size: SystemSize = None) -> Model:
    """Read an SBML, Antimony or BioNetGen `.net` file, told apart by content, or a bundled model by name.

    Amounts are molecule counts, unless `system_size` gives the molecules in one substance unit.
    `"avogadro"` takes that from the units that the model declares.
    """
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"Give the path of a model file or the name of a bundled model, not {source!r:.100}.")
    check_system_size(system_size)
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path's method raises for an unknown user)
    if source in EXAMPLES and not path.is_file():
        if system_size is not None:
            raise ModelError(f"The bundled model {source!r} is in molecule counts. Leave out system_size.")
        return EXAMPLES[str(source)]()
    if not os.path.exists(path):  # noqa: PTH110 (Path's method raises for an impossible name)
        guess = suggestion(source, EXAMPLES)
        hint = guess if guess.endswith("?") else f"Check the path, or use a bundled model: {listing(EXAMPLES)}."
        raise ModelError(f"There is no file {str(source)!r:.200}. {hint}")
    try:
        return _read(read_source(path), path.name.split(".")[0], system_size)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def from_antimony(text: str, *, system_size: SystemSize = None) -> Model:
    """Read a model from Antimony text. `system_size` is as in `load`."""
    from gpu_rfd.formats.antimony import read_antimony

    if not isinstance(text, str):
        raise ModelError(f"Give the Antimony model as text, not {text!r:.100}. To read a file, use load().")
    check_system_size(system_size)
    return read_antimony(Source(text, lambda relative: read_source(Path(relative))), "model", system_size)


def _read(source: Source, name: str, system_size: SystemSize) -> Model:
    if not source.text.strip():
        raise ModelError("The file is empty. Save or download it again.")
    if source.text.lstrip().startswith("<"):
        from gpu_rfd.formats.sbml.reader import read_sbml

        return read_sbml(source, name, system_size)
    if re.search(r"^[ \t]*begin[ \t]+(parameters|species|reactions|model)\b", source.text, re.MULTILINE):
        from gpu_rfd.formats.bionetgen import read_net

        return read_net(source.text, name, system_size)
    from gpu_rfd.formats.antimony import read_antimony

    return read_antimony(source, name, system_size)
