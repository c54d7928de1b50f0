"""What the host does by itself, beside an earlier commit: `python -m benchmarks.host REVISION [SECTION ...]`.

Time that no thread or device can share limits what more of them can gain, and so do a GPU's launches and waits.
"""

import contextlib
import functools
import json
import statistics
import sys

from benchmarks.measuring import ROUNDS, figure, report, table
from benchmarks.revisions import ROOT, started_in, tree_at

_LONG_SECONDS = 10
_FITS = {"Cells": "fit_of_cells", "Spots, with a random observable": "fit_of_spots", "Means": "fit_of_means"}
_GRADIENTS = {
    "Birth–death, t = 10": {"name": "birth-death", "t_end": 10},
    "The same without control variates": {"name": "birth-death", "t_end": 10, "variance_reduction": False},
    "Gene expression, t = 100": {"name": "gene-expression", "t_end": 100},
    "The same for formulas": {"name": "gene-expression", "t_end": 100, "observables": ["M*P", "log(1 + P)"]},
    "Cells that differ, t = 10": {"name": "cells that differ", "t_end": 10, "parameters": ["k", "g"]},
    "Birth–death with leaps": {"name": "birth-death", "t_end": 10, "method": "leap"},
    "Rho, t = 10": {"name": "rho-gtpase", "t_end": 10},
    "BioModel 12, 101 times": {"name": "BIOMD0000000012.xml", "t_end": 300, "outputs": 101},
    "`multisite2.net`, t = 1": {"name": "multisite2.net", "t_end": 1},
    "`egfr_net.net`, t = 1": {"name": "egfr_net.net", "t_end": 1},
    "The same at 101 times": {"name": "egfr_net.net", "t_end": 1, "outputs": 101},
}
_SHORT_CALLS = {
    "`simulate`, 10 runs": ("simulation", {"name": "birth-death", "t_end": 1, "runs": 10}),
    "A gradient with a given step, 10 runs": ("gradient", {"name": "birth-death", "t_end": 1, "runs": 10, "step": 0.1}),
    "A default gradient, 200 runs": ("gradient", {"name": "gene-expression", "t_end": 100, "runs": 200}),
    "The same of Rho": ("gradient", {"name": "rho-gtpase", "t_end": 0.1, "runs": 200}),
    "`distribution`, 1,000 runs": ("distribution", {"name": "birth-death", "t_end": 1, "observable": "S"}),
    "`sweep`, 100 points": ("sweep", {"name": "birth-death", "t_end": 1, "points": 100, "runs": 10}),
}
_ON_A_GPU = {
    "Gene expression, 200 runs with control variates": (
        "gradient",
        {"name": "gene-expression", "t_end": 100, "runs": 200},
    ),
    "The fit of cells, within 5,000 trajectories": ("fit_of_cells", {"max_trajectories": 5000}),
}


def asked(worker, function, **options):
    print(json.dumps([function, {"seed": 1} | options]), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


@contextlib.contextmanager
def workers(*mode):
    """One for the earlier commit, and one for this tree."""
    with tree_at(sys.argv[1]) as tree:
        before, after = (started_in(each, ROOT / "benchmarks" / "host_worker.py", *mode) for each in (tree, ROOT))
        with before, after:
            yield before, after


def _serial(answer):
    return 1 - answer["shared"] / answer["seconds"]


def shares():
    """The host's serial share of a call on one core"""
    rows = []
    with workers() as (before, after):
        for title, options in _GRADIENTS.items():
            ask, runs = functools.partial(asked, function="gradient", threads=1, **options), 100
            while (answer := ask(after, runs=runs))["seconds"] < _LONG_SECONDS or runs == 100:
                runs = round(runs * min(10, max(1.1, 1.15 * _LONG_SECONDS / answer["seconds"])))
            ask(before, runs=100)
            shown = (f"{_serial(each):.1%}" for each in (ask(before, runs=runs), answer))
            rows.append([title, f"{runs:,}", figure(answer["seconds"]), *shown])
        answers = [[asked(each, "fit_of_cells", threads=1, seed=k) for k in range(8)][1:] for each in (before, after)]
        shown = (f"{statistics.median(map(_serial, each)):.1%}" for each in answers)
        rows.append(["The fit of cells", "", figure(statistics.median(each["seconds"] for each in answers[1])), *shown])
    return table(["Call", "Runs", "Seconds", f"Serial at {sys.argv[1]}", "Serial"], rows)


def _speed_ups(cases, rounds):
    rows = []
    with workers() as both:
        for title, (function, options) in cases.items():
            turns = [[asked(each, function, **options, seed=k)["seconds"] for each in both] for k in range(rounds + 1)]
            old, new = (statistics.median(column) for column in zip(*turns[1:], strict=True))
            rows.append([title, figure(1e3 * old), figure(1e3 * new), f"{old / new:.2f}×"])
    return table(["Call", f"ms at {sys.argv[1]}", "ms", "As fast"], rows)


def short_calls():
    """Short calls, on all cores"""
    return _speed_ups(_SHORT_CALLS, rounds=8 * ROUNDS)


def fits():
    """The manual's fits, on all cores"""
    return _speed_ups({title: (function, {}) for title, function in _FITS.items()}, rounds=3 * ROUNDS)


def launches():
    """Launches and waits of a second call, counted on the emulated GPU"""
    rows = []
    with workers("emulated") as both:
        for title, (function, options) in _ON_A_GPU.items():
            old, new = ([asked(each, function, backend="cupy", **options) for _ in range(2)][1] for each in both)
            assert old["controls"] == new["controls"] == (function == "gradient")
            rows.append([title, *(f"{each[count]:,}" for count in ("launches", "waits") for each in (old, new))])
    return table(["Call", f"Launches at {sys.argv[1]}", "Launches", f"Waits at {sys.argv[1]}", "Waits"], rows)


if __name__ == "__main__":
    report([shares, short_calls, fits, launches], sys.argv[2:])
