"""A table of conditions, as PEtab has it: a row for each, with its id and its values."""

from dataclasses import replace

import numpy as np

from gpu_rfd.arrays import Floats, Positions
from gpu_rfd.errors import RequestError, listing
from gpu_rfd.measurements.instructions import Instructions, settable_names
from gpu_rfd.measurements.units import molecules_per_unit
from gpu_rfd.model import Model
from gpu_rfd.steps.given import adjustable_id
from gpu_rfd.tables.headings import Names
from gpu_rfd.tables.reading import read_table
from gpu_rfd.tables.table import Table

SIMULATED, BEFORE = CONDITION_IDS = "simulationConditionId", "preequilibrationConditionId"
_OF_THE_TABLE = ("conditionId", "condition")  # headings of the ids. A table of measurements may have them too


def with_conditions(table: Table, model: Model, instructions: Instructions) -> tuple[Table, Instructions]:
    """Give each row of a table the values of its condition, in further columns, which the instructions then list."""
    if instructions.table_of_conditions is None:
        _require_no_table(table, instructions)
        return table, instructions
    conditions = _Conditions(instructions, model)
    if (of_ids := _position(table, SIMULATED, *_OF_THE_TABLE)) is None:
        raise RequestError(
            f"With a table of conditions, {table.source} needs a column {SIMULATED!r} or 'condition' of their ids."
        )
    rows, earlier_rows = conditions.rows_for(table, of_ids), None
    if (of_earlier := _position(table, BEFORE)) is not None and any(table.labels(of_earlier)[1]):
        earlier_rows = conditions.rows_for(table, of_earlier)

    added: dict[str, Floats] = {}
    for name, values in conditions.values.items():
        added |= conditions.columns_for(name, values[rows], None if earlier_rows is None else values[earlier_rows])
    cells = table.cells.set_axis(range(len(table.headings)), axis=1)
    for position, values in enumerate(added.values(), start=len(table.headings)):
        cells[position] = values
    headings = [*table.headings[:of_ids], SIMULATED, *table.headings[of_ids + 1 :], *added]
    remarks = (*table.remarks, f"The conditions are from {conditions.table.source}.")
    table = replace(
        table, headings=headings, cells=cells, remarks=remarks, doubts=table.doubts + conditions.table.doubts
    )
    return table, instructions._replace(conditions={heading: heading for heading in added})


def _position(table: Table, *headings: str) -> int | None:
    """Return the column that has the first of some headings, in any case."""
    present = [heading.lower() for heading in table.headings]
    return next((present.index(heading.lower()) for heading in headings if heading.lower() in present), None)


def _require_no_table(table: Table, instructions: Instructions) -> None:
    if _position(table, "experimentId") is not None and _position(table, "observableId") is None and table.was_long:
        raise RequestError(
            f"{table.source} has the experiments of PEtab 2. Give it as in PEtab 1, with {SIMULATED} and a table of "
            "conditions, or add a column for each parameter that they set."
        )
    columns = (table.labels(position)[1] for id_ in CONDITION_IDS if (position := _position(table, id_)) is not None)
    if instructions.conditions is None and len(ids := {label for labels in columns for label in labels if label}) > 1:
        raise RequestError(
            f"{table.source} has the conditions {listing(sorted(ids))}. Give the table that defines them, as in "
            'conditions="conditions.tsv".'
        )


class _Conditions:
    """Holds the `values` of each name, in the order of the `ids`. One that is left to the model is NaN."""

    def __init__(self, instructions: Instructions, model: Model) -> None:
        self.model, self.is_in_counts = model, instructions.units != "model"
        names = Names([*settable_names(model), *_OF_THE_TABLE])
        self.table = table = read_table(instructions.table_of_conditions, names, names.names, "conditions")
        if (of_ids := _position(table, *_OF_THE_TABLE)) is None:
            raise RequestError(f"{table.source} needs a column 'conditionId', but it has {listing(table.headings)}.")
        id_of_row, self.ids = table.labels(of_ids)
        if len(self.ids) < len(table):
            twice = self.ids[np.bincount(id_of_row).argmax()]
            raise RequestError(f"{table.source} has the condition {twice!r} twice. Keep one of its rows.")
        positions = {}
        for position, heading in enumerate(table.headings):
            meaning = names.meaning(heading)
            is_a_name = meaning and meaning.role in ("value", "initial")
            if heading and position != of_ids and (is_a_name or table.holds_numbers(position)):
                positions[adjustable_id(model, meaning.name if meaning and is_a_name else heading)] = position
        self.values = dict(zip(positions, table.numbers(list(positions.values())).T, strict=True))

    def rows_for(self, table: Table, position: int) -> Positions:
        """Return the row of this table that each row of the measurements names."""
        label_of_row, labels = table.labels(position)
        for index, label in enumerate(labels):
            if label not in self.ids:
                remedy = f"{self.table.source} has only the conditions {listing(self.ids)}."
                if not label and table.headings[position] == BEFORE:
                    remedy = "Either all rows have a burn-in or none. Fit these rows apart."
                raise table.refusal(int(np.argmax(label_of_row == index)), position, remedy)
        return np.array([self.ids.index(label) for label in labels])[label_of_row]

    def columns_for(self, name: str, values: Floats, earlier: Floats | None) -> dict[str, Floats]:
        """Return the columns of one name, by heading. `earlier` are its values in the burn-in, if there is one.

        As in PEtab, a species without a value of its own goes on from where the burn-in left it.
        """
        is_species = name in self.model.species
        own = self.model.species[name] if is_species else self.model.parameters[name]
        own /= 1 if self.is_in_counts else molecules_per_unit(self.model, name)
        if earlier is not None and name in self.model.reacting and np.isnan(values).any():
            if not np.isnan(values).all():
                raise RequestError(
                    f"In {self.table.source}, some conditions set {name!r} again after the burn-in and others do not. "
                    "Fit them apart."
                )
            values, earlier = earlier, None
        columns = {f"{name} (initial)" if is_species else name: np.nan_to_num(values, nan=own)}
        return columns if earlier is None else columns | {f"{name} (before)": np.nan_to_num(earlier, nan=own)}
