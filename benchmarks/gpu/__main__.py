"""Proves and measures the GPU path. The parts that tell most come first, and the report is written as they end."""

import argparse
import itertools
import os
import sys
from pathlib import Path

from benchmarks.gpu.parts import LARGE_NETWORK
from benchmarks.gpu.report import PASSED, Part, Report
from gpu_rfd.backends.threads import usable_cores
from gpu_rfd.checks.cases import CASES
from gpu_rfd.cli.report import PACE_COLUMNS, PACE_NOTE, heading

TIMED = [
    "Gene expression with control variates, t = 100",
    "Rho, all rates, t = 10",
    LARGE_NETWORK,
    "An epidemic with leaps, t = 100",
]
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",  # or JAX would take three quarters of the GPU's memory in each process
    "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
}
_PYTEST = ["-m", "pytest", "-q", "--tb=short", "--disable-warnings", "-p", "no:cacheprovider"]
_MOST_AT_ONCE = 16  # processes, each of which needs about half a gigabyte of the GPU's memory
_TESTS_IN_A_PART = 4  # which outweigh the start of a process, and still share out well
_LONG, _SHORT = 1 / 3, 1 / 6  # shares of all the time, for parts that run side by side and for those that run alone


def own_part(is_rehearsal, share, kind, *title):
    arguments = ["-m", "benchmarks.gpu.parts", *["--rehearse"] * is_rehearsal, kind, *title]
    return Part(title[0] if title else f"The {kind}", arguments, share)


def run_the_tests(report, is_rehearsal, at_once):
    """Run the tests that are marked `gpu`, a few to a process. A rehearsal takes two emulated ones in their place."""
    listing = Part("Collecting the tests", [*_PYTEST, "--collect-only", "-m", "gpu"], _SHORT, is_summed_up=True)
    outcome = report.run(listing)
    report.record(listing, outcome)
    names = [line for line in outcome.printed.splitlines() if line.startswith("tests/") and "::" in line]
    if is_rehearsal:
        names = [name.replace("cupy", "emulated cupy") for name in names if "lone_dimerisation" in name][:2]
    parts = []
    for function, of_function in itertools.groupby(names, key=lambda name: name.partition("[")[0]):
        cases = list(of_function)
        for first in range(0, len(cases), _TESTS_IN_A_PART):
            some = cases[first : first + _TESTS_IN_A_PART]
            parts.append(Part(function, [*_PYTEST, *some], _LONG, is_summed_up=True))
    report.run_all(parts, at_once)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=8, help="after which no part goes on")
    parser.add_argument("--report", type=Path, default=Path("gpu-report.md"), help="the file to write")
    parser.add_argument("--rehearse", action="store_true", help="with tiny jobs, on the emulated GPU of the tests")
    options = parser.parse_args()
    os.environ.update(_ENVIRONMENT)
    report, at_once = Report(options.report, 60 * options.minutes), min(usable_cores(), _MOST_AT_ONCE)

    report.write(f"# gpu-rfd on {'an emulated' if options.rehearse else 'a'} GPU\n")
    report.run_all([own_part(options.rehearse, _SHORT, "machine")])
    if not report.statuses[PASSED]:
        report.write("There is no usable GPU, so nothing was checked.")
        return 1

    report.write("\n## Every kernel against the reference\n")
    titles = list(CASES)[:2] if options.rehearse else CASES
    report.run_all([own_part(options.rehearse, _LONG, "case", title) for title in titles], at_once)

    report.write(f"\n## Speed\n\n{PACE_NOTE}\n{heading(*PACE_COLUMNS)}")
    report.run_all([own_part(options.rehearse, _SHORT, "job", title) for title in TIMED])
    report.write("")
    report.run_all([own_part(options.rehearse, _SHORT, "fit")])

    report.write("\n## The tests\n")
    run_the_tests(report, options.rehearse, at_once)
    return 0 if report.finish() else 1


if __name__ == "__main__":
    sys.exit(main())
