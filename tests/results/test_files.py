import csv

import pytest

import gpu_rfd as rfd

MODEL = rfd.load("birth-death")
QUESTIONS = {
    "time,observable,expectation,sd": lambda **o: rfd.simulate(MODEL, [0, 1], **o),
    "time,observable,parameter,sensitivity,stderr": lambda **o: rfd.sensitivity(MODEL, [0, 1], **o),
    "time,observable,parameter,parameter2,hessian,stderr": lambda **o: rfd.hessian(MODEL, [0, 1], **o),
    "time,observable,scenario,difference,stderr": lambda **o: rfd.compare(MODEL, [0, 1], {"β, off": {"c1": 0}}, **o),
}


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("header", QUESTIONS)
def test_both_formats_hold_the_result(header, tmp_path):
    result = QUESTIONS[header](runs=20, seed=2**64 - 1, paths=True, observables=["S", "max(S, 1)"])
    rfd.save(result, tmp_path / "r.NC")
    assert rfd.open_result(tmp_path / "r.NC").identical(result)

    rfd.save(result, tmp_path / "r.csv")
    rows, (*dims, value, error) = rows_of(tmp_path / "r.csv"), header.split(",")
    assert ",".join(rows[0]).startswith(header) and len(rows) == result[value].size
    for row in rows:
        entry = result.sel({dim: float(row[dim]) if dim == "time" else row[dim] for dim in dims})
        assert (float(row[value]), float(row[error])) == (entry[value], entry[error])


def test_names_that_start_like_formulas_stay_text(tmp_path):
    rfd.save(
        rfd.simulate(rfd.Model({"=1+1": 1, "@A": 2}), [0], observables=["=1+1", "@A", "-`@A`"], runs=2),
        tmp_path / "r.csv",
    )
    rows = rows_of(tmp_path / "r.csv")
    assert [(row["observable"], row["expectation"]) for row in rows] == [
        ("'=1+1", "1.0"),
        ("'@A", "2.0"),
        ("'-`@A`", "-2.0"),
    ]


def test_files_that_cannot_be_opened(tmp_path):
    rfd.save(rfd.simulate(MODEL, [0], runs=2).assign_attrs(format_version=2), tmp_path / "new.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "new.nc").read_bytes()[:999])
    for name, message in [("new.nc", "Upgrade"), ("cut.nc", "damaged"), ("none.nc", "no file")]:
        with pytest.raises(rfd.StorageError, match=message):
            rfd.open_result(tmp_path / name)
