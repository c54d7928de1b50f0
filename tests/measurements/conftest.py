import warnings

import numpy as np
import pandas as pd

import gpu_rfd as rfd
from gpu_rfd.questions.fit import data_of

MODEL = rfd.from_antimony(
    "G => G + M; k*G; M => M + P; n*M; M =>; M; S => ; S; G = 1; M = 0; P = 0; S = 5; k = 2; n = 1; dose = 0"
)
_RANDOM = np.random.default_rng(1)
CELLS = pd.DataFrame({"time": np.repeat([0.5, 2, 4], 12), "M": _RANDOM.poisson(8, 36), "P": _RANDOM.poisson(1500, 36)})
MEANS = pd.DataFrame({"time": [0.5, 1, 2, 4], "M": [7.9, 12.6, 17.3, 19.6], "M_SD": [0.3, 0.4, 0.5, 0.5]})


def read(table, model=MODEL, observables=None, kind=None, conditions=None, units=None):
    """Any warning is an error."""
    return data_of(
        model, pd.DataFrame(table) if isinstance(table, dict) else table, observables, kind, conditions, units
    )


def read_with_warning(table, *args, **options):
    """The data, and the text of the one warning."""
    with warnings.catch_warnings(record=True, action="always") as notices:
        data = read(table, *args, **options)
    [notice] = notices
    return data, str(notice.message)


def contents(data):
    """All that a fit uses, in an order that does not depend on the table's."""
    columns = [data.times[data.time_of_row], *(values[data.condition_of_row] for values in data.conditions.values())]
    rows = np.column_stack([*columns, data.values, *([] if data.sds is None else [data.sds])])
    return data.is_of_cells, data.formulas, list(data.conditions), sorted(np.nan_to_num(rows, nan=-1).round(9).tolist())


def assert_same(data, table, **options):
    assert contents(data) == contents(read(table, **options))
