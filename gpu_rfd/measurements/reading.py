"""From a table and the user's instructions to the data of a fit."""

import copy
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpu_rfd import limits
from gpu_rfd.arrays import Floats
from gpu_rfd.errors import ModelError, RequestError, listing, warn
from gpu_rfd.measurements.account import account_of
from gpu_rfd.measurements.conditions import with_conditions
from gpu_rfd.measurements.data import Data, Groups, column_sizes
from gpu_rfd.measurements.instructions import Instructions, measurable_names, settable_names
from gpu_rfd.measurements.kinds import MANY_ROWS, doubts_about_cells, evident_kind
from gpu_rfd.measurements.roles import Roles
from gpu_rfd.measurements.rows import rows_of
from gpu_rfd.measurements.series import series_in
from gpu_rfd.measurements.units import doubts_about_counts, in_model_units, molecules_per_unit
from gpu_rfd.model import Model
from gpu_rfd.model.before import check_values_before, name_before
from gpu_rfd.tables.headings import Names
from gpu_rfd.tables.reading import read_table

_MOST_JOINT = 3  # observables whose joint distribution is fitted
_MOST_DOUBTS = 5  # in the warning about groups
_GROUPS = 50  # into which cells are sorted whose own values make too many conditions. Each has 2% of them
_CONCENTRATION = re.compile(r"concentration|[fpnuµμm]?(M|mol\b.*)")


def read_data(given: Any, model: Model, instructions: Instructions) -> Data:
    """Read a table as the instructions say, and otherwise as it most likely is meant. Doubts make one warning."""
    reader = _Reader(_roles(given, model, instructions))
    data = reader.data()
    if reader.doubts:
        warn(" ".join(reader.doubts))
    return data


def read_groups(given: Any, model: Model, instructions: Instructions, by: Any) -> Groups:
    """Read a table whose rows a column parts into groups. What the other columns are is decided once, for all."""
    if not isinstance(by, str):
        raise RequestError(f"by must be the heading of one column, such as 'gene', but got {by!r:.80}.")
    roles = _roles(given, model, instructions, by)
    table, position = roles.table, roles.of_groups
    assert position is not None
    group_of_row, labels = table.labels(position)
    if "" in labels:
        unlabelled = table.rows_text(group_of_row == labels.index(""))
        raise RequestError(f"In {table.source}, {by!r} is missing in {unlabelled}. Each row needs its group.")
    sizes, doubts, account = np.bincount(group_of_row), dict[str, None](), ""
    rows_by_group = np.split(np.argsort(group_of_row, kind="stable"), np.cumsum(sizes)[:-1])
    found: dict[str, Data | str] = dict.fromkeys(labels, "")
    for group in np.argsort(-sizes, kind="stable"):  # the largest shows best whether rows are cells or means
        its_roles, label = copy.copy(roles), labels[group]
        its_roles.table = replace(table, cells=table.cells.iloc[rows_by_group[group]])
        try:
            reader = _Reader(its_roles)
            found[label] = data = reader.data()
        except RequestError as error:
            found[label] = str(error)
            continue
        doubts |= dict.fromkeys(reader.doubts)
        if not account:
            account = f"{len(labels):,} groups by {by!r}, of which the largest is {label!r}:\n{data.account}"
            roles.instructions = roles.instructions._replace(kind=data.kind)
    if not account:
        raise RequestError(f"No group can be read. For {labels[0]!r}: {found[labels[0]]}")
    if doubts:
        warn(" ".join([*doubts][:_MOST_DOUBTS]))
    return Groups(by, found, account)


def _roles(given: Any, model: Model, instructions: Instructions, by: str | None = None) -> Roles:
    measurable = measurable_names(model, instructions)
    renamed = [column for column, target in (instructions.conditions or {}).items() if column != target]
    names = Names(["time", *measurable, *settable_names(model), *renamed])
    reacting = [name for name in measurable if model.id_of(name) not in model.species.keys() - model.reacting]
    table = read_table(
        given, names, measurable if instructions.formulas else reacting, "data", by or instructions.series
    )
    table, instructions = with_conditions(table, model, instructions)
    return Roles(table, names, model, instructions, by)


class _Reader:
    """Takes the rows through each decision, and keeps what the account must say of it."""

    def __init__(self, roles: Roles) -> None:
        self.roles, self.model, self.instructions = roles, roles.model, roles.instructions
        self.labels = list(roles.measured)
        self.formulas = [(self.instructions.formulas or {}).get(label, label) for label in self.labels]
        self.rows, is_used = rows_of(roles)
        self.used_rows, table = int(is_used.sum()), roles.table.without(~is_used, "where nothing is measured")
        self.remarks = list(table.remarks)
        self.doubts = [*roles.notice_of_the_others(), *table.doubts, *roles.doubts]

    def data(self) -> Data:
        if self.instructions.units == "model":
            self._convert_units()
        kind = self._kind()
        if kind == "cells":
            self._prepare_cells()
        elif kind == "means":
            self._prepare_means()
        data = self._of_series() if kind == "series" else self._sorted(kind == "cells")
        self.doubts += self._doubts_about(data)
        return replace(data, account=account_of(data, self.roles, self.used_rows, self.remarks + self.doubts))

    def _convert_units(self) -> None:
        """Measurements stay as they are, and the runs are converted to match them. Initial amounts become counts."""
        self.formulas = [in_model_units(self.model, formula) for formula in self.formulas]
        names = [setting.name for setting in self.roles.settings]
        counts = self.rows.settings * [molecules_per_unit(self.model, name) for name in names]
        are_rounded = [name in self.model.counted and name in self.model.origin.molecules_per_unit for name in names]
        self.rows = replace(self.rows, settings=np.where(np.array(are_rounded, bool), np.floor(counts + 0.5), counts))
        self.remarks.append("Amounts are in the model's units.")

    def _headings(self, positions: Any) -> str:
        return listing(self.roles.table.headings[position] for position in positions)

    def _kind(self) -> str:
        if self.instructions.kind:
            return self.instructions.kind
        columns = [list(each.values.values()) for each in self.roles.measured.values()]
        headings, are_side_by_side = self._headings(each[0] for each in columns), max(map(len, columns)) > 1
        kind, doubt = evident_kind(self.model, self.rows, self.formulas, headings, are_side_by_side)
        self.doubts += filter(None, [doubt])
        return kind

    def _prepare_cells(self) -> None:
        rows = self.rows = replace(self.rows, errors=None) if self.rows.errors is not None else self.rows
        if len(self.labels) > _MOST_JOINT and (~np.isnan(rows.values)).sum(axis=1).max() > _MOST_JOINT:
            raise RequestError(
                f"Cells can be fitted jointly in up to {_MOST_JOINT} columns, but there are {listing(self.labels)}. "
                'Choose among them with observables=, or fit their means with kind="means".'
            )
        if len(rows.by_condition[1]) <= limits.CONDITIONS:
            return
        settings, counted = self.roles.settings, self.model.counted
        are_fine = np.array([len(np.unique(column)) > _GROUPS for column in rows.settings.T])
        are_fine &= [setting.name not in counted for setting in settings]
        if are_fine.sum() == 1:
            self.rows = rows.with_rounded_settings(are_fine, _GROUPS)
            self.doubts.append(
                f"The cells have more values of {self._headings([settings[are_fine.argmax()].position])} than can be "
                f"simulated, so they are sorted into {_GROUPS} groups, and get the mean of theirs. To choose the "
                "groups, round the column. To leave it out, list the conditions=."
            )

    def _prepare_means(self) -> None:
        rows = self.rows
        if rows.errors is None and rows.typical_size(rows.by_snapshot[0]) >= MANY_ROWS:
            rows = rows.averaged()
            self.remarks.append("The rows of each time are averaged, and their spread gives the standard error.")
        self.rows = rows if rows.errors is None else replace(rows, errors=self._completed(rows.errors, rows.values))
        if self.rows.errors is None:
            self.remarks.append("The means have no errors, so those are estimated from the residuals.")

    def _completed(self, given: Floats, values: Floats) -> Floats | None:
        """A standard error of 0 becomes the least of its column, and a missing one is as typical for its size."""
        errors, sizes = given.copy(), column_sizes(values)
        if not (errors > 0).any():
            return None
        typical = np.median((errors / sizes)[errors > 0]) * sizes
        if (are_lacking := np.isnan(errors) & ~np.isnan(values)).any():
            lacking = listing(label for label, column in zip(self.labels, are_lacking.T, strict=True) if column.any())
            self.doubts.append(f"Some values of {lacking} have no standard deviation, and get a typical one.")
        for column, fallback in zip(errors.T, typical, strict=True):
            positive = column[column > 0] if (column > 0).any() else np.array([fallback])
            column[column == 0], column[np.isnan(column)] = positive.min(), np.median(positive)
        return errors

    def _of_series(self) -> Data:
        """Each series takes the place of a condition."""
        series_of_row, labels, doubt = series_in(self.roles, self.rows)
        self.doubts += filter(None, [doubt])
        self.rows = replace(self.rows, settings=np.column_stack([series_of_row, self.rows.settings]))
        return replace(self._sorted(is_of_cells=False, first_setting=1), series=labels)

    def _sorted(self, is_of_cells: bool, first_setting: int = 0) -> Data:
        """Any settings before the first only keep rows apart."""
        rows, settings = self.rows, self.roles.settings
        times, levels = rows.by_time[1], rows.by_condition[1][:, first_setting:]
        snapshot_of_row, snapshots = rows.by_snapshot
        names = [name_before(setting.name) if setting.is_before else setting.name for setting in settings]
        if len(set(names)) < len(names):
            raise RequestError(f"Two columns set {max(names, key=names.count)!r}. Keep one of them.")
        if len(levels) > limits.CONDITIONS and not first_setting:
            raise RequestError(
                f"The columns {listing(names)} make {len(levels):,} conditions, and the limit is {limits.CONDITIONS}. "
                "Round their values, or list the conditions= without a column that is none."
            )
        order = np.argsort(snapshot_of_row.astype(np.min_scalar_type(len(snapshots))), kind="stable")  # by radix
        sizes = np.bincount(snapshot_of_row)
        bare_sds = [each.errors["sd"] for each in self.roles.measured.values() if list(each.errors) == ["sd"]]
        return Data(
            labels=self.labels,
            formulas=self.formulas,
            times=times,
            conditions=dict(zip(names, levels.T, strict=True)),
            condition_of_row=np.repeat(snapshots // len(times), sizes),
            time_of_row=np.repeat(snapshots % len(times), sizes),
            values=rows.values.T.take(order, axis=1).T,
            sds=None if rows.errors is None else rows.errors[order],
            is_of_cells=is_of_cells,
            before=self._values_before(levels),
            may_be_spreads=[self.roles.table.headings[position] for position in bare_sds],
        )

    def _values_before(self, levels: Floats) -> dict[str, float]:
        """Check the values of the burn-in in every condition, and return those of the first."""
        columns = {each.name: index for index, each in enumerate(self.roles.settings) if each.is_before}
        by_condition = [{name: float(level[index]) for name, index in columns.items()} for level in levels]
        try:
            for values in filter(None, by_condition):
                check_values_before(self.model, values)
        except ModelError as error:
            raise RequestError(f"In {self.roles.table.source}: {error}") from None
        return by_condition[0]

    def _doubts_about(self, data: Data) -> Iterator[str]:
        roles, instructions = self.roles, self.instructions
        if instructions.conditions is None and data.kind == "means":
            yield from self._doubts_about_conditions(data)
        if not instructions.units:
            remarks = {
                label: roles.meanings[next(iter(each.values.values()))].remarks
                for label, each in roles.measured.items()
            }
            concentrations = {label: any(map(_CONCENTRATION.fullmatch, remarks[label])) for label in remarks}
            if doubts := list(doubts_about_counts(self.model, data, concentrations)):
                yield from doubts
                return
        if data.is_of_cells:
            yield from doubts_about_cells(self.model, data)

    def _doubts_about_conditions(self, data: Data) -> Iterator[str]:
        """Doubt a column of a table of means that may be a statistic, or that may follow its name over time."""
        for setting, levels in zip(self.roles.settings, data.conditions.values(), strict=True):
            heading, of_row = self.roles.table.headings[setting.position], levels[data.condition_of_row]
            pairs = len({*zip(data.time_of_row.tolist(), of_row.tolist(), strict=True)})
            if heading == "n" or (heading == "p" and ((levels >= 0) & (levels <= 1)).all()):
                what = "the number of cells" if heading == "n" else "a p-value"
            elif (
                pairs == len(data.times) and np.ptp(levels) and not self.roles.meanings[setting.position].in_other_case
            ):
                what = "measured, or an input that changes during the experiment"
            else:
                continue
            yield (
                f"The column {heading!r} is taken for a condition, which sets {setting.name!r} from the start of each "
                f"row's experiment. If it is {what}, list the conditions= without it, and else with it."
            )
