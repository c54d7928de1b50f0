"""A table as the points of a sweep."""

import re
from typing import Any

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import ModelError, RequestError, listing, warn
from gpu_rfd.model import Model
from gpu_rfd.tables.headings import Names
from gpu_rfd.tables.long import labels_rows
from gpu_rfd.tables.reading import read_table
from gpu_rfd.tables.table import Table


def columns_of_points(given: Any, model: Model) -> dict[str, Floats]:
    """Notes and row numbers are left out. Any other column of numbers may be a misspelt name, and is refused."""
    names = Names([*model.parameters, *model.species, *model.origin.titles.values()])
    table = read_table(given, names, names.names, "points")
    positions = _positions_of(names, table)
    others = [p for p, heading in enumerate(table.headings) if heading and p not in positions.values()]
    for position in others:
        if table.holds_numbers(position) and not _numbers_the_rows(table, position):
            _refuse_unknown(table.headings[position], names, model)
    doubts = list(table.doubts)
    if ignored := [table.headings[p] for p in others if not (table.was_long and labels_rows(table.headings[p]))]:
        doubts.insert(0, f"Ignored the columns {listing(ignored)} of {table.source}.")
    if doubts and positions:
        warn(" ".join(doubts))
    values = table.numbers(list(positions.values()))
    for point, column in np.argwhere(np.isnan(values)):
        raise table.refusal(point, [*positions.values()][column], f"Give point {point} a number there, or drop it.")
    return dict(zip(positions, values.T, strict=True))


def _positions_of(names: Names, table: Table) -> dict[str, int]:
    """Return the column of each name that has one. An exact heading wins over one that is only alike."""
    found: dict[str, int] = {}
    for position, heading in sorted(enumerate(table.headings), key=lambda pair: pair[1] not in names.names):
        if not (meaning := names.meaning(heading)) or meaning.role not in ("value", "initial"):
            continue
        first = found.setdefault(meaning.name, position)
        if first != position and (heading == meaning.name or table.headings[first] != meaning.name):
            raise RequestError(f"{table.source} has the column {meaning.name!r} twice. Keep one of them.")
    return dict(sorted(found.items(), key=lambda pair: pair[1]))


def _numbers_the_rows(table: Table, position: int) -> bool:
    is_so_named = re.search(r"(?i)^(unnamed: 0|#|no\.?|nr\.?|id|index|row|point|run|sample)$", table.headings[position])
    return bool(is_so_named) and bool((np.diff(table.numbers([position])[:, 0]) > 0).all())


def _refuse_unknown(heading: str, names: Names, model: Model) -> None:
    if (meaning := names.meaning(heading)) and meaning.role == "log":
        raise RequestError(f"The column {heading!r} holds logarithms. Give the values of {meaning.name!r} themselves.")
    try:
        model.check_adjustable(heading)
    except ModelError as error:
        raise RequestError(str(error)) from None
