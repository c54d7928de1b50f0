"""The rows of a table's text. pandas parses them, and only unusual lines are looked at one by one."""

import csv
import functools
import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpu_rfd import limits
from gpu_rfd.errors import RequestError
from gpu_rfd.tables.layout import COMMENT, Layout, fields_of
from gpu_rfd.tables.spelling import MISSING, is_number
from gpu_rfd.tables.table import Table

_MISSING = sorted({case(word) for word in MISSING for case in (str, str.upper, str.title)} | {"NaN"})
_COMMENT = re.compile(rf"\n{COMMENT}.*".encode())
_FIELD = re.compile(r'"[^"]*"|\S+')
_SAMPLE = 200  # lines that show where columns lie which are lined up by spaces
# Earlier parsers may get the last digit of a number wrong unless they are told not to.
_EXACTLY = {"float_precision": "round_trip"} if [*map(int, pd.__version__.split(".")[:2])] < [3, 1] else {}


class Body:
    """Holds a table's text in UTF-8, where each line that is no row is left empty, so that rows keep their numbers.

    `path` is a file with the same text, for as long as there is one. pandas reads that with several threads.
    """

    def __init__(self, text: bytes, path: Path | None, layout: Layout, source: str, row_word: str) -> None:
        self.layout, self.source, self.row_word, self.delimiter = layout, source, row_word, layout.header.delimiter
        self.width = max(len(layout.headings), *map(len, layout.rows), 0)
        self.comments: list[str] = []  # those that look like rows
        self._set_text(text, path)
        header, start = self._line(layout.header.line).lstrip("\ufeff").encode(), self._ends[layout.first_row - 1]
        has_comments = max(text.find(b"#", start), text.find(b"`", start)) >= 0 and _COMMENT.search(text, start)
        if has_comments or text.find(header, start) >= 0:
            rows = _COMMENT.sub(self._unless_a_comment, text[start:])
            again = rb"\n(\xef\xbb\xbf)?" + re.escape(header) + rb"\r?(?=\n|$)"  # as where files were joined
            self._set_text(text[:start] + re.sub(again, b"\n", rows))

    def _set_text(self, text: bytes, path: Path | None = None) -> None:
        self.text, self.path = text, path
        characters = np.frombuffer(text, np.uint8)
        if self.width * (lines := np.count_nonzero(are_ends := characters == ord("\n"))) > limits.TABLE_CELLS:
            raise RequestError(
                f"{self.source} has {lines:,} lines of up to {self.width:,} cells, and the limit is "
                f"{limits.TABLE_CELLS:,} cells. Leave out the columns that are not needed, and any empty lines."
            )
        self._ends = np.append(np.flatnonzero(are_ends), [len(text)] * (not text.endswith(b"\n"))).astype(np.intp)

    def _line(self, index: int) -> str:
        start = self._ends[index - 1] + 1 if index else 0
        return self.text[start : self._ends[index]].decode().removesuffix("\r")

    def _unless_a_comment(self, line: re.Match[bytes]) -> bytes:
        fields = fields_of(line[0].decode().strip("\r\n"), self.delimiter)
        if len(fields) >= len(self.layout.headings) and any(map(is_number, fields)):
            if self.layout.has_hashed_labels:
                return line[0]
            self.comments.append(line[0].decode().strip())
        return b"\n"

    def table(self) -> Table:
        """Parse the rows. The table has a column for each field, also for those beyond the header."""
        cells = self._numbered_cells()
        if self.delimiter == " " and self._fill_gaps(cells):
            cells = self._numbered_cells()
        lines = cells.index
        if cells[0].hasnans:  # a row of nothing but NA stays
            without_values = lines[cells.isna().all(axis=1)]
            cells = cells.drop(
                index=[n for n in without_values if not self._line(n - 1).strip(f'{self.delimiter} \t"')]
            )
        self.path = None  # which may change before a message needs its text
        as_written = functools.cache(lambda: self._parsed(dtype=object, na_filter=False).set_axis(lines))
        headings = self.layout.headings + [""] * (self.width - len(self.layout.headings))
        return Table(self.source, headings, cells, self.row_word, self.delimiter == ",", as_written)

    def _rows_text(self) -> bytes:
        return self.text[self._ends[self.layout.first_row - 1] + 1 :]

    def _parsed(self, **options: Any) -> pd.DataFrame:
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                cells = pd.read_csv(
                    self.path or io.BytesIO(self._rows_text()),
                    skiprows=self.layout.first_row if self.path else 0,
                    compression=None,
                    sep=r"\s+" if self.delimiter == " " else self.delimiter,
                    decimal=self.layout.decimal_mark if self.delimiter != "," else ".",
                    names=range(self.width),
                    skip_blank_lines=False,
                    skipinitialspace=self.delimiter != " " and b" " in self.text,
                    keep_default_na=False,
                    na_values=_MISSING,
                    **_EXACTLY,
                    **options,
                )
            if isinstance(cells.index, pd.RangeIndex):  # which it is not if the first row has too many fields
                return cells
        except pd.errors.ParserError:
            pass
        if (widest := max(fields for _, fields in self._rows_one_by_one())) <= self.width and not self.path:
            raise csv.Error("its rows cannot be told apart")
        self.width = max(self.width, widest)
        self._set_text(self.text)
        return self._parsed(**options)

    def _rows_one_by_one(self) -> list[tuple[int, int]]:
        """Return each row's last line and its number of fields. Unlike pandas, this notices a stray quotation mark."""
        text = self._rows_text().decode().replace("\t", " " if self.delimiter == " " else "\t")
        reader = csv.reader(io.StringIO(text, None), delimiter=self.delimiter, skipinitialspace=True, strict=True)
        return [(self.layout.first_row + reader.line_num, len(fields)) for fields in reader]

    def _numbered_cells(self) -> pd.DataFrame:
        """Parse the rows, and give each the number of its line. A cell in quotation marks may take several."""
        cells, lines = self._parsed(), pd.RangeIndex(self.layout.first_row + 1, len(self._ends) + 1)
        if len(cells) == len(lines):
            return cells.set_axis(lines)
        self._set_text(self.text.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
        return self._parsed().set_axis([line for line, _ in self._rows_one_by_one()])

    def _fill_gaps(self, cells: pd.DataFrame) -> bool:
        """Write out the blank cells among columns that are lined up by spaces, and say whether there were any."""
        width, first = len(self.layout.headings), self.layout.first_row
        if not cells[width - 1].hasnans:
            return False
        lines = [line.expandtabs() for line in self.text.decode().split("\n")]
        spans = ([field.span() for field in _FIELD.finditer(line)] for line in lines[first : first + _SAMPLE])
        full = np.reshape([each for each in spans if len(each) == width], (-1, width, 2))
        starts, ends = full[..., 0].min(axis=0, initial=2**31), full[..., 1].max(axis=0, initial=0)
        for number in cells.index[cells[width - 1].isna()]:
            fields = list(_FIELD.finditer(lines[number - 1]))
            if not 0 < len(fields) < width:
                continue
            below = [np.flatnonzero((starts < field.end()) & (field.start() < ends)).tolist() for field in fields]
            placed = {columns[0]: field[0] for columns, field in zip(below, fields, strict=True) if len(columns) == 1}
            if len(placed) == len(fields):
                lines[number - 1] = " ".join(placed.get(column, "NA") for column in range(width))
            elif "  " in lines[number - 1].rstrip():
                raise RequestError(
                    f"{self.source}, line {number}: a value is missing, and the spaces do not show which. Write NA in "
                    "its place."
                )
        self._set_text("\n".join(lines).encode())
        return True
