import os
import re
import subprocess
import sys

import pytest

from benchmarks.gpu.__main__ import TIMED
from benchmarks.gpu.report import Part, Report
from gpu_rfd.backends.choice import has_nvidia_driver

# All that the extras install, other than CuPy, pytest and hypothesis.
ABSENT = "dask distributed nbclient nbformat ipykernel xdist pytest_timeout SALib roadrunner rebop bngsim bioscrape"


@pytest.fixture
def make_gpu(tmp_path, pytestconfig):
    (tmp_path / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({ABSENT.split()}))")
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "GPU_RFD_DATA": str(tmp_path / "absent")}

    def make(flags=""):
        command = ["make", "gpu", f"PYTHON={sys.executable}", f"GPU_FLAGS={flags} --report {tmp_path / 'report.md'}"]
        done = subprocess.run(command, cwd=pytestconfig.rootpath, env=environment, capture_output=True, text=True)
        return done.returncode, (tmp_path / "report.md").read_text()

    return make


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.longest
def test_a_rehearsal_with_nothing_but_what_it_is_said_to_need(make_gpu, nvrtc):
    status, report = make_gpu("--rehearse")
    assert status == 0 and ", 0 failed, 0 ran out of time" in report, report
    assert all(f"| {title} | {backend} |" in report for title in TIMED for backend in ("cpu", "cupy"))
    assert 'It agrees with "reference"' in report and "A fit of 600 cells takes" in report
    assert re.search(r"Collecting the tests: \d{3,}/", report) and "2 passed" in report


@pytest.mark.slow
@pytest.mark.skipif(has_nvidia_driver(), reason="it describes a machine without a GPU")
def test_without_a_gpu_it_says_so_and_fails(make_gpu):
    status, report = make_gpu()
    assert status != 0 and "There is no usable GPU" in report


def python(title, code, share=1):
    return Part(title, ["-c", code], share)


def test_a_part_that_crashes_or_hangs_hides_no_other_and_each_is_written_before_the_next(tmp_path):
    report = Report(tmp_path / "report.md", seconds=200)
    report.run_all(
        [
            python("crash", "import os; print('so far', flush=True); os.abort()"),
            python("hang", "import time; time.sleep(600)", share=0.002),
            python("last", f"print('it has', 'hang: failed' in open({str(report.path)!r}).read())"),
        ]
    )
    assert not report.finish()
    written = report.path.read_text()
    assert re.search(r"crash: failed.*so far.*hang: failed.*It was ended.*it has True", written, re.DOTALL)
    assert "1 passed, 2 failed, 0 ran out of time" in written


def test_parts_for_which_no_time_is_left_are_named_and_are_no_success(tmp_path):
    report = Report(tmp_path / "report.md", seconds=0)
    report.run_all([python("late", "print('done')")])
    assert not report.finish() and "late: ran out of time" in report.path.read_text()
