"""How the text of a table is laid out, as its first lines show: the delimiter, the header, and where the rows begin."""

import csv
import itertools
import re
from typing import NamedTuple

from gpu_rfd.tables.headings import Names, role_of
from gpu_rfd.tables.long import is_heading_of_a_long_table
from gpu_rfd.tables.spelling import Spelling, is_missing, is_number

LINES_ABOVE = 200  # among which the header is looked for
COMMENT = r'[ ]*"?(?:#(?![A-Z/0]{3})|```)'  # #N/A is no comment, but what a spreadsheet makes of a failed cell
_DELIMITERS = "\t;,|"
_UNIT = re.compile(r"1|\(.*\)|\[.*\]|(1 ?/ ?)?[^\d#<>~+-].{0,30}")
_RULE = re.compile(r"[-–—:=]*")
_MOST_HEADER_LINES = 3  # below the names, with units, replicates or a rule


class Header(NamedTuple):
    """This is a line that could name the columns."""

    known: int  # how many of its headings are among the names
    line: int  # from 0
    delimiter: str
    headings: list[str]

    @property
    def merit(self) -> float:
        """A row of a long table holds a name too, but beside numbers."""
        return self.known - any(map(is_number, self.headings)) / 2


class Layout(NamedTuple):
    """Holds what is needed to parse the rows."""

    header: Header
    headings: list[str]  # one for each field, with any units below the header in brackets
    first_row: int  # a line, from 0
    rows: list[list[str]]  # the fields of the first ones
    decimal_mark: str
    has_hashed_labels: bool  # such as #1 and #2, so that a line which starts with one is no comment


def fields_of(line: str, delimiter: str) -> list[str]:
    """Split a line. A space as the delimiter stands for any run of spaces and tabs."""
    text = line.replace("\t", " ").strip() if delimiter == " " else line.strip(" ")
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("\u200b\ufeff") for cell in cells]


def find_header(lines: list[str], names: Names) -> Header | None:
    """Return the line that has the most names. Among equals it is the last above the numbers, as titles come first."""
    # Quotation marks in a single column are there because a number holds the delimiter.
    delimiters = "," + _DELIMITERS if any(re.match(r'"[-+]?\d+,', line) for line in lines) else _DELIMITERS
    stated = "".join(found[1] for line in lines if (found := re.match(r'"?sep=([^"])', line)))  # as Excel writes it
    for choices in (stated + delimiters, " "):
        best: Header | None = None
        for number, line in enumerate(lines[:LINES_ABOVE]):
            is_a_row = best is not None and _is_a_row(line, best)
            if best and is_a_row and best.merit == best.known and len(best.headings) > 1:
                break
            top = max((_as_header(line, number, mark, names) for mark in choices), key=lambda header: header.known)
            if top.known and top.merit >= (best.merit if best else 0):
                best = top
        # Columns that are lined up by both tabs and spaces leave several numbers in a cell.
        if best and not (choices != " " and _is_lined_up(lines[best.line + 1 :], best.delimiter)):
            return best
    return None


def _as_header(line: str, number: int, delimiter: str, names: Names) -> Header:
    text = re.sub(r"^\s*[#%]+ *", "", line)  # a header may itself look like a comment, as in PyBNF's files
    headings = fields_of(text, delimiter)
    if delimiter == " ":  # where a unit in brackets is no column
        headings = re.sub(r"\n(?=\()", " ", "\n".join(headings)).split("\n")
    known = sum(
        not is_number(cell) and bool(names.meaning(cell) or is_heading_of_a_long_table(cell)) for cell in headings
    )
    return Header(known, number, delimiter, headings)


def _is_lined_up(lines: list[str], delimiter: str) -> bool:
    cells = [cell.strip() for line in lines[:5] for cell in line.split(delimiter)]
    return delimiter == "\t" and any(not is_number(c) and " " in c and all(map(is_number, c.split())) for c in cells)


def _is_a_row(line: str, header: Header) -> bool:
    """Say whether a line is a row of the table that a header begins."""
    cells = fields_of(line, header.delimiter)
    return len(cells) >= len(_trimmed(header.headings)) and any(map(is_number, cells))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def layout_below(header: Header, lines: list[str], names: Names) -> Layout:
    """Work out from the first rows which field each heading belongs to, and what else lies below the header."""
    below = {n: fields_of(line, header.delimiter) for n, line in enumerate(lines) if n > header.line and line.strip()}
    hashed = {n for n in below if re.match(COMMENT, lines[n])}
    like_rows = {n for n in hashed if _is_a_row(lines[n], header)}
    first_is_a_label = not (header.headings[0] and names.meaning(header.headings[0]))
    has_hashed_labels = first_is_a_label and len(like_rows) > len(below) - len(hashed)
    rows = {n: cells for n, cells in below.items() if n not in hashed or (has_hashed_labels and n in like_rows)}

    headings = _aligned(header, lines, rows, names)
    known = [position for position, heading in enumerate(headings) if names.meaning(heading)]
    of_header = list(itertools.takewhile(lambda n: _belongs_to_header(rows[n], known), rows))
    of_header = of_header if len(of_header) <= _MOST_HEADER_LINES else []
    for number in of_header:
        headings = _with_words(headings, rows.pop(number))
    if header.line and len(set(filter(None, headings))) < len(list(filter(None, headings))):
        headings = _with_titles(headings, fields_of(lines[header.line - 1], header.delimiter))

    cells = (row[position] for row in rows.values() for position in known if position < len(row))
    spelling = Spelling(cells, is_parted_by_commas=header.delimiter == ",")
    first_row = max([header.line, *of_header]) + 1
    return Layout(header, _trimmed(headings), first_row, list(rows.values()), spelling.decimal_mark, has_hashed_labels)


def _aligned(header: Header, lines: list[str], rows: dict[int, list[str]], names: Names) -> list[str]:
    """Return the headings, moved to stand above their fields."""
    headings, line = header.headings, lines[header.line]
    fields = max(map(len, rows.values()), default=0)
    filled = max((len(_trimmed(row)) for row in rows.values()), default=0)
    named = _trimmed(headings)
    is_too_long = fields < len(named) or (filled < len(named) and names.meaning(named[-1]))
    if line.lstrip().startswith("#") and not headings[0] and is_too_long:
        return headings[1:]  # the # marks the header, and is no column
    if header.delimiter == " " and fields < len(headings) and len(wide := re.split(r"\s\s+", line.strip())) == fields:
        return wide  # whose headings hold single spaces
    if rows and {len(row) for row in rows.values()} == {filled} == {len(headings) + 1}:
        return ["", *headings] if _are_row_names(rows, lines, header.delimiter) else headings
    return headings


def _are_row_names(rows: dict[int, list[str]], lines: list[str], delimiter: str) -> bool:
    """Say whether the rows start with names or numbers that have no heading, as R writes them."""
    firsts = [row[0] for row in rows.values()]
    if len(set(firsts)) < len(firsts):
        return False
    are_quoted = all(lines[n].startswith('"') and not lines[n].endswith('"') for n in rows)
    count_up = any(firsts == [str(start + index) for index in range(len(firsts))] for start in (0, 1))
    # Between commas, a field too many is more often half of a number.
    return are_quoted or not any(map(is_number, firsts)) or (count_up and delimiter != ",")


def _belongs_to_header(cells: list[str], known: list[int]) -> bool:
    """Say whether a row below the header is a rule such as "---", or holds words such as "min", "1/s" or "SD"."""
    words = [cell for position, cell in enumerate(cells) if position in known and not is_missing(cell) and cell != "1"]
    if all(_RULE.fullmatch(cell) for cell in cells):
        return True
    return bool(words) and all(_UNIT.fullmatch(word) and not is_number(word) for word in words)


def _with_words(headings: list[str], cells: list[str]) -> list[str]:
    """Put the words of a second header line in brackets. A merged cell above them is saved only in its first column."""
    joined, latest = [], ""
    for heading, cell in itertools.zip_longest(headings, cells, fillvalue=""):
        word = "" if _RULE.fullmatch(cell) or cell == "1" or is_missing(cell) else cell.strip("()[]")
        latest = heading or (latest if role_of(word) else "")
        joined.append(f"{latest} ({word})" if latest and word else latest or word)
    return joined


def _with_titles(headings: list[str], above: list[str]) -> list[str]:
    """Tell repeated headings apart by the line above them, if that says something of single columns."""
    if not any(above[1:]):
        return headings
    titles = [next(filter(None, reversed(above[: position + 1])), "") for position in range(len(headings))]
    pairs = zip(headings, titles, strict=True)
    return [f"{heading} ({title})" if heading and headings.count(heading) > 1 else heading for heading, title in pairs]
