"""Whether the rows of a table are cells or means, where the user has not said so."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpu_rfd.errors import RequestError, listing
from gpu_rfd.expressions.tree import chances_in
from gpu_rfd.lowering.observed import resolve_observable
from gpu_rfd.measurements.data import Data, are_whole
from gpu_rfd.measurements.rows import Rows
from gpu_rfd.measurements.units import as_formula
from gpu_rfd.model import Model

MANY_ROWS = 10  # for each time, from which they are cells. Experiments are seldom repeated so often
_FULL = 0.9  # of all pairs of a condition and a time, which a design measures at least


def evident_kind(
    model: Model, rows: Rows, formulas: Sequence[str], headings: str, are_side_by_side: bool
) -> tuple[str, str]:
    """Return the kind of some rows, and any doubt of it. `headings` are those of the measured columns."""
    per_snapshot = rows.typical_size(rows.by_snapshot[0])
    if rows.errors is not None and (rows.errors > 0).any():
        doubt = (
            f'The rows of {headings} are taken for means, as they have errors. If they are cells, give kind="cells".'
        )
        return "means", doubt * (per_snapshot >= MANY_ROWS)
    if per_snapshot >= MANY_ROWS:
        return "cells", ""
    per_time, are_counts = rows.typical_size(rows.by_time[0]), are_whole(rows.values).all()
    if per_time >= MANY_ROWS and not _look_designed(rows):
        if are_counts or any(chances_in(as_formula(model, formula)) for formula in formulas):
            return "cells", ""  # each with values of its own, such as its volume
        return "means", f'The rows of {headings} are taken for means. If each is a cell, give kind="cells".'
    if per_snapshot > 1 and are_counts and not are_side_by_side:
        return "cells", (
            f"The {per_snapshot:g} whole numbers of {headings} at each time are taken for so many cells. If they are "
            'replicates of a mean, give kind="means", and else kind="cells".'
        )
    could_be_cells = are_counts and per_snapshot == 1 and per_time >= MANY_ROWS and len(rows.by_time[1]) == 1
    doubt = f'The rows of {headings} are taken for means, one for each condition. If each is a cell, give kind="cells".'
    if are_counts and per_snapshot == 1 and len(rows.by_time[1]) > 1:
        return "means", (
            f"The whole numbers of {headings} are taken for means. If they follow one outbreak or one cell over time, "
            'give kind="series", or the intervals will be far too narrow. Otherwise give kind="means".'
        )
    return "means", doubt * bool(could_be_cells)


def _look_designed(rows: Rows) -> bool:
    """Say whether the conditions were chosen: they recur at every time, or at a single time they come in order."""
    times, conditions = len(rows.by_time[1]), len(rows.by_condition[1])
    if times > 1:
        return bool(len(rows.by_snapshot[1]) >= _FULL * times * conditions)
    changes = np.diff(rows.settings, axis=0)
    return bool(((changes > 0).any(axis=0) != (changes < 0).any(axis=0)).any())


def doubts_about_cells(model: Model, data: Data) -> Iterator[str]:
    """Doubt cells whose values no run could give."""
    are_counts = are_whole(data.values) & ~(data.values < 0).any(axis=0)
    for label, formula, is_a_count in zip(data.labels, data.formulas, are_counts, strict=True):
        if not is_a_count and _is_a_count(model, formula):
            yield (
                f"The rows of {listing([label])} are taken for cells, and so for counts of molecules, but not all are "
                'counts. Give kind="means" if they are means, or say what was measured, as in '
                f"observables={{{label!r}: 'normal(gain*{formula}, noise)'}}."
            )


def _is_a_count(model: Model, text: str) -> bool:
    """Say whether a formula is a species' count, or a sum of such."""
    try:
        formula = resolve_observable(model, text)
    except RequestError:  # it has parameters of its own
        return False
    terms = formula.args if formula.op == "add" else [formula]
    return all(term.op == "symbol" and term.value in model.counted for term in terms)
