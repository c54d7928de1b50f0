"""The check that XML passes before any other parser sees it."""

import re
from xml.parsers import expat

from gpu_rfd import limits
from gpu_rfd.errors import ModelError


def checked_xml(text: str) -> str:
    """Return the document, declared as UTF-8 and with its line numbers kept, if it is well formed and harmless."""
    opening = re.match(r"\s*(<\?xml\s.*?\?>)?", text, re.DOTALL)
    assert opening is not None
    text = '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * opening[0].count("\n") + text[opening.end() :]
    parser = expat.ParserCreate()
    children = [0]  # so far, of each open element

    def open_element(name: str, attributes: object) -> None:
        children[-1] += 1
        children.append(0)
        if len(children) > limits.XML_DEPTH:
            raise ModelError(f"Line {parser.CurrentLineNumber}: the XML is nested more than {limits.XML_DEPTH} deep.")

    def close_element(name: str) -> None:
        if children.pop() > limits.MATHML_OPERANDS and name.rpartition(":")[2] in ("apply", "piecewise"):
            raise ModelError(
                f"Line {parser.CurrentLineNumber}: an operator has more than {limits.MATHML_OPERANDS:,} operands. "
                "Split the formula with assignment rules."
            )

    def refuse_definitions(name: str, system: str | None, public: str | None, internal: int) -> None:
        if system or public or internal:
            raise ModelError(
                f"Line {parser.CurrentLineNumber}: a DOCTYPE can define entities or pull in other files, "
                "and SBML has no use for one. Remove it."
            )

    parser.StartElementHandler = open_element
    parser.EndElementHandler = close_element
    parser.StartDoctypeDeclHandler = refuse_definitions
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"Line {error.lineno}: the XML is malformed ({expat.ErrorString(error.code)}).") from None
    return text
