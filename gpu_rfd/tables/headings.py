"""From the heading of a column to the name that it stands for."""

import re
from collections.abc import Iterable

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^][]*\])$")


class Names:
    """Holds the names that a table's columns may have."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = dict.fromkeys(names)
        self._by_lower_case: dict[str, list[str]] = {}
        for name in self.names:
            self._by_lower_case.setdefault(_folded(name), []).append(name)

    def meant_by(self, heading: str) -> str | None:
        """A heading may be in another case, or end in a unit, as "Time (min)" does. An exact match comes first."""
        for spelling in (heading, _UNIT.sub("", heading)):
            if spelling in self.names:
                return spelling
            if len(alike := self._by_lower_case.get(_folded(spelling), [])) == 1:
                return alike[0]
        return None


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", name.casefold().strip())
