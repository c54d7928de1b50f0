"""The whole time course of published models: does each give a gradient in a minute, and is it that of its ODE?

`python -m benchmarks.whole_course` takes them all. Name "development" or "apart" for one half, or give numbers. The
leaps were developed on every other model. Each runs in a process of its own, on one core and with a cold cache.
"""

import collections
import concurrent.futures
import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import gpu_rfd as rfd
from benchmarks.measuring import table
from benchmarks.ode_gradient import compared, ode_gradient
from benchmarks.workloads import CORPUS

_SECONDS, _RUNS, _COUNTS = 60, 100, (1e3, 1e7)
_HALVES = ("development", "apart")


def _courses():
    return json.loads((CORPUS / "whole.json").read_text())


def _gradient(name, count):
    """The result for the model's species, or else why there is none."""
    course = _courses()[name]
    size = count / course["largest_amount"]
    with warnings.catch_warnings(record=True) as caught:
        try:
            model = rfd.load(CORPUS / name, system_size=size)
            times = np.linspace(0, course["t_end"], 11)
            result = rfd.sensitivity(model, times, runs=_RUNS, seed=1, method="auto", threads=1)
        except rfd.RfdError as error:
            return " ".join(str(error).split())
    result.attrs |= {"size": size, "departs": any("departs from its own ODE" in str(w.message) for w in caught)}
    return result.sel(observable=[label for label in result.observable.values if label in model.counted])


def _in_a_new_process(name, count, core):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "benchmarks.whole_course", "--one", name, str(count), str(core), folder]
        options = {"stderr": subprocess.PIPE, "text": True, "start_new_session": True}
        with subprocess.Popen(command, env=os.environ | {"GPU_RFD_CACHE": folder}, **options) as process:
            try:
                errors = process.communicate(timeout=_SECONDS)[1]
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
                return f"It takes over {_SECONDS} s."
        if process.returncode:
            return f"CRASHED: {(errors.strip().splitlines() or [process.returncode])[-1]}"
        return pickle.loads((Path(folder) / "result").read_bytes())


def _beside_the_ode(name, result):
    species, parameters = (list(map(str, result[dim].values)) for dim in ("observable", "parameter"))
    found = compared(result, ode_gradient(CORPUS / name, species, parameters, result.time.values), result.attrs["size"])
    if not found.off:
        return "agrees", f"in {found.compared:,} entries"
    outcome = "differs, and says so" if result.departs or not found.unflagged else "differs, with no flag"
    return outcome, f"in {found.off:,} of {found.compared:,} entries: {found.worst}"


def _outcome(name, count, cores):
    core, started = cores.get(), time.perf_counter()
    try:
        result, seconds = _in_a_new_process(name, count, core), time.perf_counter() - started
        if isinstance(result, str):
            outcome, detail = "no gradient", result
        else:
            outcome, detail = _beside_the_ode(name, result) if count == _COUNTS[-1] else ("a gradient", "")
            detail = f"{result.attrs.get('leaps', '')} {result.method}, {seconds:.0f} s {detail}".strip()
    finally:
        cores.put(core)
    print(f"{name[:15]} at {count:,.0f}: {outcome}. {detail}", flush=True)
    return outcome


def main(chosen):
    halves = {name: _HALVES[place % 2] for place, name in enumerate(_courses())}
    names = [name for name, half in halves.items() if not chosen or {half, str(int(name[5:15]))} & set(chosen)]
    cores, jobs = queue.Queue(), [(name, count) for count in _COUNTS for name in names]
    for core in os.sched_getaffinity(0):
        cores.put(core)
    with concurrent.futures.ThreadPoolExecutor(cores.qsize()) as pool:
        outcomes = list(pool.map(lambda job: _outcome(*job, cores), jobs))
    counts = collections.defaultdict(collections.Counter)
    for (name, count), outcome in zip(jobs, outcomes, strict=True):
        counts[count, outcome][halves[name]] += 1
    rows = [
        [f"{count:,.0f}", outcome, *(its[half] for half in _HALVES)] for (count, outcome), its in sorted(counts.items())
    ]
    print(f"\n{table(['Largest count', 'Outcome', 'Developed on', 'Kept apart'], rows)}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        name, count, core, folder = sys.argv[2:]
        os.sched_setaffinity(0, {int(core)})
        (Path(folder) / "result").write_bytes(pickle.dumps(_gradient(name, float(count))))
    else:
        main(sys.argv[1:])
