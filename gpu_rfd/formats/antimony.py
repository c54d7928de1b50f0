"""Antimony, by way of the SBML that its library writes."""

import itertools
import re
import threading
from dataclasses import dataclass, replace

from gpu_rfd import limits
from gpu_rfd.errors import ModelError
from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.formats.files import Source
from gpu_rfd.formats.reading import Reading
from gpu_rfd.formats.sbml.reader import read_sbml
from gpu_rfd.model import Model

_library_lock = threading.Lock()  # the library keeps what it has loaded in global state
_COMMENT = re.compile(r'("[^"\n]*")|//.*|#.*|(?s:/\*.*?\*/|```.*?```)')
_IMPORT = re.compile(r'\bimport\s*"([^"\n]*)"')
_MOST_IMPORTS = 100


def _escape(text: str) -> str:
    """Antimony and SBML allow only ASCII in names."""
    return re.sub(r"(?![\x00-\x7f])\w", lambda letter: f"_u{ord(letter[0]):06x}_", text).replace("\xa0", " ")


def _with_own_names(text: str) -> str:
    """The library reserves the names of distributions. A model that has its own use for one gets it escaped."""
    for name in DISTRIBUTIONS:
        uses = rf"\b{name}\b"
        if not re.search(rf"\bfunction\s+{name}\b", text):
            uses += r"(?!\s*\()"  # a call is then a draw
        text = re.sub(uses, f"_u{ord(name[0]):06x}_{name[1:]}", text)
    return text


def _unescape(name: str) -> str:
    return re.sub(r"_u(0[0-9a-f]{5})_", lambda code: chr(int(code[1], 16)), name)


def _with_imports(source: Source, imports: "itertools.count[int]") -> str:
    """Return the text without comments and with its imports written in, so that all of it passes our checks."""

    def imported(statement: re.Match[str]) -> str:
        if next(imports) > _MOST_IMPORTS:
            raise ModelError(f"There are more than {_MOST_IMPORTS} imports. Does a file import itself?")
        other = source.neighbour(statement[1])
        if other.text.lstrip().startswith("<"):
            raise ModelError(f"Importing the SBML file {statement[1]!r} is not supported. Convert it to Antimony.")
        return _with_imports(other, imports) + "\n"

    text = _COMMENT.sub(lambda comment: comment[1] or "\n" * comment[0].count("\n"), source.text)
    return _IMPORT.sub(imported, text)


@dataclass
class _Bracket:
    """Holds the lengths of chains of operators, within a bracket that is still open."""

    operators: int = 0  # in its present argument
    inner: int = 0  # the longest in a bracket within that
    earlier: int = 0  # the longest in its earlier arguments

    @property
    def longest(self) -> int:
        return max(self.earlier, self.operators + self.inner)


def _longest_chain(statement: str) -> int:
    """Return the most operators on any way into a formula.

    The arguments of a function, such as pieces, do not add up.
    """
    brackets = [_Bracket()]
    for mark in [*re.findall(r"[-+*/^!&|(),]", statement), *")" * statement.count("(")]:
        if mark == "(":
            brackets.append(_Bracket())
        elif mark not in ",)":
            brackets[-1].operators += 1
        elif mark == ")" and len(brackets) > 1:
            closed = brackets.pop()
            brackets[-1].inner = max(brackets[-1].inner, closed.longest)
        else:
            brackets[-1] = _Bracket(earlier=brackets[-1].longest)
    return brackets[0].longest


def _check_nesting(text: str) -> None:
    """The library recurses once for each bracket and each operator, and would overflow its stack."""
    carried = ""
    for line_number, line in enumerate(text.split("\n"), start=1):
        line, carried = carried + line, ""
        if line.endswith("\\") and len(line) < 10**6:  # it goes on in the next line
            carried = line
            continue
        for statement in line.split(";"):
            depth = max(itertools.accumulate(((c == "(") - (c == ")") for c in statement), initial=0))
            if _longest_chain(statement) > limits.ANTIMONY_OPERATORS:
                raise ModelError(
                    f"Line {line_number}: a statement is too long, with more than {limits.ANTIMONY_OPERATORS:,} "
                    "operators. Split it with assignment rules."
                )
            if depth > limits.EXPRESSION_DEPTH:
                raise ModelError(
                    f"Line {line_number}: a formula is nested more than {limits.EXPRESSION_DEPTH} deep. Simplify it."
                )


def read_antimony(source: Source, name: str, reading: Reading) -> Model:
    try:
        import antimony
    except ImportError as error:
        raise ModelError(
            f"Reading Antimony needs the antimony package ({error}). Install it with `pip install antimony`. Where it "
            "has no wheel, as on ARM Linux, convert the model to SBML elsewhere, or build it with gpu_rfd.Model."
        ) from None
    text = _with_own_names(_escape(_with_imports(source, itertools.count(1))))
    _check_nesting(text)
    with _library_lock:
        try:
            if antimony.loadAntimonyString(text + "\n") < 0:
                problem = _unescape(" ".join(antimony.getLastError().split()))
                raise ModelError(f"Cannot read this as Antimony. {problem.replace('model string, ', '')}")
            sbml = antimony.getSBMLString(antimony.getMainModuleName())
        finally:
            antimony.clearPreviousLoads()
    return read_sbml(replace(source, text=sbml), name, reading, spell=_unescape, has_defaults=True)
