"""A table whose cells have not yet been read as numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arguments import is_number as is_real
from gpu_rfd.arrays import Floats
from gpu_rfd.errors import RequestError
from gpu_rfd.tables.headings import Names
from gpu_rfd.tables.spelling import Spelling, is_missing, is_number


@dataclass
class Table:
    """A column is an array of numbers, or a list of texts and other objects."""

    source: str  # as a message names it
    headings: list[str]
    columns: list[NDArray[Any] | list[Any]]
    row_word: str  # "line" in a file, and "row" in a DataFrame
    row_labels: Sequence[object]
    is_parted_by_commas: bool = False

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.row_labels[row]}"

    def positions_of(self, names: Names) -> dict[str, int]:
        """Return the column of each name that has one. An exact heading wins over one that is only alike."""
        found: dict[str, int] = {}
        for position, heading in sorted(enumerate(self.headings), key=lambda pair: pair[1] not in names.names):
            name = names.meant_by(heading)
            if name is not None and name not in found:
                found[name] = position
            elif name is not None and (heading == name or self.headings[found[name]] != name):
                raise RequestError(f"{self.source} has the column {name!r} twice. Keep one of them.")
        return dict(sorted(found.items(), key=lambda pair: pair[1]))

    def holds_numbers(self, position: int) -> bool:
        """Say whether most of what a column holds are numbers, and not notes."""
        present = [cell for cell in self.columns[position] if not is_missing(str(cell))]
        return sum(is_number(str(cell)) for cell in present) > len(present) / 2

    def numbers(self, positions: Sequence[int]) -> Floats:
        """Return some columns as numbers (row, column). A missing value is NaN."""
        columns = [self.columns[position] for position in positions]
        texts = [
            cell.strip() for column in columns if isinstance(column, list) for cell in column if isinstance(cell, str)
        ]
        spelling, table = Spelling(texts, self.is_parted_by_commas), np.empty((len(self.row_labels), len(positions)))
        for index, (position, column) in enumerate(zip(positions, columns, strict=True)):
            if isinstance(column, list):
                column = [self._value(spelling, row, position) for row in range(len(column))]
            table[:, index] = column
        for row, index in np.argwhere(np.isinf(table)):
            raise self.refusal(row, positions[index], "Write a finite number there.")
        return table

    def _value(self, spelling: Spelling, row: int, position: int) -> float:
        cell = self.columns[position][row]
        if is_real(cell) or isinstance(cell, bool):
            return float(cell)
        if (value := spelling.value(str(cell).strip())) is not None:
            return value
        remedy = "Write a plain number there, such as 1500 or 1.5e3."
        if is_number(str(cell)):
            remedy = f"It is not clear whether its mark parts thousands or decimals. {remedy}"
        raise self.refusal(row, position, remedy)

    def refusal(self, row: int, position: int, remedy: str) -> RequestError:
        cell = self.columns[position][row]
        shown = repr(cell) if isinstance(cell, str) else "missing" if is_real(cell) and math.isnan(cell) else str(cell)
        return RequestError(f"{self.place(row)}: {self.headings[position]!r} is {shown:.80}. {remedy}")
