"""From the heading of a column to what it says of a name, such as that it holds the standard deviations of M."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

STATISTICS = {
    "mean": r"means?|average|avg",
    "sd": r"s\.?d\.?|std?[ ._]*(dev\.?)?|standard[ ._]deviation",
    "sem": r"s\.?e\.?(m\.?)?|std[ ._]*err(or)?|standard[ ._]error",
    "n": r"n|n[ ._]?cells",
}
_ROLES = {**STATISTICS, "before": "before", "initial": "0|initial", "log": "log10|log2|log|ln"}
_REPLICATE = r"(rep(licate)?|run|trial|cell)([ ._#-]*\d+|[ ._-][a-z])|r?\d+"
_TIME_UNIT = r"m?s|sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|d|days?|weeks?|years?"
_TIME = re.compile(rf"(?i)(t|times?|time[ ._]?points?)([ ._/,-]+(in )?({_TIME_UNIT})\.?)?")
_UNIT = re.compile(
    rf"(?i){_TIME_UNIT}|[fpnuµμmck]?(m|mol|l|g)|molar|[ck]|per|of|no|number|concentration|counts?|cop(y|ies)|cases"
    r"|(molecule|molec|particle|cell|spot|transcript|individual|item|m?rna|protein)s?|people|[²³]"
)
_WORD = "|".join([*STATISTICS.values(), _ROLES["before"], _ROLES["log"]])

# Each parts a heading into a stem and a word about it. COPASI's come first, with the word that they stand for.
_AFFIXES = [
    (re.compile(pattern, re.IGNORECASE), word)
    for pattern, word in (
        (r"(?P<stem>\[.+\])_0|(?P<other>.+)\.Initial(Value|ParticleNumber)", "initial"),
        (r"\[(?P<stem>.+)\]", "concentration"),
        (r"Values\[(?P<stem>.+)\]|(?P<other>.+)\.ParticleNumber", ""),
        (r"(?P<stem>.+?)\s*(\((?P<word>[^()]*)\)|\[(?P<other_word>[^][]*)\])", ""),
        (rf"(?P<stem>.+?)[ ._-]+(?P<word>{_WORD}|{_REPLICATE})\.?", ""),
        (rf"(?P<word>{_WORD})([ ._-]+(of )?(?P<stem>.+)|\s*\((?P<other>.+)\))", ""),
        (r"(?P<stem>.*\D)(?P<word>\d+)", ""),
    )
]
_MOST_WORDS = 3  # about one name, as in "M_mean (nM) (rep 1)"
_LONGEST = 300  # characters of a heading that is taken apart. The patterns' time grows faster than its length


class Meaning(NamedTuple):
    """Holds what a heading says."""

    name: str
    role: str = "value"  # or one of the keys of `_ROLES`, or "replicate"
    word: str = ""  # that gave the role, or that tells the replicate
    remarks: tuple[str, ...] = ()  # the other words in brackets, which mostly are a unit
    in_other_case: bool = False

    @property
    def strange_remarks(self) -> list[str]:
        """Return those that are no unit of an amount, a time or a rate, and so may change what the numbers are."""
        return [remark for remark in self.remarks if not all(map(_UNIT.fullmatch, re.findall(r"[^\W\d_]+|%", remark)))]


class Names:
    """Holds the names that a table's columns may have."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = dict.fromkeys(names)
        self._by_lower_case: dict[str, list[str]] = {}
        for name in self.names:
            self._by_lower_case.setdefault(_spaced(name).casefold(), []).append(name)

    def meaning(self, heading: str) -> Meaning | None:
        """Return what a heading says, if it holds a name. The name that leaves the fewest words over comes first."""
        if heading in self.names:
            return Meaning(heading)
        splits = sorted(_splits(heading, _MOST_WORDS * (len(heading) <= _LONGEST)), key=lambda split: len(split[1]))
        for stem, words in splits:
            if name := self._name_of(stem):
                return _with_words(Meaning(name, in_other_case=_spaced(stem) != _spaced(name)), words)
        return None

    def _name_of(self, stem: str) -> str | None:
        if stem in self.names:
            return stem
        if "time" in self.names and _TIME.fullmatch(stem):
            return "time"
        alike = self._by_lower_case.get(_spaced(stem).casefold(), [])
        return alike[0] if len(alike) == 1 else None


def role_of(word: str) -> str | None:
    """Return the role that a word such as "SEM" gives a column, if it gives any."""
    roles = (*_ROLES.items(), ("replicate", _REPLICATE))
    return next((role for role, pattern in roles if re.fullmatch(pattern, word, re.IGNORECASE)), None)


def _splits(heading: str, most_words: int) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Yield each way to read a heading as a stem and some words, with the innermost word first."""
    yield heading, ()
    for pattern, implied in _AFFIXES if most_words else ():
        if found := pattern.fullmatch(heading):
            parts = found.groupdict()
            word = parts.get("word") or parts.get("other_word") or implied
            if word == "0" and not heading.endswith(")"):  # M_0 may be the first of some replicates
                word = "r0"
            for stem, words in _splits(parts["stem"] or parts["other"], most_words - 1):
                yield stem, (*words, *filter(None, map(str.strip, re.split("[,;]", word))))


def _with_words(meaning: Meaning, words: Iterable[str]) -> Meaning:
    for word in words:
        if not (role := role_of(word)):
            meaning = meaning._replace(remarks=(*meaning.remarks, word))
        elif meaning.role in ("value", "mean"):
            meaning = meaning._replace(role=role, word=word)
        elif role != "mean":  # such as the sd of a logarithm, or of one replicate, which nothing reads
            meaning = meaning._replace(role="unknown")
    return meaning


def _spaced(name: str) -> str:
    return re.sub(r"[\s_]+", "_", name.strip())
