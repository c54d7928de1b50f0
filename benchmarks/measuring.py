"""Timing on a noisy machine, and the tables that report it."""

import functools
import math
import multiprocessing
import os
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import gpu_rfd as rfd
from benchmarks.peers import Bngsim, Rebop
from gpu_rfd.backends.threads import usable_cores

ROUNDS = 5
FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def seconds(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def alternately(*functions, rounds=ROUNDS):
    """The median seconds of each, after a warm-up. Taking turns exposes them all to the same noise."""
    for function in functions:
        function()
    turns = [[seconds(function) for function in functions] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*turns, strict=True)]


def in_parallel(function, items):
    with multiprocessing.get_context("spawn").Pool(usable_cores()) as pool:
        return pool.map(function, items, chunksize=1)


def in_a_new_process(module, arguments, cache, most_seconds):
    """Run `python -m module --one ...` with a cache of its own. Its `returncode` is None if the time ran out."""
    command = [sys.executable, "-m", module, "--one", *map(str, arguments)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, env=os.environ | {"GPU_RFD_CACHE": cache}, **options) as process:
        try:
            printed, errors = process.communicate(timeout=most_seconds)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)  # with any compiler
            return subprocess.CompletedProcess(command, None, *process.communicate())
    return subprocess.CompletedProcess(command, process.returncode, printed, errors)


def last_words(process):
    return (process.stderr.strip().splitlines() or [f"exit status {process.returncode}"])[-1]


class Baseline:
    """A peer, run for about `duration` seconds at a time. It keeps its results, for `check`."""

    def __init__(self, peer, workload, count=None, duration=0.5):
        self.peer, self.workload, self.finals = peer, workload, []
        self.count = count or math.ceil(duration / min(seconds(lambda: peer.run(1, seed=1)) for _ in range(2)))

    def __call__(self):
        self.finals.append(self.peer.run(self.count, seed=1 + 10**6 * len(self.finals)))

    def largest_gap(self, runs=200):
        """Between the peer's mean of an abundant species and ours, in standard errors."""
        finals, model = np.concatenate(self.finals), self.workload.model
        ours = rfd.simulate(model, [self.workload.t_end], observables=list(model.species), runs=runs, seed=1).isel(
            time=0
        )
        compared = (ours.sd > 2).values  # a few runs of a rare species are far from normal
        sd = np.maximum(ours.sd, finals.std(axis=0))  # a few runs can miss a heavy tail
        z = (finals.mean(axis=0) - ours.expectation) / (sd * math.sqrt(1 / len(finals) + 1 / runs))
        return float(np.abs(z.values[compared]).max(initial=0))

    def check(self):
        if not (worst := self.largest_gap()) < 5:
            raise SystemExit(f"{self.peer.name} disagrees on {self.workload.title}: {worst:.1f} standard errors.")
        return worst


@functools.cache
def peers(workload):
    """bngsim, and rebop in whichever of its two modes is faster."""
    modes = [Rebop(workload, sparse) for sparse in (True, False) if sparse or len(workload.model.reactions) < 100]
    timings = alternately(*(functools.partial(mode.run, 5, seed=1) for mode in modes), rounds=3) if modes[1:] else [0]
    return Baseline(Bngsim(workload), workload), Baseline(modes[int(np.argmin(timings))], workload)


def figure(value):
    """Three significant digits, without an exponent."""
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value) or 1)))}f}"


def save_figure(drawing, name):
    FIGURES.mkdir(exist_ok=True)
    for axes in drawing.axes:
        axes.spines[["top", "right"]].set_visible(False)
    drawing.savefig(FIGURES / name, dpi=110)
    return f"![](figures/{name})"


def report(sections, chosen=()):
    """Print sections as Markdown, under their docstrings."""
    known = {section.__name__: section for section in sections}
    if unknown := set(chosen) - known.keys():
        raise SystemExit(f"There is no section {min(unknown)!r}. Choose from: {', '.join(known)}.")
    for name in chosen or known:
        print(f"## {known[name].__doc__}\n\n{known[name]()}\n", flush=True)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
