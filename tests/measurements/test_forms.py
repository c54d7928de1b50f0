"""The same measurements in the forms that spreadsheets and other programs save."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_rfd as rfd
from gpu_rfd import limits
from tests.measurements.conftest import CELLS, MEANS, assert_same, contents, read, read_with_warning

BOTH = pytest.mark.parametrize("table", [CELLS, MEANS], ids=["cells", "means"])


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "data.csv"

    return save


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def rows_of(table):
    return [list(table.columns), *table.values.tolist()]


def as_r_writes(table, quote='"', mark=" "):
    header, *rows = rows_of(table)
    lines = [mark.join(map(str, [f"{quote}{number}{quote}", *row])) for number, row in enumerate(rows, start=1)]
    return "\n".join([mark.join(quote + heading + quote for heading in header), *lines])


FORMS = {
    "pandas": lambda table: table.to_csv(),
    "printed by pandas": lambda table: table.to_string(),
    "German Excel": lambda table: table.to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n") + ";;\r\n",
    "all in quotes": lambda table: table.to_csv(index=False, quoting=1),
    "thousands": lambda table: table.map(lambda value: f"{value:,.2f}").to_csv(index=False),
    "R": as_r_writes,
    "R with commas": lambda table: as_r_writes(table, mark=","),
    "R with tabs and no quotes": lambda table: as_r_writes(table, "", "\t"),
    "PyBNF with tabs": lambda table: "#\t" + table.to_csv(sep="\t", index=False),
    "PyBNF with tabs at the ends": lambda table: "#\t" + table.to_csv(sep="\t", index=False, lineterminator="\t\n"),
    "PyBNF with spaces": lambda table: "#  " + table.to_string(index=False),
    "numbered under #": lambda table: table.to_csv(sep="\t", index_label="#"),
    "COPASI": lambda table: "# " + table.rename(columns={"time": "Time", "M": "[M]"}).to_csv(sep="\t", index=False),
    "a unit among spaces": lambda table: table.rename(columns={"time": "Time (min)"}).to_string(index=False),
    "facts above": lambda table: "dose,10\nplate,3\n\n" + table.to_csv(index=False),
    "joined files": lambda table: table[:2].to_csv(index=False) + table[2:].to_csv(index=False),
    "rows put out of use": lambda table: table.to_csv(index=False) + "#5,1,1\n",
    "labels with #": lambda table: table.set_axis([f"#{k + 1}" for k in range(len(table))]).to_csv(),
}


@BOTH
@pytest.mark.parametrize("form", FORMS)
def test_a_file_gives_what_its_table_does(saved, table, form):
    assert_same(read(saved(FORMS[form](table))), table)


def test_a_few_labels_with_a_hash_are_said_to_be_comments(saved):
    data, warning = read_with_warning(saved(CELLS.rename(index={3: "#3"}).to_csv()))
    assert len(data.values) == len(CELLS) - 1 and "start with #, such as '#3," in warning


@pytest.mark.parametrize("column", ["M", "P"])
def test_a_blank_among_columns_that_spaces_line_up(saved, column):
    table = CELLS.astype(float)
    table.loc[4, column] = np.nan
    assert_same(read(saved(table.to_string(index=False, na_rep=""))), table)
    with pytest.raises(rfd.RequestError, match="line 3: a value is missing, and the spaces do not show which"):
        read(saved("time M P\n1 20 300\n2          5\n"))


def test_a_header_of_two_lines(saved):
    body = MEANS.to_csv(index=False, header=False)
    assert_same(read(saved("time,M,\nmin,Mean,SD\n" + body)), MEANS)
    with pytest.raises(rfd.RequestError, match="holds logarithms"):
        read(saved("time,M\nmin,log10\n1,0.3"))
    with pytest.raises(rfd.RequestError, match=r"twice or more, as 'M \(control\)', 'M \(treated\)'"):
        read(saved(",control,treated\ntime,M,M\n" + body))


@BOTH
@pytest.mark.parametrize("labels", [("Mean", "SD"), ("average", "st. dev."), ("", "")])
@pytest.mark.parametrize("decimals", [1, 9])
def test_rows_of_statistics_are_passed_over_and_said(saved, table, labels, decimals):
    statistics = table.agg(["mean", "std"]).round(decimals)
    forms = [pd.concat([table, statistics.set_axis(labels)]), pd.concat([table, statistics.assign(time=labels)])]
    for whole in forms[: 1 + bool(labels[0])]:
        for form in (whole, saved(whole.to_csv())):
            data, warning = read_with_warning(form)
            assert_same(data, table)
            assert "as a summary of the other rows" in warning


def test_the_mean_below_each_time_is_passed_over():
    blocks = [pd.concat([block, block.agg(["mean"])]) for _, block in CELLS.groupby("time")]
    assert_same(read_with_warning(pd.concat(blocks))[0], CELLS)


def test_labels_that_only_sound_like_statistics_are_data():
    data, _ = read_with_warning(CELLS.assign(medium=["SD", "YPD"] * 18, fraction=["nuclear", "total"] * 18))
    assert_same(data, CELLS)
    with pytest.raises(rfd.RequestError, match="statistics of several kinds"):
        read({"time": [1, 1], "statistic": ["mean", "sd"], "M": [8.2, 1.1]})


@given(st.integers(0, 2**32), st.sampled_from([0.5, 3, 40]), st.integers(1, 2))
@settings(deadline=None)
def test_no_cell_is_taken_for_a_statistic(seed, mean, times):
    random = np.random.default_rng(seed)
    table = {"time": random.integers(0, times, 40), "M": random.negative_binomial(2, 2 / (2 + mean), 40)}
    assert len(read(table, kind="cells").values) == 40


@pytest.mark.parametrize("headings", [("name", "value"), ("observableId", "measurement"), ("RNA", "spots")])
def test_a_long_table_of_cells(saved, headings):
    long = CELLS.reset_index(names="cell").melt(["cell", "time"], var_name=headings[0], value_name=headings[1])
    shuffled = long.sample(frac=1, random_state=1)
    assert_same(read(shuffled), CELLS)
    assert_same(read(saved(shuffled.to_csv())), CELLS)
    assert_same(read(long, observables="M", conditions=[]), CELLS[["time", "M"]])
    apart = read(long.drop(columns="cell"))
    assert_same(apart, pd.concat([CELLS[["time", "M"]], CELLS[["time", "P"]]]))
    assert "Each row stands alone" in apart.account


def test_a_long_table_of_means():
    long = CELLS.melt("time").groupby(["time", "variable"]).value.agg(mean="mean", sd="std", cells="size")
    assert_same(read(long.reset_index().rename(columns={"cells": "n_cells"})), CELLS, kind="means")


def test_names_of_a_long_table_that_the_model_lacks():
    long = CELLS.rename(columns={"P": "GFP"}).melt("time")
    assert "'GFP'" in read_with_warning(long)[1]
    assert read(long, observables={"M": "M", "GFP": "P"}).formulas == ["M", "P"]
    with pytest.raises(rfd.RequestError, match="holds 'GFP', none of which the model has"):
        read(long[long.variable == "GFP"])


@BOTH
def test_a_workbook(tmp_path, table):
    indented = [[None, *row] for row in rows_of(table)]
    path = workbook(tmp_path / "lab.xlsx", Notes=[["Imaged on", "Tuesday"]], Counts=[["Plate 3"], [], *indented])
    data = read(path)
    assert_same(data, table)
    assert "sheet 'Counts'" in data.account and "Its header is row 3" in data.account


def test_a_workbook_with_several_tables(tmp_path):
    path = workbook(tmp_path / "lab.xlsx", First=rows_of(CELLS), Second=[*rows_of(MEANS), [5, "#DIV/0!", 1]])
    data, warning = read_with_warning(path)
    assert data.is_of_cells and "not 'Second'" in warning and "lab.xlsx#First" in warning
    assert_same(read(f"{path}#First"), CELLS)
    with pytest.raises(rfd.RequestError, match="sheet 'Second', row 6: 'M' is '#DIV/0!'"):
        read(f"{path}#Second")
    with pytest.raises(rfd.RequestError, match="no sheet 'first'. Did you mean 'First'"):
        read(f"{path}#first")


def test_dates_in_a_workbook(tmp_path):
    for cell in (pd.Timestamp("2026-01-05").to_pydatetime(), pd.Timedelta("30min").to_pytimedelta()):
        with pytest.raises(rfd.RequestError, match="row 2.*That is a date or a clock's reading"):
            read(workbook(tmp_path / "lab.xlsx", Counts=[["time", "M"], [cell, 3]]))


def test_files_that_are_cut_short(saved, tmp_path):
    whole = workbook(tmp_path / "lab.xlsx", Counts=rows_of(CELLS)).read_bytes()
    for packed in (gzip.compress(CELLS.to_csv().encode()), whole):
        with pytest.raises(rfd.RequestError, match="data.csv.*cut short"):
            read(saved(packed[:-40]))


def test_what_is_too_large_is_refused_before_it_is_parsed(saved, monkeypatch, tmp_path):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", "")
        with archive.open("xl/worksheets/sheet1.xml", "w") as sheet:
            for _ in range(limits.FILE_BYTES // 2**20 + 1):
                sheet.write(bytes(2**20))
    with pytest.raises(rfd.RequestError, match="unpacks to more than 256 MiB"):
        read(saved(packed.getvalue()))
    with pytest.raises(rfd.RequestError, match="the limit is 134,217,728 cells"):
        read(saved("time,M\n1,2" + "," * 20_000 + "\n" * 20_000 + "2,3"))
    monkeypatch.setattr(limits, "WORKBOOK_CELLS", 100)
    with pytest.raises(rfd.RequestError, match="a sheet of more than 100 cells"):
        read(workbook(tmp_path / "lab.xlsx", Counts=rows_of(CELLS)))


@pytest.mark.parametrize(
    ("last", "outcome"),
    [("9;2,5;", 2.5), ("9;n.d.;\n9;1 200;", 1200), ("9;3;;;", 3), ("9;3;7", "line 1002: there is a value without")],
)
def test_what_comes_only_after_the_sample(saved, last, outcome):
    path = saved("time;M\n" + "".join(f"{k % 5};{k}\n" for k in range(1000)) + last)
    if isinstance(outcome, str):
        with pytest.raises(rfd.RequestError, match=outcome):
            read(path, kind="cells")
    else:
        assert read(path, observables={"M": "2*M"}).values[-1, 0] == outcome


def test_lines_keep_their_numbers_below_a_note_of_several(saved):
    with pytest.raises(rfd.RequestError, match="line 5: 'M' is 'x'"):
        read(saved('time,M,note\n1,2,"a\nb"\n\n2,x,'))


@given(
    st.sampled_from([",", ";", "\t", "|"]),
    st.sampled_from(".,"),
    st.sampled_from(["", "NA", "#N/A", "n.d."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.permutations(["time", "M", "P"]),
    st.tuples(st.booleans(), st.booleans(), st.sampled_from(["", "Plate 3, 5 May\n\n"])),
)
@settings(deadline=None)
def test_any_way_to_save_a_table_gives_the_same(tmp_path_factory, mark, decimal, missing, encoding, order, extras):
    has_index, is_quoted, title = extras
    table = CELLS.astype(float).mask(np.eye(len(CELLS), 3, 1, dtype=bool))
    text = table[order].to_csv(sep=mark, decimal=decimal, na_rep=missing, index=has_index, quoting=int(is_quoted))
    path = tmp_path_factory.mktemp("tables") / "cells.txt"
    path.write_bytes((title + text).encode(encoding))
    assert contents(read(path)) == contents(read(table))
