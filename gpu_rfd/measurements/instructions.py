"""The arguments that settle what a table means."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from gpu_rfd.arguments import as_mapping, name_list, one_of
from gpu_rfd.errors import RequestError
from gpu_rfd.model import Model

KINDS = ("cells", "means", "series")
UNITS = ("counts", "model")
_FILE_NAME = re.compile(r"(?i).*\.((csv|tsv|txt)(\.gz)?|xls[xm](#.+)?)")


class Instructions(NamedTuple):
    """Holds them checked. What is None is left to the table."""

    formulas: dict[str, str] | None = None  # by measured column
    kind: str | None = None
    conditions: dict[str, str] | None = None  # by column, what it sets, as a heading would say it
    table_of_conditions: Any = None
    units: str | None = None
    series: str | None = None  # the heading of the column that tells series apart

    @classmethod
    def checked(cls, observables: Any, kind: Any, conditions: Any, units: Any, series: Any = None) -> "Instructions":
        if series is not None and not isinstance(series, str):
            raise RequestError(f"series must be the heading of one column, such as 'cell', but got {series!r:.80}.")
        if series is not None and (kind := kind or "series") != "series":
            raise RequestError(f'series= tells single series apart, so it needs kind="series", but got {kind!r:.80}.')
        is_a_table = names_a_table(conditions) or hasattr(conditions, "columns")
        columns = (
            {} if is_a_table else _by_column(conditions, "conditions", "{'Dose in nM': 'dose'}", may_be_empty=True)
        )
        return cls(
            formulas=_by_column(observables, "observables", "{'spots': 'M'}"),
            kind=None if kind is None else one_of(kind, KINDS, "kind"),
            conditions=columns,
            table_of_conditions=conditions if is_a_table else None,
            units=None if units is None else one_of(units, UNITS, "units"),
            series=series,
        )


def measurable_names(model: Model, instructions: Instructions) -> list[str]:
    """Return the names that a measured column may have."""
    observed, titles = [*model.species, *model.observables], model.origin.titles
    return list(instructions.formulas or [*observed, *(titles[key] for key in observed if key in titles)])


def settable_names(model: Model) -> list[str]:
    """Return the names that the column of a condition may have."""
    return [*model.parameters, *model.species, *model.origin.titles.values()]


def names_a_table(given: object) -> bool:
    return isinstance(given, os.PathLike) or (isinstance(given, str) and bool(_FILE_NAME.fullmatch(given)))


def _by_column(given: Any, argument: str, example: str, may_be_empty: bool = False) -> dict[str, str] | None:
    """Return a text for each column. A list names columns that stand for themselves."""
    if given is None:
        return None
    given = as_mapping(given)
    if may_be_empty and isinstance(given, list | tuple | set | Mapping) and not given:
        return {}
    if not isinstance(given, Mapping):
        return {name: name for name in name_list(given, argument)}
    if not all(isinstance(text, str) for text in given.values()):
        raise RequestError(f"{argument} must map columns to texts, as in {example}, but got {given!r:.80}.")
    return {column: given[column] for column in name_list(list(given), argument)}
