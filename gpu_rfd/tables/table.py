"""A table whose cells have not yet been read as numbers."""

import datetime
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpu_rfd.arrays import Flags, Floats, Positions
from gpu_rfd.errors import RequestError
from gpu_rfd.tables.spelling import Spelling, is_missing, is_number

_DATE_OR_CLOCK = re.compile(r"\d+[-/.]\w+[-/.]\d+(\D.*)?|.*\d:\d\d.*|[a-zA-Z]{3,9}\.? \d+,? \d{4}")
_MOST_SHOWN = 4  # rows, in a remark


@dataclass(frozen=True, eq=False)
class Table:
    """Holds a column of numbers, or of texts and other objects, for each heading. One of row names has the heading "".

    The index of the `cells` is what a message calls a row.
    """

    source: str  # as a message names it
    headings: list[str]
    cells: pd.DataFrame
    row_word: str  # "line" in a text file, and otherwise "row"
    is_parted_by_commas: bool = False
    as_written: Callable[[], pd.DataFrame] | None = None  # the cells of a file as texts, which takes longer
    remarks: tuple[str, ...] = ()  # sentences on how it was read
    doubts: tuple[str, ...] = ()  # those that deserve a warning, since it could have been meant otherwise
    was_long: bool = False

    def __len__(self) -> int:
        return len(self.cells)

    def column(self, position: int) -> "pd.Series[Any]":
        return self.cells.iloc[:, position]

    def is_text(self, position: int) -> bool:
        return self.column(position).dtype.kind not in "biuf"

    def labels(self, position: int) -> tuple[Positions, list[str]]:
        """Return the place of each row's text among a column's distinct ones, and those. A missing one is empty."""
        codes, distinct = pd.factorize(self.column(position), use_na_sentinel=False)
        merged, texts = pd.factorize(np.array([_as_text(cell).removesuffix(".0") for cell in distinct], object))
        return merged[codes], list(texts)

    def rows_text(self, rows: Flags) -> str:
        """Name some rows for a message."""
        labels = [str(label) for label in self.cells.index[rows][:_MOST_SHOWN]]
        rest = f" and {rows.sum() - len(labels):,} more" * bool(rows.sum() > len(labels))
        return f"{self.row_word}{'s' * (len(labels) > 1)} {', '.join(labels)}{rest}"

    def without(self, rows: Flags, reason: str, is_doubtful: bool = False) -> "Table":
        """Pass over some rows, and say why."""
        if not rows.any():
            return self
        said = (f"Passed over {self.rows_text(rows)} of {self.source}, {reason}.",)
        doubts, remarks = (self.doubts + said, self.remarks) if is_doubtful else (self.doubts, self.remarks + said)
        return replace(self, cells=self.cells[~rows], remarks=remarks, doubts=doubts)

    def holds_numbers(self, position: int) -> bool:
        """Say whether most of what the first rows of a column hold are numbers, and not notes."""
        present = [text for text in map(_as_text, self.column(position).dropna().iloc[:1000]) if not is_missing(text)]
        return sum(map(is_number, present)) > len(present) / 2

    def numbers(self, positions: Sequence[int]) -> Floats:
        """Return some columns as numbers (row, column). A missing value is NaN."""
        return np.reshape(self.columns(positions), (len(positions), len(self))).T

    def columns(self, positions: Sequence[int]) -> list[Floats]:
        """Return the same as a list, which may share its memory with the table."""
        texts = {position: pd.factorize(self.column(position)) for position in positions if self.is_text(position)}
        if self.as_written and any(re.search("[,.]", str(cell)) for _, cells in texts.values() for cell in cells):
            # What a point or a comma means is decided for all columns at once, so the parser's numbers may be wrong.
            written = self.as_written().loc[self.cells.index]
            texts = {position: pd.factorize(written.iloc[:, position]) for position in positions}
        written_out = (_as_text(cell) for _, cells in texts.values() for cell in cells if isinstance(cell, str))
        spelling, columns = Spelling(written_out, self.is_parted_by_commas), []
        for position in positions:
            if position in texts:
                values = self._numbers_of_texts(position, spelling, *texts[position])
            else:
                values = self.column(position).astype(float).to_numpy()
            columns.append(values)
            for row in np.flatnonzero(np.isinf(values)).tolist():
                for_a_time = " For a steady state, give a late time." * ("time" in self.headings[position].lower())
                raise self.refusal(row, position, f"Write a finite number there.{for_a_time}")
        return columns

    def _numbers_of_texts(self, position: int, spelling: Spelling, codes: Positions, distinct: Any) -> Floats:
        values = [spelling.value(_as_text(cell)) for cell in distinct]
        if None in values:
            cell = distinct[values.index(None)]
            raise self.refusal(int(np.argmax(codes == values.index(None))), position, _remedy_for(cell))
        return np.array([*values, math.nan])[codes]

    def refusal(self, row: int, position: int, remedy: str) -> RequestError:
        """Return an error that names a cell, and shows it as the user wrote it."""
        label, cell = self.cells.index[row], self.column(position).iloc[row]
        if self.as_written:
            cell = _as_text(self.as_written().loc[label].iloc[position])
        shown = repr(str(cell)) if isinstance(cell, str) else "missing" if pd.isna(cell) else str(cell)
        place = f"{self.source}, {self.row_word} {label}"
        return RequestError(f"{place}: {self.headings[position]!r} is {shown:.80}. {remedy}")


def _as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip().strip("\u200b\ufeff")
    return "" if pd.isna(cell) is True else str(cell)


def _remedy_for(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        return "That is a duration. Turn it into a number in the model's unit, as by `column / pd.Timedelta('1min')`."
    if isinstance(cell, datetime.date | datetime.time) or _DATE_OR_CLOCK.fullmatch(_as_text(cell)):
        return "That is a date or a clock's reading. Give the time since the start, as a number in the model's unit."
    if is_number(_as_text(cell)):
        return (
            "It is not clear whether this table's points and commas part thousands or decimals. Save it with one "
            "decimal mark, and with none between the thousands."
        )
    return "Write a plain number there, such as 1500 or 1.5e3."
