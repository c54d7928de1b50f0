"""What a table says: which columns are measured, under what conditions, and whether its rows are cells or means."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_rfd import limits
from gpu_rfd.arrays import Flags, Floats, Positions
from gpu_rfd.errors import RequestError, listing, warn
from gpu_rfd.lowering.lower import lower
from gpu_rfd.model import Model
from gpu_rfd.steps.given import adjustable_id
from gpu_rfd.tables.headings import Names
from gpu_rfd.tables.reading import read_table
from gpu_rfd.tables.table import Table

_MOST_JOINT = 3  # observables whose joint distribution is fitted
_FEW_REPLICATES = 10  # fewer rows of fractions for each time are replicates of a mean, and not cells


@dataclass(frozen=True)
class Data:
    """Rows are sorted by condition and time. A missing value is NaN."""

    labels: list[str]  # of the measured columns
    times: Floats
    conditions: dict[str, Floats]  # by the name of a parameter or species, its value in each condition
    condition_of_row: Positions
    time_of_row: Positions
    values: Floats  # (row, column)
    sds: Floats | None  # like the values
    is_of_cells: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        """Return the conditions, the times and the columns."""
        return int(self.condition_of_row.max()) + 1, len(self.times), len(self.labels)

    @property
    def knows_its_noise(self) -> bool:
        """Say whether the data's noise is known. If it is not, the residuals must tell."""
        return self.is_of_cells or self.sds is not None

    @property
    def digest(self) -> str:
        """It tells a checkpoint whether these are the data that it was made for."""
        arrays = [
            self.times[self.time_of_row],
            self.values,
            *(c[self.condition_of_row] for c in self.conditions.values()),
        ]
        arrays += [] if self.sds is None else [self.sds]
        return hashlib.sha256(repr([*self.conditions]).encode() + np.column_stack(arrays).tobytes()).hexdigest()

    def samples(self) -> Iterable[tuple[int, int, Floats]]:
        """Return each condition and time that has rows, with those as (row, column)."""
        keys, firsts = np.unique(self.condition_of_row * len(self.times) + self.time_of_row, return_index=True)
        for key, rows in zip(keys.tolist(), np.split(self.values, firsts[1:]), strict=True):
            yield key // len(self.times), key % len(self.times), rows


def read_data(given: Any, model: Model, columns: Iterable[str] | None) -> Data:
    """`columns` are the measured ones. By default those are all that name a species or an observable."""
    titles = model.origin.titles
    observed = [*model.species, *model.observables]
    measurable = list(columns or [*observed, *(titles[key] for key in observed if key in titles)])
    settable = [*model.parameters, *model.species, *titles.values()]
    initial = {f"{name}(0)": name for name in model.species}
    names = Names(["time", *measurable, *(f"{name}_SD" for name in measurable), *settable, *initial])
    table = read_table(given, names, "data")
    found = table.positions_of(names)
    _require_columns(table, found, ["time", *(columns or ())])

    labels = [name for name in measurable if name in found and name != "time"]
    settings = {initial[name]: found[name] for name in found if name in initial}
    settings |= _conditions_among(table, found, model, [n for n in settable if n in found], labels, bool(columns))
    labels = [label for label in labels if found[label] not in settings.values()]
    if not labels:
        raise RequestError(
            f"No column of {table.source} names a species or an observable: it has {listing(table.headings)}. "
            f"Say what a column measures, as in observables={{'spots': {(observed or ['X'])[0]!r}}}."
        )
    of_sds = {label: found[f"{label}_SD"] for label in labels if f"{label}_SD" in found.keys() - labels}
    used = [found["time"], *settings.values(), *(found[label] for label in labels), *of_sds.values()]
    if ignored := [heading for position, heading in enumerate(table.headings) if position not in used]:
        warn(f"Ignored the columns {listing(ignored)} of {table.source}.")
    return _arranged(table, used, list(settings), labels, list(of_sds))


def _require_columns(table: Table, found: Mapping[str, int], names: Iterable[str]) -> None:
    for name in names:
        if name not in found:
            raise RequestError(f"{table.source} needs a column {name!r}, but it has {listing(table.headings)}.")


def _conditions_among(
    table: Table, found: Mapping[str, int], model: Model, names: list[str], labels: list[str], are_chosen: bool
) -> dict[str, int]:
    """A column that names a parameter is a condition. One that names a species may be a measurement instead.

    It is an initial count if nothing changes the species, or if its values were evidently set by a design.
    """
    conditions, changing = {}, lower(model).row_names
    for name in names:
        key = model.id_of(name)
        if (are_chosen and name in labels) or (key not in model.parameters and key not in model.species):
            continue
        if key in model.species and key in changing:
            times, counts = table.numbers([found["time"], found[name]]).T
            if labels == [name] or not _is_designed(times, counts, is_strict=not are_chosen):
                continue
        conditions[adjustable_id(model, name)] = found[name]
    return conditions


def _is_designed(times: Floats, counts: Floats, is_strict: bool) -> bool:
    """Say whether each value comes at every time, with about equally many rows. Or exactly so, if `is_strict`."""
    kinds = [np.unique(column, return_inverse=True) for column in (times, counts)]
    (times, time_of_row), (levels, level_of_row) = kinds
    if np.isnan(counts).any() or len(times) * len(levels) > len(counts):
        return False
    sizes = np.bincount(time_of_row * len(levels) + level_of_row, minlength=len(times) * len(levels))
    if is_strict:
        return len(levels) > 1 and len(times) > 1 and sizes.min() == sizes.max()
    return bool(10 * sizes.min() >= sizes.max())


def _arranged(table: Table, used: list[int], settings: list[str], labels: list[str], with_sd: list[str]) -> Data:
    """`used` has the positions of the time, the conditions, the measured columns and their standard deviations."""
    numbers = table.numbers(used)
    keys, values, given_sds = np.split(numbers, np.cumsum([1 + len(settings), len(labels)]), axis=1)
    is_measured = np.asarray(~np.isnan(values).all(axis=1))
    for row, column in np.argwhere(np.isnan(keys) & is_measured[:, None]):
        raise table.refusal(row, used[column], "A measurement needs its time and its conditions. Fill it in.")
    for row in np.flatnonzero(keys[:, 0] < 0).tolist():
        raise table.refusal(row, used[0], "Runs start at time 0. Shift the times, or leave out the row.")
    for row, column in np.argwhere(given_sds < 0):
        raise table.refusal(row, used[column - len(with_sd)], "A standard deviation cannot be negative.")
    for label in (label for label, column in zip(labels, values.T, strict=True) if np.isnan(column).all()):
        raise RequestError(f"The column {label!r} of {table.source} is empty. Leave it out, or fill it in.")

    times, time_of_row = np.unique(keys[is_measured, 0], return_inverse=True)
    levels, condition_of_row = np.unique(keys[is_measured, 1:], axis=0, return_inverse=True)
    if len(levels) > limits.CONDITIONS:
        raise RequestError(
            f"The columns {listing(settings)} make {len(levels):,} conditions, and the limit is {limits.CONDITIONS}. "
            "Round their values, or leave out a column that is no condition."
        )
    order = np.lexsort((time_of_row, condition_of_row.ravel()))
    rows = np.flatnonzero(is_measured)[order]
    sds = _completed(given_sds[rows], values[rows], labels, with_sd) if with_sd else None
    sizes = np.unique(keys[rows], axis=0, return_counts=True)[1]
    is_whole = are_whole(values).all()
    is_of_cells = bool(sds is None and np.median(sizes) > 1 and (is_whole or np.median(sizes) >= _FEW_REPLICATES))
    if is_of_cells and len(labels) > _MOST_JOINT:
        raise RequestError(
            f"Cells can be fitted jointly in up to {_MOST_JOINT} columns, but there are {listing(labels)}. Choose "
            "among them with observables=, or fit their means, with one row for each time."
        )
    conditions = dict(zip(settings, levels.T, strict=True))
    return Data(
        labels, times, conditions, condition_of_row.ravel()[order], time_of_row[order], values[rows], sds, is_of_cells
    )


def are_whole(values: Floats) -> Flags:
    """Say for each column whether it holds counts, apart from missing values."""
    return np.asarray((np.nan_to_num(values) % 1 == 0).all(axis=0))


def column_sizes(values: Floats) -> Floats:
    """Return the largest value of each column, or 1 if all are 0."""
    largest = np.nanmax(np.abs(values), axis=0)
    return np.where(largest > 0, largest, 1)


def _completed(given: Floats, values: Floats, labels: list[str], with_sd: list[str]) -> Floats | None:
    """A standard deviation of 0 becomes the least of its column, and a missing one is as typical for its size."""
    sds, sizes = np.full(values.shape, np.nan), column_sizes(values)
    sds[:, [labels.index(label) for label in with_sd]] = given
    if not (sds > 0).any():
        return None
    typical = np.median((sds / sizes)[sds > 0]) * sizes
    if (is_lacking := np.isnan(sds) & ~np.isnan(values)).any():
        lacking = listing(label for label, column in zip(labels, is_lacking.T, strict=True) if column.any())
        warn(f"Some values of {lacking} have no standard deviation, and get a typical one.")
    for column, fallback in zip(sds.T, typical, strict=True):
        positive = column[column > 0] if (column > 0).any() else np.array([fallback])
        column[column == 0], column[np.isnan(column)] = positive.min(), np.median(positive)
    return sds
