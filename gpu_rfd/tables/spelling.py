"""Numbers as they are written in different countries and programs."""

import itertools
import math
import re
from collections.abc import Iterable

MISSING = {"", "-", "--", "–", "—", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nd", "n.d.", "null", "none"}
_TRUTHS = {"true": 1.0, "false": 0.0}
_EVIDENCE = 2000  # cells with each mark that decide a spelling. Any later one that disagrees is refused
_AS_ASCII = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_SPACES = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")  # between the thousands
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+") for mark in ".,"}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def _bare(cell: str) -> str:
    """Strip what keeps a spreadsheet from touching a cell, and the spaces between the thousands."""
    cell = cell.lstrip("'").translate(_AS_ASCII)
    if cell.startswith('="'):
        cell = cell[2:].removesuffix('"')
    return _SPACES.sub("", cell)


def _reading(cell: str, decimal_mark: str, has_thousands: bool) -> float | None:
    digits, other = _bare(cell), "." if decimal_mark == "," else ","
    is_percent = digits.endswith("%")
    whole, mark, fraction = digits.removesuffix("%").rstrip().partition(decimal_mark)
    if has_thousands and _GROUPED[other].fullmatch(whole):
        whole = whole.replace(other, "")
    if other in whole + fraction or not _PLAIN.fullmatch(plain := whole + "." * len(mark) + fraction):
        return None
    return float(plain) / (100 if is_percent else 1)


def is_number(cell: str) -> bool:
    """Say whether a cell is a number in any spelling."""
    return any(_reading(cell, mark, has_thousands=True) is not None for mark in ".,")


class Spelling:
    """This is the one way in which all of some cells are written.

    1,500 could be either of two numbers. It is read only if another cell shows what the comma is, or if commas also
    part the columns, which they do not where they mark decimals.
    """

    def __init__(self, cells: Iterable[str], is_parted_by_commas: bool) -> None:
        every = list(cells)
        marked = {cell for mark in ".," for cell in itertools.islice((c for c in every if mark in c), _EVIDENCE)}
        only_with = {
            mark: [
                cell
                for cell in marked
                if _reading(cell, mark, True) is not None and _reading(cell, other, True) is None
            ]
            for mark, other in (".,", ",.")
        }
        dotted = [cell for cell in marked if "." in cell and is_number(cell)]
        shows_thousands = any("." in cell for cell in only_with[","])
        if only_with[","] and not only_with["."] and (shows_thousands or not dotted):
            self.decimal_mark, self.has_thousands = ",", shows_thousands
        else:
            self.decimal_mark, self.has_thousands = ".", bool(only_with["."]) or is_parted_by_commas

    def value(self, cell: str) -> float | None:
        """Return a cell's number, or NaN if it is missing, or None if it is no number in this spelling."""
        if _PLAIN.fullmatch(cell) and (self.decimal_mark == "." or "." not in cell):
            return float(cell)
        if is_missing(cell):
            return math.nan
        if cell.lower() in _TRUTHS:
            return _TRUTHS[cell.lower()]
        return _reading(cell, self.decimal_mark, self.has_thousands)
