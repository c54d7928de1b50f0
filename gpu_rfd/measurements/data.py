"""The measurements of a fit, as numbers."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Flags, Floats, Positions


@dataclass(frozen=True)
class Data:
    """Rows are sorted by condition and time. A missing value is NaN."""

    labels: list[str]  # of the measured columns
    formulas: list[str]  # of the same, in molecule counts. One may be random, as when a probe finds only some molecules
    times: Floats
    conditions: dict[str, Floats]  # by the name of a parameter or species, its value in each condition
    condition_of_row: Positions
    time_of_row: Positions
    values: Floats  # (row, column)
    sds: Floats | None  # of the values themselves, and so not the spread between the cells behind a mean
    is_of_cells: bool
    before: Mapping[str, float]  # the first condition's values for the burn-in. `conditions` has those of all
    may_be_spreads: list[str]  # the headings of standard deviations that came without a number of cells
    account: str = ""  # of how the table was read
    series: Sequence[str] = ()  # their labels, if the rows are single series. Each then counts as a condition

    @property
    def shape(self) -> tuple[int, int, int]:
        """Return the conditions, the times and the columns."""
        return int(self.condition_of_row[-1]) + 1, len(self.times), len(self.labels)

    @property
    def kind(self) -> str:
        return "series" if self.series else "cells" if self.is_of_cells else "means"

    @property
    def knows_its_noise(self) -> bool:
        """Say whether the data's noise is known. If it is not, the residuals must tell."""
        return self.kind != "means" or self.sds is not None

    @property
    def digest(self) -> str:
        """It tells a checkpoint whether these are the data that it was made for."""
        arrays = [
            self.times[self.time_of_row],
            self.values,
            *(c[self.condition_of_row] for c in self.conditions.values()),
        ]
        arrays += [] if self.sds is None else [self.sds]
        arrays += [self.condition_of_row.astype(float)] if self.series else []
        return hashlib.sha256(repr([*self.conditions]).encode() + np.column_stack(arrays).tobytes()).hexdigest()

    def samples(self) -> Iterable[tuple[int, int, Floats]]:
        """Return each condition and time that has rows, with those as (row, column)."""
        keys = self.condition_of_row * len(self.times) + self.time_of_row
        firsts = np.flatnonzero(np.diff(keys, prepend=-1))
        for key, rows in zip(keys[firsts].tolist(), np.split(self.values, firsts[1:]), strict=True):
            yield key // len(self.times), key % len(self.times), rows


def are_whole(values: Floats) -> Flags:
    """Say for each column whether it holds counts, apart from missing values."""
    return np.asarray(~(np.floor(values) < values).any(axis=0))


def column_sizes(values: Floats) -> Floats:
    """Return the largest value of each column, or 1 if all are 0."""
    largest = np.nanmax(np.abs(values), axis=0)
    return np.where(largest > 0, largest, 1)


class Groups(NamedTuple):
    """Holds the data of each group of a table's rows, or else why they cannot be read."""

    column: str
    by_label: dict[str, Data | str]
    account: str
