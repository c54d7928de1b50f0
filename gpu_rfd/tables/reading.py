"""From a file or a DataFrame to a table."""

import csv
import io
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_rfd import limits
from gpu_rfd.errors import ModelError, RequestError, listing
from gpu_rfd.formats.files import read_source
from gpu_rfd.tables.headings import Names
from gpu_rfd.tables.spelling import is_missing, is_number
from gpu_rfd.tables.table import Table

_DELIMITERS = "\t;,|"
_LINES_ABOVE = 200  # among which the header is looked for
_UNIT = re.compile(r"[-–—:=]*|1|\(.*\)|\[.*\]|(1 ?/ ?)?[^\d#<>~+-].{0,30}")


def read_table(given: Any, names: Names, argument: str) -> Table:
    """Read a path, a DataFrame or a mapping of columns. In a file, the `names` show which line is the header."""
    if isinstance(given, str | os.PathLike):
        return _from_file(Path(given).expanduser(), names)
    if not hasattr(given, "items"):
        raise RequestError(f"{argument} must be a DataFrame or the path of a CSV file, but got {given!r:.80}.")
    index_names = [name for name in getattr(getattr(given, "index", None), "names", ()) if name is not None]
    if any(names.meant_by(str(name)) and name not in given for name in index_names):
        given = given.reset_index()
    headings, arrays = [str(label).strip() for label, _ in given.items()], [np.asarray(c) for _, c in given.items()]
    if not arrays or {array.shape for array in arrays} != {arrays[0].shape[:1]} or not arrays[0].ndim:
        raise RequestError(f"The columns of {argument} must be flat lists of one length, but got {given!r:.80}.")
    columns = [array if array.dtype.kind in "biuf" else list(array) for array in arrays]
    columns = [
        [str(c) if isinstance(c, str) else c for c in each] if isinstance(each, list) else each for each in columns
    ]
    return Table(argument, headings, columns, "row", list(getattr(given, "index", range(len(arrays[0])))))


class _Header(NamedTuple):
    known: int  # how many of its headings are among the names
    line: int  # from 0
    delimiter: str
    headings: list[str]


def _from_file(path: Path, names: Names) -> Table:
    lines = _text_of(path).split("\n")
    if not any(map(str.strip, lines)):
        raise RequestError(f"{path} is empty. It needs a header of names, and then rows of numbers.")
    try:
        header = _header(lines[:_LINES_ABOVE], names)
        rows = _rows_below(header, lines) if header else []
    except csv.Error as error:
        raise RequestError(
            f"{path} is not a CSV file ({error}). Look for a quotation mark that is not closed."
        ) from None
    if not header:
        raise RequestError(
            f"{path} needs a header that names its columns, such as {listing(names.names, 4)}, but it starts with "
            f"{next(filter(str.strip, lines), '')[:60]!r}."
        )
    known = [position for position, heading in enumerate(header.headings) if names.meant_by(heading)]
    while rows and _holds_units([rows[0][1][position] for position in known]):
        del rows[0]
    if not rows:
        raise RequestError(f"{path} needs a header of names, and then rows of numbers.")
    named = [position for position, heading in enumerate(header.headings) if heading]
    for line, cells in rows:
        # Columns without a name that come first hold an index, as pandas and R write it.
        if any(cell for position, cell in enumerate(cells) if position > named[0] and position not in named):
            raise RequestError(
                f"{path}, line {line}: there is a value without a name above it. The header must name every "
                f"column{', and a number must not hold a comma' * (header.delimiter == ',')}."
            )
    return Table(
        source=str(path),
        headings=[header.headings[position] for position in named],
        columns=[[cells[position] for _, cells in rows] for position in named],
        row_word="line",
        row_labels=[line for line, _ in rows],
        is_parted_by_commas=header.delimiter == ",",
    )


def _text_of(path: Path) -> str:
    refusal = RequestError(
        f"{path} is not a CSV file of up to {limits.FILE_BYTES // 2**20} MiB. Save a spreadsheet as CSV."
    )
    try:
        text = read_source(path).text
    except ModelError as error:
        raise RequestError(str(error)) if "Cannot read" in str(error) else refusal from None
    if text.lstrip().startswith("<"):  # as a workbook's parts do
        raise refusal
    return text


def _cells(row: list[str]) -> list[str]:
    return [cell.strip().strip("\u200b\ufeff") for cell in row]


def _header(lines: list[str], names: Names) -> _Header | None:
    """Return the line that has the most names.

    Among equals it is the last above the numbers, since titles come first.
    """
    # Quotation marks in a single column are there because a number holds the delimiter.
    delimiters = "," + _DELIMITERS if any(re.match(r'"[-+]?\d+,', line) for line in lines) else _DELIMITERS
    stated = "".join(found[1] for line in lines if (found := re.match(r'"?sep=([^"])', line)))  # as Excel writes it
    for choices in (stated + delimiters, " "):
        best: _Header | None = None
        for number, line in enumerate(lines):
            # A header may itself look like a comment, as in PyBNF's files.
            text = re.sub(r"^\s*[#%]+ *", "", line).replace("\t", " " if choices == " " else "\t").strip(" ")
            splits = [
                (mark, _cells(next(csv.reader([text], delimiter=mark, skipinitialspace=True)))) for mark in choices
            ]
            headers = [
                _Header(sum(bool(names.meant_by(c)) for c in cells), number, mark, cells) for mark, cells in splits
            ]
            top = max(headers, key=lambda header: header.known)
            if top.known >= (best.known if best else 1):
                best = top
            elif best and _is_numbers(line, best):
                break
        # Columns that are lined up by both tabs and spaces leave several numbers in a cell.
        if best and not (choices != " " and best.delimiter == "\t" and _is_lined_up(lines[best.line + 1 :])):
            return best._replace(headings=best.headings[: max(k + 1 for k, name in enumerate(best.headings) if name)])
    return None


def _is_lined_up(lines: list[str]) -> bool:
    cells = [cell.strip() for line in lines[:5] for cell in line.split("\t")]
    return any(not is_number(cell) and " " in cell and all(map(is_number, cell.split())) for cell in cells)


def _is_numbers(line: str, header: _Header) -> bool:
    """Say whether a line is a row of the table that a header begins."""
    cells = _cells(next(csv.reader([line], delimiter=header.delimiter, skipinitialspace=True), []))
    return len(cells) >= header.known and sum(map(is_number, cells)) >= header.known


def _rows_below(header: _Header, lines: list[str]) -> list[tuple[int, list[str]]]:
    """Return each row that says something, with the number of its line. Short ones are filled up."""
    body = lines[header.line + 1 :]
    if header.delimiter == " ":
        body = [line.replace("\t", " ").strip() for line in body]
    reader = csv.reader(io.StringIO("\n".join(body)), delimiter=header.delimiter, skipinitialspace=True, strict=True)
    rows, width = [], len(header.headings)
    for cells in map(_cells, reader):
        # #N/A is no comment, but what a spreadsheet makes of a failed cell.
        is_comment = bool(cells) and re.match(r"#(?![A-Z/0]{3})|```", cells[0])
        if any(cells) and not is_comment and cells[:width] != header.headings:
            rows.append((header.line + 1 + reader.line_num, cells + [""] * (width - len(cells))))
    return rows


def _holds_units(cells: list[str]) -> bool:
    """Say whether these cells of the row below the header are units or a rule, such as "min", "1/s" or "---"."""
    words = [cell for cell in cells if not is_missing(cell) and cell != "1"]
    if not words:
        return all(cell in ("-", "–", "—", "") for cell in cells)
    return all(_UNIT.fullmatch(cell) and not is_number(cell) for cell in words)
