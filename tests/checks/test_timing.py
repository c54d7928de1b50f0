import re
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from gpu_rfd.backends.cupy import backend as cupy_backend
from gpu_rfd.checks import comparison, timing
from gpu_rfd.checks.timing import Job
from gpu_rfd.cli import app, report
from gpu_rfd.examples.bundled import birth_death


def timed_on_a_virtual_clock(monkeypatch, seconds_for):
    """The first call with each number of runs takes 30 s longer, as if it compiled a kernel."""
    clock, compiled = SimpleNamespace(now=0.0), set()

    def ask(runs):
        clock.now += seconds_for(runs) + 30 * (runs not in compiled)
        compiled.add(runs)

    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    return timing.time_job(SimpleNamespace(question=lambda **options: ask), "cpu", "double", least_seconds=1)


def test_compiling_is_not_counted_as_simulating(monkeypatch):
    found = timed_on_a_virtual_clock(monkeypatch, lambda runs: runs / 2000)
    assert found.runs_a_second == pytest.approx(2000) and 1 <= found.seconds < 4


def test_the_runs_grow_until_they_fill_a_gpu(monkeypatch):
    found = timed_on_a_virtual_clock(monkeypatch, lambda runs: 1.5 * max(1, runs / 16384))
    assert found.runs_a_second == pytest.approx(16384 / 1.5)


@pytest.fixture
def short_report(stand_in, monkeypatch):
    monkeypatch.setattr(comparison, "BACKENDS", ("cupy", "cpu"))
    monkeypatch.setattr(comparison, "CASES", {})
    monkeypatch.setattr(report, "JOBS", {"Short": Job(birth_death, 0.2, ["c2"])})
    monkeypatch.setattr(report, "LEAST_SECONDS", 0)
    return lambda: CliRunner().invoke(app, ["check", "--report"])


@pytest.mark.slow
def test_a_report_describes_checks_and_times_the_machine(short_report):
    command = short_report()
    assert command.exit_code == 0
    assert "- Stand-in: sm_80, 1 multiprocessors" in command.stdout and "| cupy | ok | agrees" in command.stdout
    assert re.search(
        r"\| Short \| cupy( \| [\d,]+ \(of 64\)){2} \| [\d.]+ \| [\d.]+, and [\d.]+ on paper", command.stdout
    )


@pytest.mark.slow
@pytest.mark.parametrize("is_verified", [True, False], ids=["before the job", "in its answer"])
def test_a_mismatch_in_a_timed_job_is_an_error(short_report, is_verified, monkeypatch):
    source = cupy_backend.cuda_source
    monkeypatch.setattr(cupy_backend, "cuda_source", lambda s: source(s).replace("return exponential /", "return 9 /"))
    if not is_verified:
        monkeypatch.setattr(cupy_backend, "verify_kernel", lambda *kernel: None)
    command = short_report()
    assert command.exit_code == 1 and re.search(r"\| Short \| cupy .*FAILED", command.stdout)
    assert not re.search(r"\| Short \| cpu .*FAILED", command.stdout)
