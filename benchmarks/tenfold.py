"""How a default gradient's time and memory grow with its parameters, its output times and its waiting completions."""

import multiprocessing
import re
import time
import warnings
from pathlib import Path

import numpy as np

import gpu_rfd as rfd
from benchmarks.measuring import figure, table
from gpu_rfd import Model, Reaction


def _chain(length):
    products = [*(f"X{i}" for i in range(1, length)), ""]
    reactions = [Reaction(f"X{i} -> {product}", rate=f"k{i}") for i, product in enumerate(products)]
    start, rates = {f"X{i}": 100 * (i == 0) for i in range(length)}, {f"k{i}": 1 + i % 3 for i in range(length)}
    return Model(start, rates, reactions), np.linspace(0, 10, 11), 1000


def _many_times(count):
    return rfd.load("gene-expression"), np.linspace(0, 100, count), 1000


def _cancelling(waiting):
    making = Reaction("-> X", rate="k", delay="uniform(0, 4)", then="X ->")
    return Model({"X": 0}, {"k": waiting / 0.75, "g": 1}, [making, Reaction("X ->", rate="g")]), [5], 16


_GROWING = {
    "The parameters and species of a chain": (_chain, 50),
    "Output times": (_many_times, 1000),
    "Waiting completions, most of which are cancelled": (_cancelling, 1000),
}


def _measured(build, size):
    """The seconds of a second call, and the most megabytes that the process has held."""
    warnings.simplefilter("ignore", rfd.RfdWarning)
    model, times, runs = build(size)
    for count in (min(runs, 64), runs):
        started = time.process_time()
        result_bytes = rfd.sensitivity(model, times, runs=count, seed=1, threads=1, progress=False).nbytes
    [kilobytes] = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())  # `ru_maxrss` is inherited
    return time.process_time() - started, int(kilobytes) / 1e3, result_bytes / 1e6


def tenfold():
    """Ten times as large"""
    rows = []
    for title, (build, size) in _GROWING.items():
        for each in (size, 10 * size):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                rows.append(
                    [title if each == size else "", f"{each:,}", *map(figure, pool.apply(_measured, (build, each)))]
                )
    return table(["What grows", "Their number", "Seconds", "MB at most", "MB of the result"], rows)
