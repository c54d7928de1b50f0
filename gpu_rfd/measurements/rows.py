"""The rows of a table as numbers, and what is done to them on their way to `Data`."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gpu_rfd.arrays import Flags, Floats, Positions
from gpu_rfd.errors import RequestError
from gpu_rfd.measurements.roles import Roles


@dataclass(frozen=True, eq=False)
class Rows:
    """Holds the rows that measure something, with each replicate in a row of its own. A missing value is NaN."""

    times: Floats
    settings: Floats  # (row, setting)
    values: Floats  # (row, observable)
    errors: Floats | None  # the standard errors of the values, if the table has any
    sources: Positions | None = None  # of single series: each row's replicate × rows of the table + its row there

    @functools.cached_property
    def by_time(self) -> tuple[Positions, Floats]:
        """Return the place of each row's time among the distinct ones, and those in rising order."""
        return pd.factorize(self.times, sort=True)  # type: ignore[no-any-return]

    @functools.cached_property
    def by_condition(self) -> tuple[Positions, Floats]:
        """Return the same for the conditions, which are (condition, setting)."""
        places, conditions = np.zeros(len(self.times), np.intp), np.empty((1, 0))
        for column in self.settings.T:
            codes, levels = pd.factorize(column, sort=True)
            places, pairs = _numbered_pairs(places, codes, len(levels))
            conditions = np.column_stack([conditions[pairs // len(levels)], levels[pairs % len(levels)]])
        return places, conditions

    @functools.cached_property
    def by_snapshot(self) -> tuple[Positions, Positions]:
        """Return the same for the pairs of a condition and a time that have rows, as condition × times + time."""
        return _numbered_pairs(self.by_condition[0], self.by_time[0], len(self.by_time[1]))

    def typical_size(self, group_of_row: Positions) -> float:
        """Return how many values the commonest observable has in one group of rows, in the median."""
        rows = np.bincount(group_of_row)
        missing = [np.bincount(group_of_row[np.isnan(column)], minlength=len(rows)) for column in self.values.T]
        return float(np.median(rows - np.min(missing, axis=0)))

    def averaged(self) -> "Rows":
        """Return a row for each condition and time, with the means of its values and their standard errors."""
        groups = pd.DataFrame(self.values).groupby(self.by_snapshot[0])
        firsts = np.unique(self.by_snapshot[0], return_index=True)[1]
        return Rows(self.times[firsts], self.settings[firsts], groups.mean().to_numpy(), groups.sem().to_numpy())

    def with_rounded_settings(self, which: Flags, levels: int) -> "Rows":
        """Sort some settings into so many groups of equal size, and give each row the mean of its group."""
        settings = self.settings.copy()
        for column in (settings[:, index] for index in np.flatnonzero(which)):
            groups = np.searchsorted(np.quantile(column, np.arange(1, levels) / levels), column)
            column[:] = np.bincount(groups, column)[groups] / np.bincount(groups)[groups]
        return replace(self, settings=settings)


def _numbered_pairs(first: Positions, second: Positions, seconds: int) -> tuple[Positions, Positions]:
    """Return the place of each row's pair of codes among the distinct ones, and those as first × seconds + second."""
    pairs = first * seconds + second
    if pairs.max() > len(pairs):
        return pd.factorize(pairs, sort=True)  # type: ignore[no-any-return]
    are_present = np.bincount(pairs) > 0
    return pairs if are_present.all() else (np.cumsum(are_present) - 1)[pairs], np.flatnonzero(are_present)


def rows_of(roles: Roles) -> tuple[Rows, Flags]:
    """Read and check the numbers. With them comes whether each row of the table measures anything."""
    table, measured = roles.table, list(roles.measured.values())
    numbers = dict(zip(roles.used, table.columns(roles.used), strict=True))
    keys = [roles.time, *(setting.position for setting in roles.settings)]
    for label, each in roles.measured.items():
        if all(np.isnan(numbers[position]).all() for position in each.values.values()):
            raise RequestError(f"The column {label!r} of {table.source} is empty. Leave it out, or fill it in.")

    # As (observable, replicate, row). An observable with a single column has it in the first replicate.
    replicates = list(dict.fromkeys(key for each in measured for key in each.values if key)) or [""]
    values = np.full((len(measured), len(replicates), len(table)), np.nan)
    for index, each in enumerate(measured):
        for key, position in each.values.items():
            values[index, replicates.index(key) if key else 0] = numbers[position]
    has_values = ~np.isnan(values).all(axis=0)
    if is_of_series := roles.instructions.kind == "series":  # where a row without a value still ends a period
        has_values |= has_values.any(axis=1, keepdims=True) & ~np.isnan([numbers[key] for key in keys]).any(axis=0)
    is_used = np.asarray(has_values.any(axis=0))

    def require(is_fine: Flags, position: int, remedy: str) -> None:
        if not (is_fine | ~is_used).all():
            raise table.refusal(int(np.argmax(~is_fine & is_used)), position, remedy)

    for position in keys:
        require(~np.isnan(numbers[position]), position, "A measurement needs its time and its conditions. Fill it in.")
    require(numbers[roles.time] >= 0, roles.time, "Runs start at time 0. Shift the times, or leave out the row.")
    errors = np.full((len(table), len(measured)), np.nan) if any(each.errors for each in measured) else None
    for index, each in enumerate(measured):
        for role, position in each.errors.items():
            if role == "n":
                is_a_number = ((numbers[position] >= 1) & (numbers[position] % 1 == 0)) | np.isnan(values[index, 0])
                require(is_a_number, position, "It must be the number of cells behind the mean.")
            else:
                require(~(numbers[position] < 0), position, "A standard deviation cannot be negative.")
        if each.errors and errors is not None:
            cells = np.maximum(numbers[each.errors["n"]], 1) if "n" in each.errors else 1
            errors[:, index] = numbers[each.errors.get("sem", each.errors.get("sd", -1))] / np.sqrt(cells)

    is_whole_table = len(replicates) == 1 and is_used.all()  # which a million rows then need not be copied for
    rows = slice(None) if is_whole_table else np.nonzero(has_values)[1]
    times, *settings = (numbers[position][rows] for position in keys)
    by_setting, by_observable = (
        np.reshape(settings, (-1, len(times))),
        values[:, 0] if is_whole_table else values[:, has_values],
    )
    sources = np.flatnonzero(has_values) if is_of_series else None
    return Rows(times, by_setting.T, by_observable.T, None if errors is None else errors[rows], sources), is_used
