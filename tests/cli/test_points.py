import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.cli import points


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "points.csv").write_bytes(text.encode(encoding))
    return {name: column.tolist() for name, column in points.table(tmp_path / "points.csv").items()}


def test_a_grid_has_all_combinations():
    grid = points.grid(["c1=0:1:3", "c2 = 0.1:10:3:log", "S=5"])
    np.testing.assert_array_equal([*grid.values()], [np.repeat([0, 0.5, 1], 3), [0.1, 1, 10] * 3, [5] * 9])


@pytest.mark.parametrize("flag", ["c1", "c1=1:2", "c1=0:1:3:log", "c1=1:2:0", "c1=1:2:3:ln", "c1=a", "c1=1:2:1e15"])
def test_bad_grids(flag):
    with pytest.raises(rfd.RequestError, match="grid"):
        points.grid([flag])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "a,µ\n1.5,2\n3,4e2",
        '"a","µ"\r\n"1.5","2"\r\n\r\n"3","400"\r\n,\r\n',
        "sep=;\na;µ;\n1,5;2;\n3;4E+02;\n",
        "# a note, of sorts\na\tµ\n 1.5\t2 \n3\t400\n",
        ",a,µ\n0,1.5,2\n1,3,400\n",
        "a  µ\n1.5 2\n3   400\n",
    ],
)
def test_a_table_as_people_save_it(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == {"a": [1.5, 3], "µ": [2, 400]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n", "a header of names, and then"),
        ("a,a\n1,2", "'a' twice"),
        ("a,b\n1,2\n3", "line 3: 'b' is ''"),
        ("a,b\n1,5,2,5", "line 2: there is a value without a name"),
        ("a;b\n1,500;2", "line 2: 'a' is '1,500'"),
        ("a;b\n1.500;2,5", "line 2: 'b' is '2,5'"),
        ("a,b\n1,2\n#N/A,3", "line 3: 'a' is '#N/A'"),
        ("a,b\n1,NA", "'b' is 'NA'"),
    ],
)
def test_what_is_missing_or_ambiguous_is_refused(tmp_path, text, message):
    with pytest.raises(rfd.RequestError, match=message):
        read(tmp_path, text)
