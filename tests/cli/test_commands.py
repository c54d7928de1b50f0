import csv
import io
import os
import pty
import subprocess
import sys
import warnings

import pytest

import gpu_rfd as rfd
from gpu_rfd.cli import main
from tests.support import COMMAND


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.formatwarning", warnings.formatwarning)

    def command(line, *more):
        monkeypatch.setattr(sys, "argv", ["gpu-rfd", *line.split(), *more])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command


def test_flags_mean_what_the_arguments_do(run):
    flags = (
        "--t-end 2 --points 3 --parameters c2,S --step c2=0.1 --set c1=50,S=40 --runs 50 --seed 4 --difference forward"
    )
    status, out, err = run(f"sensitivity birth-death {flags} --out - --observables", "S, max(S, 45)")
    model = rfd.load("birth-death").replace(parameters={"c1": 50}, species={"S": 40})
    options = {"step": {"c2": 0.1}, "runs": 50, "seed": 4, "difference": "forward", "observables": ["S", "max(S, 45)"]}
    expected = rfd.sensitivity(model, [0, 1, 2], ["c2", "S"], **options).sensitivity.values.ravel().tolist()
    assert (status, err) == (0, "")
    assert [float(row["sensitivity"]) for row in csv.DictReader(io.StringIO(out))] == expected


def test_the_table_ranks_by_scaled_effect_and_files_are_written(run, tmp_path):
    status, out, _ = run(
        "sensitivity gene-expression --t-end 20 --observables P --seed 1 --rtol 0.2 --out r.nc --plot r.png"
    )
    assert status == 0
    ranked = [line.split()[1] for line in out.split("\n\n")[1].splitlines()]
    assert ranked[-2:] == ["c", "d"]  # d has the largest plain derivative
    assert rfd.open_result("r.nc").sizes["time"] == 101
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("simulate birth-death --times 0,1", "100"),
        ("hessian birth-death --t-end 1", "parameter2"),
        ("simulate birth-death --t-end 1 --runs 1.5e2 --points 1e1 --seed 18446744073709551615", "150 runs"),
        ("sweep birth-death --times 0 --grid S=10:30:3 --grid c2=1,2 --runs 1", "5  30   2           S    30"),
        ("sweep birth-death --t-end 1 --grid c1=1,2 --parameters c2 --step 0.1 --out - --plot r.svg", "point,c1,time,"),
        ("distribution birth-death --times 0", "100            1"),
        ("distribution gene-expression --t-end 9 --observable M --parameters a --out r.csv --plot r.png", "fisher"),
        ("compare birth-death --t-end 1 --scenario down:c1=50,c2=1.1 --scenario S=0", "down"),
        ("show rho-gtpase --set c2=7", "A + RD -> RDA  at  c2*A*RD"),
        ("sensitivity --help", "--absolute-step"),
        ("--version", rfd.__version__),
    ],
)
@pytest.mark.slow
def test_the_other_commands(run, line, shown):
    status, out, _ = run(line)
    assert status == 0 and shown in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate nothing.xml --t-end 1", "no file"),
        ("simulate birth-death", "--t-end"),
        ("simulate birth-death --t-end nan", "--t-end must be a positive"),
        ("simulate birth-death --t-end 1 --points 0", "--points"),
        ("simulate birth-death --t-end 1 --points 1000000000000", "GB"),
        ("simulate birth-death --t-end 1 --runs 0", "runs must be"),
        ("simulate birth-death --t-end 1 --set c2", "NAME=VALUE"),
        ("simulate birth-death --t-end 1 --set c22=1", "Did you mean 'c2'"),
        ("simulate birth-death --t-end 1 --set c2=-1", "is -1"),
        ("simulate birth-death --t-end 1 --fluctuation wide", "needs a number"),
        ("simulate birth-death --t-end 1 --out r.xlsx", ".csv or .nc"),
        ("simulate birth-death --t-end 1 --out no/such/r.csv", "Cannot write"),
        ("simulate birth-death --t-end 1 --plot r.doc", ".png"),
        ("simulate birth-death --t-end 1 --out r.nc --checkpoint r.nc", "different files"),
        ("sweep birth-death --t-end 1", "either --grid"),
        ("sweep birth-death --t-end 1 --csv p.csv --out p.csv", "would be overwritten"),
        ("distribution gene-expression --t-end 1", "Choose it with --observable"),
        ("simulate birth-death --t-end 1 --paths", "NetCDF"),
        ("show birth-death --system-size big", "avogadro"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(run, line, message, monkeypatch):
    monkeypatch.setattr("gpu_rfd.ensemble.batches._take_turn", pytest.fail)
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err and err.count("\n") == 1


def test_a_terminal_gets_a_progress_bar():
    screen, terminal = pty.openpty()
    command = [*COMMAND, "simulate", "birth-death", "--t-end", "100", "--runs", "20000"]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(terminal)
        shown = b""
        while b"% of 20,000 runs" not in shown:
            shown += os.read(screen, 4096)  # raises if the command ends without it
        process.kill()
    os.close(screen)
