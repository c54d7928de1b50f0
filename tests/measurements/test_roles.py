"""What a table's columns and rows are taken for, and when that is said."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_rfd as rfd
from tests.measurements.conftest import CELLS, MEANS, MODEL, assert_same, read, read_with_warning

TIMES = [1, 2, 1, 2]
FRACTIONS = [0.1, 0.2, 0.3, 0.4]


def test_rows_are_cells_or_means():
    assert read(CELLS).is_of_cells
    assert read({"time": [1] * 10, "glow": np.linspace(0, 1, 10)}, observables={"glow": "normal(M, 1)"}).is_of_cells
    assert not read({"time": [1, 2], "M": [3.5, 4]}).is_of_cells
    assert not read({"time": [1, 1, 1], "M": [3.1, 2.9, 3.3]}).is_of_cells
    assert not read({"time": [1, 1], "M": [3, 4], "M_SD": [1, 1]}).is_of_cells
    assert not read({"time": [1, 1], "k": [1, 2], "M": [3, 4]}).is_of_cells


def test_whole_triplicates_are_said_to_be_cells():
    table = {"time": np.repeat([1, 2], 3), "M": [19, 20, 20, 25, 26, 24]}
    data, warning = read_with_warning(table)
    assert data.is_of_cells and "'M'" in warning and 'kind="means"' in warning
    assert read(table, kind="cells").is_of_cells and not read(table, kind="means").is_of_cells


def test_cells_that_are_asked_for_as_means_are_averaged():
    groups = CELLS.groupby("time")
    summary = pd.concat([groups.mean(), groups.sem().add_suffix("_SEM")], axis=1)
    assert_same(read(CELLS, kind="means"), summary)


@pytest.mark.parametrize(
    ("table", "advice"),
    [(CELLS.assign(M=CELLS.M / 7), 'kind="means"'), (CELLS.assign(M_SD=1, P_SD=1), 'kind="cells"')],
)
def test_cells_that_do_not_look_like_it_are_doubted(table, advice):
    assert advice in read_with_warning(table)[1]


@pytest.mark.parametrize("times", [CELLS.time, 1])
def test_cells_with_values_of_their_own_are_still_cells(times):
    data = read(CELLS.assign(time=times, k=np.random.default_rng(1).lognormal(size=len(CELLS)).round(2)))
    assert data.is_of_cells and data.shape[0] > 30


def test_too_many_values_of_their_own_are_grouped():
    volumes = np.random.default_rng(1).lognormal(0, 0.3, 2000)
    data, warning = read_with_warning({"time": 1, "M": np.round(20 * volumes), "k": volumes})
    assert data.is_of_cells and data.shape[0] == 50 and "'k'" in warning
    np.testing.assert_allclose(data.conditions["k"][data.condition_of_row].mean(), volumes.mean())
    assert np.corrcoef(data.conditions["k"][data.condition_of_row], data.values[:, 0])[0, 1] > 0.98


def test_a_dose_response_stays_means():
    doses = np.geomspace(0.1, 10, 12)
    assert not read({"time": 1, "dose": doses, "M": np.sqrt(doses)}).is_of_cells
    data, warning = read_with_warning({"time": np.repeat([1, 2], 12), "dose": np.tile(doses, 2), "M": range(24)})
    assert data.kind == "means" and 'kind="series"' in warning
    data, warning = read_with_warning({"time": 1, "dose": doses, "M": range(12)})
    assert not data.is_of_cells and 'kind="cells"' in warning


def test_empty_cells_are_missing_and_other_columns_get_one_notice(tmp_path):
    (tmp_path / "cells.csv").write_text(
        "Cell,Time (min),M,P,note\n1,5,3,,dim\n2,5,NA,7,\n3,5,,,lost\n4,0,1,2,\n5,0,1,1,"
    )
    data, warning = read_with_warning(tmp_path / "cells.csv", kind="cells")
    assert warning.startswith("Ignored the columns 'Cell', 'note'")
    np.testing.assert_array_equal(data.values, [[1, 2], [1, 1], [3, np.nan], [np.nan, 7]])
    assert "Passed over line 4" in data.account


@pytest.mark.parametrize(
    ("column", "name", "options"),
    [
        *((column, column[0], {}) for column in ("k", "k (1/s)", "G", "S(0)", "S")),
        *((column, "S", {}) for column in ("[S]_0", "S.InitialParticleNumber")),
        ("Values[k]", "k", {}),
        ("S", "S", {"observables": ["M"]}),
        ("K", "k", {"conditions": ["k"]}),
        ("K", "k", {"conditions": "K"}),
        ("S(0)", "S", {"conditions": ["S"]}),
        ("S(0)", "S", {"conditions": ["S(0)"]}),
        ("Rate in 1/s", "k", {"conditions": {"Rate in 1/s": "k"}}),
    ],
)
def test_a_column_that_names_a_parameter_or_an_initial_count_is_a_condition(column, name, options):
    data = read({"time": TIMES, "M": FRACTIONS, column: [4, 4, 2, 2]}, **options)
    assert data.labels == ["M"] and data.conditions[name].tolist() == [2, 4]
    assert data.values.ravel().tolist() == [0.3, 0.4, 0.1, 0.2]


def test_with_conditions_no_other_column_is_one():
    table = {"time": TIMES, "M": FRACTIONS, "dose": [4, 4, 2, 2], "n": 200, "G": 1}
    data = read(table, conditions=["dose"])
    assert list(data.conditions) == ["dose"] and data.labels == ["M"]
    assert not read(table, conditions=[]).conditions


@pytest.mark.parametrize(
    ("column", "values"),
    [("N", [200, 180, 210, 190]), ("N", 200), ("n", 200), ("Dose", 1), ("dose", [0, 0, 5, 5]), ("k (relative)", 1)],
)
def test_a_doubtful_condition_is_said(column, values):
    table = MEANS.assign(**{column: values})
    data, warning = read_with_warning(table)
    assert len(data.conditions) == 1 and warning.count(f"The column {column!r}") == 1 and "conditions=" in warning
    assert_same(read(table, conditions=[]), MEANS)


@pytest.mark.parametrize("column", ["p", "m", "M (median)", "M [a.u.]", "M (fold change)", "M (%)"])
def test_a_doubtful_measurement_is_said(column):
    _, warning = read_with_warning({"time": [1, 2], column: [0.04, 0.001]})
    assert repr(column) in warning and "observables=" in warning


def test_a_species_that_only_looks_designed_is_said():
    table = CELLS.drop(columns="P").assign(S=np.tile([0, 1, 1], 12))
    data, warning = read_with_warning(table, observables="M", kind="cells")
    assert "S" in data.conditions and "'S'" in warning and "conditions=[]" in warning
    assert not read(table, observables="M", conditions=[]).conditions


def test_a_measured_species_is_no_condition():
    assert read(CELLS).labels == ["M", "P"]
    data, warning = read_with_warning(CELLS, observables="M")
    assert not data.conditions and warning.startswith("Ignored the columns 'P'")


@given(st.integers(0, 2**32), st.sampled_from([12, 50, 200]), st.floats(0.2, 0.8))
def test_the_state_of_a_gene_is_left_alone_or_said(seed, cells, share):
    gene = rfd.from_antimony("=> On; 1 - On; On =>; On; On => On + M; 30*On; On = 0; M = 0")
    random = np.random.default_rng(seed)
    table = {"time": np.repeat([1, 3, 8], cells), "M": random.poisson(8, 3 * cells)}
    data, warning = read_with_warning(table | {"On": random.binomial(1, share, 3 * cells)}, gene, "M")
    assert "'On'" in warning and ("conditions=[]" in warning or not data.conditions)


@pytest.mark.parametrize(
    "headings",
    [
        ("t", "M (mean)", "M (SD)"),
        ("Time_min", "M_mean", "M_sd"),
        ("Time [h]", "mean_M", "sd_M"),
        ("time.min.", "M.mean", "M.se"),
        ("TIME", "Mean M", "M Std Dev"),
        ("timepoint", "M (molecules per cell)", "M_SEM"),
        ("Time (s)", "M (mean, nM)", "M (nM) [s.e.m.]"),
        ("Time", "[M]", "sd(M)"),
    ],
)
def test_other_headings_of_means(headings):
    assert_same(read(MEANS.set_axis(headings, axis=1)), MEANS)


def test_the_error_of_a_mean():
    spread = MEANS.assign(M_SD=MEANS.M_SD * [10, 10, 20, 20], M_N=[100, 100, 400, 400])
    assert_same(read(spread), MEANS)
    assert_same(read(spread.assign(M_SEM=MEANS.M_SD)), MEANS)
    assert read(MEANS).may_be_spreads == ["M_SD"] and not read(spread).may_be_spreads
    assert_same(read(CELLS.groupby("time").agg(["mean", "std", "count"])), CELLS, kind="means")
    assert "M_N" in read_with_warning(MEANS.assign(SEM=1))[1]


def test_a_lacking_standard_deviation_is_typical():
    data, warning = read_with_warning({"time": [1, 2], "M": [1.5, 2], "M_SD": [0.2, 0.2], "P": [10, 50]})
    assert "'P' have no standard deviation" in warning
    np.testing.assert_allclose(data.sds, [[0.2, 5]] * 2)


@pytest.mark.parametrize(
    "headings",
    ["M_1 M_2 M_3", "M1 M2 M3", "M_0 M_1 M_2", "M M.1 M.2", "M M M", "M_rep1 M_rep2 M_rep4", "M(1) M(2) M(3)"],
)
def test_replicates_side_by_side(headings):
    values = np.array([[19, 20, 22], [25, 26, 24]])
    data = read(pd.DataFrame(np.column_stack([[1, 2], values]), columns=["time", *headings.split()]))
    assert_same(data, {"time": np.repeat([1, 2], 3), "M": values.ravel()}, kind="means")


def test_cells_side_by_side_stay_together():
    first, second = (CELLS[["M", "P"]][half::2].reset_index(drop=True) for half in (0, 1))
    table = pd.concat([first.add_suffix(" (rep 1)"), second.add_suffix(" (rep 2)")], axis=1)
    assert_same(read(table.assign(time=CELLS.time[::2].values)), CELLS)


@pytest.mark.parametrize("column", ["M (log10)", "log10(M)", "M_log10"])
def test_logarithms_are_refused_with_the_observable_to_use(column):
    table = {"time": [1, 2], column: [0.9, 1.1]}
    for observables in (None, "M"):
        with pytest.raises(rfd.RequestError, match=r"holds logarithms.*: 'log10\(M\)'}"):
            read(table, observables=observables)
    assert read(table, observables={column: "log10(M)"}).formulas == ["log10(M)"]
    assert read_with_warning(table | {"M": [8, 12.5]})[0].values.ravel().tolist() == [8, 12.5]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"age": [1], "M": [1]}, "needs a column 'time'"),
        ({"time": [1], "spots": [1]}, "No column.*observables="),
        ({"time": [1], "M_10": [1], "M_100": [1]}, "No column"),
        ({"time": [1], "M (control)": [1], "M (treated)": [1]}, "'M' twice.*below each other"),
        ({"time": [1], "M": [1], "time.1": [2], "M.1": [1]}, "'time' twice"),
        ({"time": [1], "M": [1], "dose (log10)": [1]}, "holds logarithms. Give the values"),
        ({"time": [1, None], "M": [1, 2]}, "row 1: 'time' is missing"),
        ({"time": [1, -1], "M": [1, 2]}, "row 1: 'time' is -1. Runs start at time 0"),
        ({"time": [1, np.inf], "M": [1, 2]}, "row 1: 'time' is inf.*steady state"),
        ({"time": pd.to_timedelta([1, 2], unit="min"), "M": [1, 2]}, "row 0.*That is a duration"),
        ({"time": pd.to_datetime(["2026-01-05", "2026-01-06"]), "M": [1, 2]}, "row 0.*That is a date"),
        *(({"time": [text], "M": [1]}, "That is a date") for text in ("05/01/2026", "0:30:00", "5-Jan-26")),
        ({"time": [1, 2], "M": [1, "many"]}, "row 1: 'M' is 'many'"),
        ({"time": [1, 2], "M": [1, 2], "M_SD": [1, -1]}, "row 1: 'M_SD' is -1"),
        ({"time": [1, 2], "M": [1, 2], "M_SD": 1, "M_N": [9, 0]}, "row 1: 'M_N' is 0.*number of cells"),
        ({"time": [1, 2], "M": [1, 2], "k": [1, None]}, "row 1: 'k' is missing"),
        ({"time": [1, 2], "M": [1, 2], "P": [None, None]}, "'P' of data is empty"),
        ({"time": [1, 2], "M": [1, 2], "S (before)": [1, 0.5]}, "'S' is 0.5"),
        ({"time": [], "M": []}, "empty"),
        ({"time": [1] * 600, "M": 1, "k": np.arange(600)}, "600 conditions, and the limit is 500"),
    ],
)
def test_bad_data_are_refused(table, message):
    with pytest.raises(rfd.RequestError, match=message):
        read(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "cell"}, "kind must be one of cells, means.*Did you mean 'cells'"),
        ({"units": "nM"}, "units must be one of counts, model"),
        ({"conditions": ["dose"]}, "needs a column 'dose'"),
        ({"conditions": ["dos"]}, "'dos' is not a parameter.*Did you mean 'dose'"),
        ({"conditions": 3}, "conditions must be a list"),
        ({"conditions": ["M"], "observables": "M"}, "both measured and a condition"),
        ({"observables": {"M": 1}}, "observables must map columns"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(rfd.RequestError, match=message):
        read(CELLS, **options)


def test_cells_in_too_many_columns_are_refused():
    with pytest.raises(rfd.RequestError, match="up to 3 columns"):
        read(CELLS.assign(G=1, S=2), observables=list("GMPS"))


def test_the_account():
    table = MEANS.assign(M_N=100, dose=5, note="dim").rename(columns={"time": "Time (h)"})
    assert rfd.describe_data(MODEL, table, observables="M", conditions="dose").splitlines() == [
        "data: 4 rows of means at 4 times in 1 condition, from 4 rows.",
        "  Time (h)  the time, from 0.5 to 4 in the model's unit",
        "  M         measures M",
        "  M_SD      the spread between the cells behind each value of M",
        "  M_N       the number of cells behind each value of M",
        "  dose      a condition: it sets the parameter dose",
        "  note      not used",
    ]
