"""The points of a sweep, from a grid or from a CSV file."""

import csv
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpu_rfd.arguments import whole_number
from gpu_rfd.arrays import Floats
from gpu_rfd.cli import values
from gpu_rfd.ensemble.memory import require_memory
from gpu_rfd.errors import ModelError, RequestError
from gpu_rfd.formats.files import read_source

_FORMS = "NAME=1,2,5 or NAME=FIRST:LAST:COUNT, with :log after that for equal ratios"


def _axis(text: str) -> Floats:
    parts = text.split(":")
    if len(parts) == 1:
        return np.array([values.number(entry, "--grid") for entry in text.split(",")])
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise RequestError(f"--grid needs {_FORMS}, but got {text!r}.")
    first, last, count = (values.number(part, "--grid") for part in parts[:3])
    require_memory(8 * whole_number(count, "The count of --grid"), "The grid", "Take fewer points.")
    if not (math.isfinite(last - first) and (not parts[3:] or first * last > 0)):
        raise RequestError(f"The ends of --grid must be finite, and for :log of one sign, but got {text!r}.")
    axis = (np.geomspace if parts[3:] else np.linspace)(first, last, int(count))
    return np.array([float(f"{value:.14g}") for value in axis])


def grid(flags: Sequence[str]) -> dict[str, Floats]:
    """All combinations. The last name changes fastest."""
    axes = {}
    for flag in flags:
        name, _, text = (part.strip() for part in flag.rpartition("="))
        if not name or name in axes:
            raise RequestError(f"--grid needs {_FORMS}, once for each name, but got {flag!r}.")
        axes[name] = _axis(text)
    require_memory(8 * len(axes) * math.prod(map(len, axes.values())), "The grid", "Take fewer points.")
    return {name: mesh.ravel() for name, mesh in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)}


def _rows(text: str) -> tuple[str, list[tuple[int, list[str]]]]:
    """The delimiter, and each row that says something, with its line."""
    # Only above the header is # a comment. Below it, #N/A is what a spreadsheet makes of a failed cell.
    notes = re.match(r'(?:[ "]*#.*\n|\s*\n)*', text)
    lines = ([""] * notes[0].count("\n") + text[notes.end() :].split("\n")) if notes else []
    header = next((line for line in lines if line.strip()), "")
    if stated := re.match(r'"?sep=(.)', header):
        lines[lines.index(header)] = ""
    unquoted = re.sub(r'"[^"]*"|\([^)]*\)', "x", header).strip(" ")
    delimiter = stated[1] if stated else next((mark for mark in "\t;,| " if mark in unquoted), "\t")
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    return delimiter, [(line, row) for line, row in rows if any(row)]


def _number(cell: str, has_decimal_comma: bool) -> float:
    plain = cell.replace("−", "-").lstrip("'")
    if not re.fullmatch(r"[-+]?[0-9]*[.,]?[0-9]*([eE][-+]?[0-9]+)?", plain):
        raise ValueError
    return float(plain.replace(",", ".") if has_decimal_comma else plain)


def table(path: Path) -> dict[str, Floats]:
    """A header of names, and a row for each point. A first column without a name is an index, as pandas and R write."""
    try:
        delimiter, rows = _rows(read_source(path).text)
    except (ModelError, csv.Error) as error:
        problem = str(error) if "Cannot read" in str(error) else f"{path} is not a CSV file. Save it as one."
        raise RequestError(problem) from None
    if len(rows) < 2:
        raise RequestError(f"{path} needs a header of names, and then a row of numbers for each point.")
    (_, names), *points = rows
    # 1,500 could be either of two numbers, unless some other cell shows what the comma is.
    commas = [cell for _, row in points for cell in row if "," in cell]
    has_decimal_comma = any(not re.fullmatch(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+", cell) for cell in commas)
    has_decimal_comma &= not any("." in cell for _, row in points for cell in row[not names[0] :])
    columns: dict[str, list[float]] = {name: [] for name in names if name}
    if len(columns) < sum(map(bool, names)):
        raise RequestError(f"{path} has the column {max(columns, key=names.count)!r} twice. Keep one of them.")
    for line, row in points:
        cells = [*row, *[""] * (len(names) - len(row))]
        if any(cell for position, cell in enumerate(cells) if position and not "".join(names[position : position + 1])):
            raise RequestError(
                f"{path}, line {line}: there is a value without a name above it. The first line must name every "
                f"column{', and a number must not hold a comma' * (delimiter == ',')}."
            )
        for name, cell in zip(names, cells, strict=False):
            try:
                columns[name].append(_number(cell, has_decimal_comma)) if name else None
            except ValueError:
                raise RequestError(
                    f"{path}, line {line}: {name!r} is {cell!r}. Write a plain number there, such as 1500 or 1.5e3."
                ) from None
    return {name: np.array(column) for name, column in columns.items()}
