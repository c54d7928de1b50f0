"""What a table's columns and rows are taken for."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gpu_rfd as rfd
from gpu_rfd.fitting.data import read_data

MODEL = rfd.from_antimony("G => G + M; k*G; M => M + P; M; M =>; M; S => ; S; G = 1; M = 0; P = 0; S = 5; k = 2")


def read(columns=None, **table):
    return read_data(pd.DataFrame(table), MODEL, columns)


def test_rows_are_cells_or_means():
    assert read(time=[1, 1, 2, 2], M=[0, 3, 1, 4]).is_of_cells
    assert read(time=[1] * 10, M=np.linspace(0, 1, 10)).is_of_cells
    assert not read(time=[1, 2], M=[3, 4]).is_of_cells
    assert not read(time=[1, 1, 1], M=[3.1, 2.9, 3.3]).is_of_cells
    assert not read(time=[1, 1], M=[3, 4], M_SD=[1, 1]).is_of_cells
    assert not read(time=[1, 1], k=[1, 2], M=[3, 4]).is_of_cells


def test_a_file_of_pybnf(tmp_path):
    (tmp_path / "data.exp").write_text("#   time   M   M_SD\n  0   0   0\n  10.0 1.5e0   0.25\n 20 NaN NaN\n")
    data = read_data(tmp_path / "data.exp", MODEL, None)
    assert (data.times.tolist(), data.values.tolist(), data.sds.tolist()) == ([0, 10], [[0], [1.5]], [[0.25], [0.25]])


def test_empty_cells_are_missing_and_other_columns_get_one_notice(tmp_path):
    (tmp_path / "cells.csv").write_text(
        "Cell,Time (min),m,P,note\n1,5,3,,dim\n2,5,NA,7,\n3,5,,,lost\n4,0,1,2,\n5,0,1,1,"
    )
    with warnings.catch_warnings(record=True, action="always") as notices:
        data = read_data(tmp_path / "cells.csv", MODEL, None)
    assert [str(notice.message)[:34] for notice in notices] == ["Ignored the columns 'Cell', 'note'"]
    np.testing.assert_array_equal(data.values, [[1, 2], [1, 1], [3, np.nan], [np.nan, 7]])


@pytest.mark.parametrize(
    ("column", "name", "observed"),
    [("k", "k", None), ("G", "G", None), ("S(0)", "S", None), ("S", "S", None), ("S", "S", ["M"])],
)
def test_a_column_that_names_a_parameter_or_an_initial_count_is_a_condition(column, name, observed):
    data = read(observed, time=[1, 2, 1, 2], M=[0.1, 0.2, 0.3, 0.4], **{column: [4, 4, 2, 2]})
    assert data.labels == ["M"] and data.conditions[name].tolist() == [2, 4]
    assert data.values.ravel().tolist() == [0.3, 0.4, 0.1, 0.2]


def test_a_measured_species_is_no_condition():
    random = np.random.default_rng(1)
    table = {"time": np.repeat([1, 2], 100), "M": random.poisson(3, 200), "P": random.poisson(20, 200)}
    assert read(**table).labels == ["M", "P"]
    with pytest.warns(rfd.RfdWarning, match="Ignored the columns 'P'"):
        assert not read(["M"], **table).conditions


def test_a_lacking_standard_deviation_is_typical():
    with pytest.warns(rfd.RfdWarning, match="'P' have no standard deviation"):
        data = read(time=[1, 2], M=[1.5, 2], M_SD=[0.2, 0.2], P=[10, 50])
    np.testing.assert_allclose(data.sds, [[0.2, 5]] * 2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"t": [1], "M": [1]}, "needs a column 'time'"),
        ({"time": [1], "spots": [1]}, "No column.*observables="),
        ({"time": [1, None], "M": [1, 2]}, "row 1: 'time' is missing"),
        ({"time": [1, -1], "M": [1, 2]}, "row 1: 'time' is -1. Runs start at time 0"),
        ({"time": [1, 2], "M": [1, "many"]}, "row 1: 'M' is 'many'"),
        ({"time": [1, 2], "M": [1, 2], "M_SD": [1, -1]}, "row 1: 'M_SD' is -1"),
        ({"time": [1, 2], "M": [1, 2], "k": [1, None]}, "row 1: 'k' is missing"),
        ({"time": [1, 2], "M": [1, 2], "P": [None, None]}, "'P' of data is empty"),
        ({"time": [], "M": []}, "empty"),
        ({"time": [1] * 600, "M": 1, "k": np.arange(600)}, "600 conditions, and the limit is 500"),
    ],
)
def test_bad_data_are_refused(table, message):
    with pytest.raises(rfd.RequestError, match=message):
        read(**table)


def test_cells_in_too_many_columns_are_refused():
    with pytest.raises(rfd.RequestError, match="up to 3 columns"):
        read(list("GMPS"), time=[1, 1], G=1, M=[1, 2], P=[1, 2], S=[1, 2])
