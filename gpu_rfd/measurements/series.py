"""Sorts the rows of a table into single series, and labels those."""

import numpy as np

from gpu_rfd import limits
from gpu_rfd.arrays import Positions
from gpu_rfd.errors import RequestError
from gpu_rfd.expressions.printing import number_text
from gpu_rfd.measurements.roles import Roles
from gpu_rfd.measurements.rows import Rows


def series_in(roles: Roles, rows: Rows) -> tuple[Positions, list[str], str]:
    """Return the series of each row, their labels, and any doubt.

    The rows of one series have the same label, the same conditions, and are of the same replicate.
    """
    assert rows.sources is not None
    table, (condition_of_row, conditions) = roles.table, rows.by_condition
    replicate_of_row, in_table = np.divmod(rows.sources, len(table))
    label_of_row, labels = np.zeros(len(table), np.intp), [""]
    if roles.of_series is not None:
        label_of_row, labels = table.labels(roles.of_series)
        if "" in labels and (are_unlabelled := label_of_row[in_table] == labels.index("")).any():
            raise table.refusal(int(in_table[are_unlabelled][0]), roles.of_series, "Each row needs its series.")
    keys = np.column_stack([label_of_row[in_table], condition_of_row, replicate_of_row])
    series, series_of_row = np.unique(keys, axis=0, return_inverse=True)
    if len(series) * len(rows.by_time[1]) > limits.SERIES_TIMES:
        raise RequestError(
            f"{table.source} has {len(series):,} series and {len(rows.by_time[1]):,} different times, and their "
            f"product may be at most {limits.SERIES_TIMES:,}. Round the times, or fit fewer series at once."
        )
    _require_one_row_at_a_time(roles, rows, series_of_row, in_table)

    is_split = roles.of_series is not None and len(np.unique(series[:, :2], axis=0)) > len(np.unique(series[:, 0]))
    names = []
    for label, condition, replicate in series:
        pairs = zip(roles.settings, conditions[condition], strict=True)
        values = [f"{setting.name}={number_text(value)}" for setting, value in pairs]
        parts = [labels[label], *values * (is_split or not labels[label])]
        names.append(", ".join(filter(None, [*parts, f"replicate {replicate + 1}" * bool(series[:, 2].any())])) or "1")
    doubt = (
        "Rows with one label but different conditions are taken for different series, each of which starts at time 0. "
        "An input that changes on the way belongs in the model."
    )
    return series_of_row, names, doubt * is_split


def _require_one_row_at_a_time(roles: Roles, rows: Rows, series_of_row: Positions, in_table: Positions) -> None:
    places = series_of_row * len(rows.by_time[1]) + rows.by_time[0]
    if (repeats := np.setdiff1d(np.arange(len(places)), np.unique(places, return_index=True)[1])).size:
        remedy = "A series has one row at each time. Name the column that tells several apart, as in series='cell'."
        raise roles.table.refusal(int(in_table[repeats[0]]), roles.time, remedy)
