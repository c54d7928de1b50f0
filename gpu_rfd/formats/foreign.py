"""Files that people take for a model, but that must be converted or fetched again first."""

import re

from gpu_rfd.errors import ModelError
from gpu_rfd.formats.xml import checked_xml

_DOWNLOAD = 'Download the model again, by the link to the file itself (on GitHub, "Raw").'
_BY_ROOT = {
    "copasi": "a COPASI file. In COPASI, choose File > Export SBML, and load that",
    "html": f"a web page, and not SBML. {_DOWNLOAD}",
    "sedml": "SED-ML, which describes an experiment. Load the SBML file that it names, or the archive that holds both",
    "vcml": "a Virtual Cell file. In Virtual Cell, export the application as SBML, and load that",
    "model": "CellML, or another XML format that is not SBML. Convert it to SBML, for example with Antimony",
    "sbgn": "an SBGN map, which has no rate laws. Load the SBML file that it was drawn from",
}
_BY_CONTENT = {
    r"^[ \t]*begin[ \t]+(reaction[ _]rules|seed[ _]species|molecule[ _]types)\b": (
        "BNGL, which holds rules and not yet a network. Run BioNetGen on it with generate_network(), and load the "
        ".net file that it writes"
    ),
    r"\Aversion https://git-lfs": f"a Git LFS pointer, and not the model. Run `git lfs pull`. Or: {_DOWNLOAD}",
    r"\A\s*[\[{]\s*[\"{]": f"JSON, and not SBML, Antimony or a .net file. {_DOWNLOAD}",
}


def refuse_foreign(text: str) -> None:
    if text.lstrip().startswith("<"):
        head = re.sub(r"(?s)<!--.*?-->|<\?.*?\?>", "", text[:100_000])
        first = re.search(r"(?i)<(?:!doctype\s+)?(?:[\w.-]+:)?([\w.-]+)", head)
        root = first[1].lower() if first else "sbml"
        if root not in ("sbml", "head", "body", *_BY_ROOT):
            checked_xml(text)
        other = f"XML that starts with <{root}>, and not SBML. Export SBML from the program that wrote it"
        kind = "" if root == "sbml" else _BY_ROOT.get("html" if root in ("head", "body") else root, other)
    elif re.search(r"^[ \t]*begin[ \t]+reactions\b", text, re.MULTILINE):
        return
    else:
        kind = next((kind for mark, kind in _BY_CONTENT.items() if re.search(mark, text, re.MULTILINE)), "")
    if kind:
        raise ModelError(f"This is {kind.removesuffix('.')}.")
