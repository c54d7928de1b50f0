"""The whole time course of published models: does each give a gradient in a minute, and is it right?

`python -m benchmarks.whole_course` takes them all. Name "development" or "apart" for one half, or give numbers. The
leaps were developed on every other model. Each runs in a process of its own, on one core and with a cold cache.
One that is late gets a second minute, so that its answer is checked too. With ten million molecules the peer is the
ODE, and where a thousand leap it is the exact method.
"""

import collections
import concurrent.futures
import json
import os
import pickle
import queue
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import gpu_rfd as rfd
from benchmarks.beside_exact import beside_the_exact_method
from benchmarks.measuring import in_a_new_process, last_words, table
from benchmarks.ode_gradient import NUDGES, compared, ode_gradient
from benchmarks.workloads import CORPUS

_RUNS, _COUNTS = 100, (1e3, 1e7)
_SECONDS, _PATIENCE = 60, 120  # that a model may take, and after which it is stopped
_LIMIT_COUNT, _LARGEST_START = 1e16, 1e15  # a count at time 0 must be exact
_HALVES = ("development", "apart")


def _courses():
    return json.loads((CORPUS / "whole.json").read_text())


def _gradient(name, count, parameters):
    """Return the result for the model's species, or else why there is none.

    If `parameters` are named, only the limit of many molecules is wanted, which a small step and a few runs give.
    """
    course = _courses()[name]
    size, times = count / course["largest_amount"], np.linspace(0, course["t_end"], 11)
    options = {"parameters": parameters, "step": NUDGES[-1], "runs": 8} if parameters else {"runs": _RUNS}

    def say_how_far(done, _):
        stage = f"had made {int(done)} runs" if done >= 1 else "was still in its pilots"
        print(f"With {len(model.parameters)} parameters and {len(model.reactions)} reactions, it {stage}.", flush=True)

    try:
        model = rfd.load(CORPUS / name, system_size=size)
        result = rfd.sensitivity(model, times, seed=1, method="auto", threads=1, progress=say_how_far, **options)
    except rfd.RfdError as error:
        return " ".join(str(error).split())
    result.attrs |= {"size": size, "starts_beyond_pole": "starts beyond a pole" in str(model)}
    return result.sel(observable=[label for label in result.observable.values if label in model.counted])


def _on_one_core(name, count, core, parameters=()):
    with tempfile.TemporaryDirectory() as folder:
        arguments = [name, count, core, folder, *parameters]
        process = in_a_new_process("benchmarks.whole_course", arguments, folder, _PATIENCE)
        if process.returncode is None:
            return " ".join([f"It takes over {_PATIENCE} s.", *process.stdout.splitlines()[-1:]])
        if process.returncode:
            return f"CRASHED: {last_words(process)}"
        return pickle.loads((Path(folder) / "result").read_bytes())


def _compared(name, result, among=True):
    """An entry is off only if it is so with each of the peer's steps."""
    species, parameters = (list(map(str, result[dim].values)) for dim in ("observable", "parameter"))
    for nudge in NUDGES:
        exact = ode_gradient(CORPUS / name, species, parameters, result.time.values, nudge)
        found = compared(result, exact, result.attrs["size"], among)
        if not (among := found.is_off).any():
            break
    return found


def _beside_the_ode(name, result, core):
    """Ten million molecules may be too few for the ODE to be the answer. Far more show whether that is the cause."""
    found = _compared(name, result)
    if not found.is_off.any():
        return "agrees", f"in {found.compared:,} entries"
    detail = f"in {found.is_off.sum():,} of {found.compared:,} entries: {found.worst}"
    if not found.is_silent.any():
        return "differs in flagged entries", detail
    if found.goes_negative:
        return "differs, as the ODE goes below 0", detail
    if result.attrs["starts_beyond_pole"]:
        return "differs, with a notice that a law starts beyond its pole", detail
    count = min(_LIMIT_COUNT, _COUNTS[-1] * _LARGEST_START / max(1, result.expectation[0].max().item()))
    suspects = np.flatnonzero(found.is_silent.any(axis=(0, 1)))
    limit = _on_one_core(name, count, core, result.parameter.values[suspects])
    if isinstance(limit, str):
        return "differs", f"{detail}. With {count:.0e} molecules: {limit}"
    again = _compared(name, limit.sel(observable=result.observable), found.is_silent[..., suspects])
    if again.is_off.any():
        return "differs", f"{detail}. With {count:.0e} molecules, {again.worst}"
    return "differs, but agrees with more molecules", detail


def _checked(name, count, result, core):
    if count == _COUNTS[-1]:
        return _beside_the_ode(name, result, core)
    if result.method != "leap":
        return "a gradient by the exact method", ""
    outcome, detail = beside_the_exact_method(rfd.load(CORPUS / name, system_size=result.attrs["size"]), result)
    return f"a gradient by leaps: {outcome}", detail


def _outcome(name, count, cores):
    core, started = cores.get(), time.perf_counter()
    try:
        result, seconds = _on_one_core(name, count, core), time.perf_counter() - started
        if isinstance(result, str):
            outcome, detail = "no gradient", result
        else:
            outcome, detail = _checked(name, count, result, core)
            detail = f"{result.attrs.get('leaps', '')} {result.method}, {seconds:.0f} s {detail}".strip()
    finally:
        cores.put(core)
    print(f"{name[:15]} at {count:,.0f}: {outcome}. {detail}", flush=True)
    return outcome, seconds <= _SECONDS


def main(chosen):
    warnings.simplefilter("ignore", rfd.RfdWarning)
    halves = {name: _HALVES[place % 2] for place, name in enumerate(_courses())}
    names = [name for name, half in halves.items() if not chosen or {half, str(int(name[5:15]))} & set(chosen)]
    cores, jobs = queue.Queue(), [(name, count) for count in _COUNTS for name in names]
    for core in os.sched_getaffinity(0):
        cores.put(core)
    with concurrent.futures.ThreadPoolExecutor(cores.qsize()) as pool:
        outcomes = list(pool.map(lambda job: _outcome(*job, cores), jobs))
    counts = collections.defaultdict(collections.Counter)
    for (name, count), (outcome, is_in_time) in zip(jobs, outcomes, strict=True):
        counts[count, outcome][halves[name], is_in_time] += 1
    columns = [(half, is_in_time) for half in _HALVES for is_in_time in (True, False)]
    rows = [
        [f"{count:,.0f}", outcome, *map(its.__getitem__, columns)] for (count, outcome), its in sorted(counts.items())
    ]
    print(f"\n{table(['Largest count', 'Outcome', 'Developed on', 'Later', 'Kept apart', 'Later'], rows)}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        name, count, core, folder, *parameters = sys.argv[2:]
        os.sched_setaffinity(0, {int(core)})
        (Path(folder) / "result").write_bytes(pickle.dumps(_gradient(name, float(count), parameters)))
    else:
        main(sys.argv[1:])
