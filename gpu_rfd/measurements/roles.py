"""What each column of a table is for: the time, a condition, a measurement, or the error of one."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import RequestError, listing, suggestion
from gpu_rfd.lowering.lower import lower
from gpu_rfd.measurements.conditions import CONDITION_IDS
from gpu_rfd.measurements.instructions import Instructions, measurable_names, settable_names
from gpu_rfd.model import Model
from gpu_rfd.steps.given import adjustable_id
from gpu_rfd.tables.headings import Meaning, Names, role_of
from gpu_rfd.tables.long import labels_rows
from gpu_rfd.tables.table import Table

_UNEVEN = 10  # the most that one value of a design may outnumber another


class Setting(NamedTuple):
    """This is a column that gives a parameter, or an initial count, the value with which its rows were made."""

    position: int
    name: str  # an id of the model
    is_before: bool = False  # whether the value is that of the burn-in


class Measured(NamedTuple):
    """Holds the positions of the columns of one observable."""

    values: dict[str, int]  # by replicate. Mostly there is one column, under ""
    errors: dict[str, int]  # those that are used, among "sd", "sem" and "n"


class Roles:
    """Finds the columns of the `time`, the `settings` and all that is `measured`, and gathers `doubts` on the way."""

    def __init__(
        self, table: Table, names: Names, model: Model, instructions: Instructions, by: str | None = None
    ) -> None:
        self.table, self.names, self.model, self.instructions = table, names, model, instructions
        self.doubts: list[str] = []
        self.meanings: dict[int, Meaning] = {}
        self._columns_of: dict[str, list[int]] = defaultdict(list)
        self.of_groups = None if by is None else self._named(by)  # which has no other role, whatever it is called
        self.of_series = None if instructions.series is None else self._named(instructions.series)  # likewise
        for position, heading in enumerate(table.headings):
            if position in (self.of_groups, self.of_series):
                continue
            # pandas and R number the repeats of a heading, as in M, M.1 and M.2.
            first = re.sub(r"\.\d+$", "", heading)
            if meaning := names.meaning(first if first in table.headings and heading not in names.names else heading):
                self.meanings[position] = meaning
                self._columns_of[meaning.name].append(position)

        self.time = self._single("time")
        stated = self._stated_settings()
        taken = {self.time, *(setting.position for setting in stated)}
        self.measured = self._measured(
            [name for name in measurable_names(model, instructions) if name != "time"], taken
        )
        self.settings = stated if instructions.conditions is not None else self._evident_settings()
        self._require_measurements()
        self._doubt_headings()

    def _named(self, heading: str) -> int:
        headings = self.table.headings
        if heading not in headings or not heading:
            raise RequestError(
                f"{self.table.source} has no column {heading!r}. {suggestion(heading, filter(None, headings))}"
            )
        return headings.index(heading)

    def _with_role(self, name: str, *roles: str) -> list[int]:
        return [position for position in self._columns_of.get(name, ()) if self.meanings[position].role in roles]

    def _headings(self, positions: Iterable[int]) -> str:
        return listing(self.table.headings[position] for position in positions)

    def _lacking(self, name: str) -> RequestError:
        self._refuse_logarithms([name])
        headings = listing(filter(None, self.table.headings))
        return RequestError(f"{self.table.source} needs a column {name!r}, but it has {headings}.")

    def _only(self, positions: list[int]) -> int | None:
        if len(positions) > 1:
            raise RequestError(
                f"{self.table.source} has the column {self.meanings[positions[0]].name!r} twice or more, as "
                f"{self._headings(positions)}. Keep one. If they are of different conditions, put them below each "
                "other, with a column for the condition."
            )
        return positions[0] if positions else None

    def _likeliest(self, name: str, *roles: str) -> list[int]:
        """Return the columns that come closest to holding the values of a name, of which there should be one."""

        def remoteness(position: int) -> tuple[bool, ...]:
            meaning = self.meanings[position]
            is_plain = meaning.role == "value" and not meaning.remarks
            is_alike = meaning.in_other_case or self.table.headings[position].lower() == "t"
            return bool(meaning.strange_remarks), not is_plain, meaning.role != "mean", is_alike

        positions = self._with_role(name, "value", *roles)
        least = min(map(remoteness, positions), default=None)
        return [position for position in positions if remoteness(position) == least]

    def _single(self, name: str) -> int:
        if (position := self._only(self._likeliest(name))) is None:
            raise self._lacking(name)
        return position

    def _measured(self, labels: list[str], taken: set[int]) -> dict[str, Measured]:
        found = {}
        for label in filter(self._columns_of.__contains__, labels):
            is_constant = self.model.id_of(label) in self.model.species and not self._changes(label)
            if self.instructions.conditions is not None and is_constant and not self.instructions.formulas:
                continue
            if (values := self._value_columns(label)) and taken.isdisjoint(values.values()):
                found[label] = Measured(values, self._error_columns(label))
        return found

    def _value_columns(self, label: str) -> dict[str, int]:
        """Return a single column, or replicates. Those have the same heading, or are numbered, as M_1 and M_2 are."""
        positions, numbered = self._likeliest(label, "mean"), self._with_role(label, "replicate")
        if len({self.meanings[position] for position in positions}) > 1:
            self._only(positions)
        if positions or not numbered:
            return {str(index + 1) * (len(positions) > 1): position for index, position in enumerate(positions)}
        words = [self.meanings[position].word.lower() for position in numbered]
        replicates = dict(zip((re.sub(r"^\D*0*(?=\d)", "", word) for word in words), numbered, strict=True))
        count_up = any(set(replicates) == {str(start + k) for k in range(len(words))} for start in (0, 1))
        are_so_called = len(replicates) == len(words) and not any(re.fullmatch(r"r?\d+", word) for word in words)
        if (count_up and len(words) > 1) or are_so_called:
            return replicates
        in_brackets = self._only([position for position in numbered if self.table.headings[position][-1] in ")]"])
        return {} if in_brackets is None else {"": in_brackets}

    def _error_columns(self, label: str) -> dict[str, int]:
        errors = {role: self._only(self._with_role(label, role)) for role in ("sem", "sd", "n")}
        usable = ["sem"] if errors["sem"] is not None else ["sd", "n"] * (errors["sd"] is not None)
        may_be_means = self.instructions.kind in (None, "means")
        return {role: p for role in usable if (p := errors[role]) is not None and may_be_means}

    def _changes(self, name: str) -> bool:
        return self.model.id_of(name) in self.model.species and self.model.id_of(name) in lower(self.model).row_names

    def _stated_settings(self) -> list[Setting]:
        """Return those of `conditions=`, which gives a column by its heading or by the name in it."""
        settings = []
        for column, target in (self.instructions.conditions or {}).items():
            meaning = Names(settable_names(self.model)).meaning(target) or Meaning(target)
            name = adjustable_id(self.model, meaning.name if meaning.role in ("value", "initial", "before") else target)
            positions = [position for position, heading in enumerate(self.table.headings) if heading == column]
            if column == target and meaning.role == "value":  # S(0) is the initial count, and S may be measured
                positions = self._with_role(meaning.name, "initial") or positions
            elif column == target:
                positions = positions or self._with_role(meaning.name, meaning.role)
            position = self._only(positions) if positions else self._single(column)
            assert position is not None
            settings.append(Setting(position, name, meaning.role == "before"))
        return settings

    def _evident_settings(self) -> list[Setting]:
        """A column that names a parameter is a condition. One that names a species may be a measurement instead."""
        model, names = self.model, [name for name in settable_names(self.model) if name in self._columns_of]
        names = [name for name in dict.fromkeys(names) if model.id_of(name) in {*model.parameters, *model.species}]
        initial = {name: self._only(self._with_role(name, "initial")) for name in names}
        plain = {name: self._plain_setting(name) for name in names if initial[name] is None}
        before = {name: self._only(self._with_role(name, "before")) for name in names}
        for name in (name for name, position in plain.items() if position is not None):
            self.measured.pop(name, None)
        return [
            Setting(position, adjustable_id(model, name), found is before)
            for found in (initial, plain, before)
            for name, position in found.items()
            if position is not None
        ]

    def _plain_setting(self, name: str) -> int | None:
        """Return the column of a name if it is a condition. That of a species that reacts must look designed."""
        are_chosen, measured = bool(self.instructions.formulas), self.measured.get(name)
        if measured and (are_chosen or "" not in measured.values or (self._changes(name) and len(self.measured) == 1)):
            return None
        position = self._only(self._likeliest(name))
        if position is None or not self._changes(name):
            return position
        unevenness = _unevenness(*self.table.numbers([self.time, position]).T)
        if unevenness > (_UNEVEN if are_chosen else 1):
            return None
        if unevenness > 1:
            self.doubts.append(
                f"The column {self._headings([position])} is taken to set each row's initial count of {name!r}, since "
                "its values recur at every time. If it was measured, give conditions=[]."
            )
        return position

    def _refuse_logarithms(self, names: Iterable[str], only_in_brackets: bool = False) -> None:
        for name in names:
            for position in self._with_role(name, "log"):
                heading, word = self.table.headings[position], self.meanings[position].word.lower()
                if only_in_brackets and not re.search(rf"(?i)[(\[].*{word}", heading):
                    continue
                remedy = "Give the values themselves."
                if name != "time" and self.model.id_of(name) not in self.model.parameters:
                    formula = f"{'ln' if word == 'log' else word}({name if name.isidentifier() else f'`{name}`'})"
                    remedy = f"To fit them as they are, give observables={{{heading!r}: {formula!r}}}."
                raise RequestError(f"The column {heading!r} of {self.table.source} holds logarithms. {remedy}")

    def _require_measurements(self) -> None:
        formulas, used = self.instructions.formulas, {self.meanings[p].name for p in self.used if p in self.meanings}
        for label in (label for label in formulas or () if label not in self.measured):
            if label in used:
                raise RequestError(f"The column {label!r} cannot be both measured and a condition. Leave one out.")
            raise self._lacking(label)
        unused = [name for name in self._columns_of if name not in used]
        if self.instructions.conditions is None or not formulas:
            self._refuse_logarithms(unused, only_in_brackets=bool(self.measured))
        if not self.measured:
            example = next(iter([*self.model.species, *self.model.observables]), "X")
            raise RequestError(
                f"No column of {self.table.source} names a species or an observable: it has "
                f"{listing(filter(None, self.table.headings))}. Say what a column measures, as in "
                f"observables={{'spots': {example!r}}}."
            )

    @property
    def used(self) -> list[int]:
        """Return the positions of the time, the settings, the values and the errors, in this order."""
        values = [position for each in self.measured.values() for position in each.values.values()]
        errors = [position for each in self.measured.values() for position in each.errors.values()]
        return [self.time, *(setting.position for setting in self.settings), *values, *errors]

    def _doubt_headings(self) -> None:
        """Doubt the headings that were not asked for, and that do not plainly say what they were taken for."""
        settings = [each.position for each in self.settings] if self.instructions.conditions is None else []
        for position in settings:
            self._doubt(position, "a condition that sets", "To use it or to leave it out, list the conditions=.")
        for position in (next(iter(each.values.values())) for each in self.measured.values()):
            if not self.instructions.formulas or self.meanings[position].strange_remarks:
                self._doubt(position, "a measurement of", "To say what it measures, give observables=.")

    def _doubt(self, position: int, reading: str, remedy: str) -> None:
        meaning = self.meanings[position]
        causes = [f"{listing(meaning.strange_remarks)} is no known unit"] * bool(meaning.strange_remarks)
        causes += ["the case differs"] * meaning.in_other_case
        if causes:
            self.doubts.append(
                f"The column {self._headings([position])} is taken for {reading} {meaning.name!r}, although "
                f"{' and '.join(causes)}. {remedy}"
            )

    def notice_of_the_others(self) -> list[str]:
        """Name the columns that are ignored, unless the arguments have ruled them out or they evidently add nothing."""
        instructions, used = self.instructions, {*self.used, self.of_groups, self.of_series}

        def goes_without_saying(position: int) -> bool:
            heading, meaning = self.table.headings[position], self.meanings.get(position)
            if not heading or (self.table.was_long and labels_rows(heading)) or heading in CONDITION_IDS:
                return True
            if meaning and meaning.role in ("sd", "n") and meaning.name in self.measured:
                return "sem" in self.measured[meaning.name].errors or instructions.kind == "cells"
            is_ruled_out = instructions.formulas or (meaning and meaning.role in ("value", "initial"))
            return instructions.conditions is not None and bool(is_ruled_out)

        others = [p for p in range(len(self.table.headings)) if p not in used and not goes_without_saying(p)]
        if not others:
            return []
        remedy = "To use one, name it in observables= or conditions=."
        if instructions.kind == "series" and not instructions.series:
            remedy += " If one tells series apart, give it as series=."
        elif any(role_of(self.table.headings[position]) in ("sd", "sem", "n") for position in others):
            first = next(iter(self.measured))
            remedy = f"The error of a mean goes in {first}_SEM, or in {first}_SD with the number of cells in {first}_N."
        return [f"Ignored the columns {self._headings(others)} of {self.table.source}. {remedy}"]


def _unevenness(times: Floats, counts: Floats) -> float:
    """Return how many times the commonest pair of a time and a value outnumbers the rarest, which a design keeps low.

    With a single time or value, exact evenness tells nothing, and counts as a little more than 1.
    """
    (time_of_row, distinct_times), (level_of_row, levels) = (
        pd.factorize(c, use_na_sentinel=False) for c in (times, counts)
    )
    if np.isnan(counts).any() or len(distinct_times) * len(levels) > len(counts):
        return np.inf
    sizes = np.bincount(time_of_row * len(levels) + level_of_row, minlength=len(distinct_times) * len(levels))
    least = 1 if len(distinct_times) > 1 and len(levels) > 1 else 1.01
    return max(least, sizes.max() / sizes.min()) if sizes.min() else np.inf
