"""The check that XML passes before any other parser sees it."""

import re
from xml.parsers import expat

from gpu_rfd import limits
from gpu_rfd.errors import ModelError


def checked_xml(text: str) -> str:
    """The document, declared as UTF-8 and with its line numbers kept, if it is well formed and harmless."""
    opening = re.match(r"\s*(<\?xml\s.*?\?>)?", text, re.DOTALL)
    assert opening is not None
    text = '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * opening[0].count("\n") + text[opening.end() :]
    parser = expat.ParserCreate()
    depth = 0

    def descend(levels: int) -> None:
        nonlocal depth
        depth += levels
        if depth > limits.XML_DEPTH:
            raise ModelError(f"Line {parser.CurrentLineNumber}: the XML is nested more than {limits.XML_DEPTH} deep.")

    def refuse_definitions(name: str, system: str | None, public: str | None, internal: int) -> None:
        if system or public or internal:
            raise ModelError(
                f"Line {parser.CurrentLineNumber}: a DOCTYPE can define entities or pull in other files, "
                "and SBML has no use for one. Remove it."
            )

    parser.StartElementHandler = lambda name, attributes: descend(1)
    parser.EndElementHandler = lambda name: descend(-1)
    parser.StartDoctypeDeclHandler = refuse_definitions
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"Line {error.lineno}: the XML is malformed ({expat.ErrorString(error.code)}).") from None
    return text
