"""Tables as people save them, through a sweep, whose result repeats the values that it read."""

import gzip
import warnings
import zipfile

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_rfd as rfd
from gpu_rfd.tables.spelling import Spelling

MODEL = rfd.Model({"X": 0}, {"a": 1, "µ": 1, "b": 1}, [rfd.Reaction("-> X", rate="a + µ + b")])
CLEAN = {"a": [1.5, 3], "µ": [2, 4000]}


def swept(points):
    result = rfd.sweep(MODEL, [0], points, runs=1)
    return {name: result[name].values.tolist() for name in MODEL.parameters if name in result.coords}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "points.csv").write_bytes(text.encode(encoding))
    return swept(tmp_path / "points.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert read(tmp_path, "a,µ\r\n1.5,2\r\n3,4e3", encoding) == CLEAN


SPELLINGS = {
    "quotes and empty rows": '"a","µ"\r\n"1.5","2"\r\n\r\n"3","4000"\r\n,\r\n',
    "decimal commas": "sep=;\na;µ;\n1,5;2;\n3;4E+03;\n",
    "a stated delimiter": "sep=:\na:µ\n1.5:2\n3:4000",
    "comments": "# a note, of sorts\na\tµ\n 1.5\t2 \n# another\n3\t4000\n",
    "index of pandas": ",a,µ\n0,1.5,2\n1,3,4000\n",
    "spaces": "a  µ\n1.5 2\n3   4000\n",
    "header as a comment": "#  a \t µ\n  1.5 2\n 3   4000\n",
    "another case": "A,µ\n1.5,2\n3,4000",
    "title": "Sweep of a and µ\nMade on 3 May, 2026\n\na,µ\n1.5,2\n3,4000",
    "row of units": "a,µ\n1/s,µM\n1.5,2\n3,4000",
    "no units": "a,µ\n-,-\n1.5,2\n3,4000",
    "wide digits": "a,µ\n１．５,2\n3,4000",
    "units in the header": "a (1/s),µ [mM]\n1.5,2\n3,4000",
    "thousands by commas": 'a,µ\n1.5,2\n3,"4,000"',
    "thousands by spaces": "a;µ\n1,5;2\n3;4\u00a0000",
    "thousands by points": "a;µ\n1,5;2\n3;4.000,0",
    "markdown": "```\n| a | µ |\n|---|---|\n| 1.5 | 2 |\n| 3 | 4000 |\n```",
    "header again": "a,µ\n1.5,2\na,µ\n3,4000",
    "kept as text": "a,µ\n'1.5,2\n300%,4000",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_table_as_people_save_it(tmp_path, name):
    assert read(tmp_path, SPELLINGS[name]) == CLEAN


def test_notes_and_row_numbers_are_left_out_with_one_notice(tmp_path):
    with warnings.catch_warnings(record=True, action="always") as notices:
        assert read(tmp_path, 'ID,a,Notes,µ\n1,1.5,"low, as in 2019",2\n2,3,,4000') == CLEAN
    assert [str(notice.message)[:33] for notice in notices] == ["Ignored the columns 'ID', 'Notes'"]


def test_a_data_frame_is_read_like_a_file():
    assert swept(pd.DataFrame({"A": ["1.5", " 3"], "µ (mM)": [2, 4000]})) == CLEAN
    assert swept(pd.DataFrame(CLEAN).set_index("a")) == CLEAN


def test_a_packed_file(tmp_path):
    (tmp_path / "points.csv.gz").write_bytes(gzip.compress("a,µ\n1.5,2\n3,4000".encode()))
    assert swept(str(tmp_path / "points.csv.gz")) == CLEAN
    with zipfile.ZipFile(tmp_path / "points.xlsx", "w") as workbook:
        workbook.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(rfd.RequestError, match="Save a spreadsheet as CSV"):
        swept(tmp_path / "points.xlsx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "is empty"),
        ("a,b\n", "a header of names, and then"),
        ("1,2\n3,4", "needs a header that names its columns"),
        ("a,a\n1,2", "'a' twice"),
        ("a,bb\n1,2", "'bb' is not a parameter.*Did you mean 'b'"),
        ("a,b\n1,2\n3", "line 3: 'b' is ''"),
        ("a,b\n1,5,2,5", "line 2: there is a value without a name"),
        ("a,,b\n1,5,2\n3,5,2", "line 2: there is a value without a name"),
        ("a;b\n1,500;2", "line 2: 'a' is '1,500'.*thousands or decimals"),
        ("a;b\n1.500;2,5", "line 2: 'b' is '2,5'.*this table's points and commas"),
        ("a,b\n1,2\n#N/A,3", "line 3: 'a' is '#N/A'"),
        ("a,b\n#DIV/0!,#REF!\n1,2", "line 2: 'a' is '#DIV/0!'"),
        ("a,b\n1,NA", "'b' is 'NA'"),
        ("a,b\n1,2\nTotal,2", "line 3: 'a' is 'Total'"),
        ("a,b\n1,1e999", "finite"),
        ('a,b\n1,2\n"3,4\n5,6', "quotation mark"),
    ],
)
def test_what_is_missing_or_ambiguous_is_refused(tmp_path, text, message):
    with pytest.raises(rfd.RequestError, match=message):
        read(tmp_path, text)


@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=1), st.integers(0, 4), st.sampled_from([",.", ".,", " ,", "'."])
)
def test_no_spelling_is_read_as_another_number(numbers, decimals, marks):
    """The exception is a table in which every point could mark decimals, and is then taken to."""
    values = [number / 10**decimals for number in numbers]
    cells = [f"{value:,.{decimals}f}".translate(str.maketrans(",.", marks)) for value in values]
    could_be_decimals = marks == ".," and not decimals and max(map(abs, numbers)) < 10**6
    spelling = Spelling(cells, is_parted_by_commas=False)
    assert could_be_decimals or all(spelling.value(cell) in (None, v) for cell, v in zip(cells, values, strict=True))
