"""Published models as users bring them: does each give a gradient, and is it the right one?

`python -m benchmarks.corpus` takes them all. Numbers choose some: `python -m benchmarks.corpus 75 239`.
Each runs in a process of its own, with a cold cache.
"""

import collections
import json
import sys
import tempfile
import time
import warnings

import numpy as np

import gpu_rfd as rfd
from benchmarks.measuring import in_a_new_process, last_words, table
from benchmarks.ode import TOLERANCE, compare_with_ode, drift_gap
from benchmarks.workloads import CORPUS, corpus_cases

_SECONDS, _RUNS = 60, 16


def _gradient(path, system_size, t_end):
    started = time.perf_counter()
    model = rfd.load(path, system_size=system_size)
    method = "leap" if model.rate_rules else "rfd"
    result = rfd.sensitivity(model, np.linspace(0, t_end, 11), runs=_RUNS, seed=1, method=method)
    stuck = int((result.reason != "").sum())
    return {
        "outcome": "gradient" if stuck < result.sizes["parameter"] else "refused",
        "detail": f"{result.sizes['parameter']} parameters" + f", of which {stuck} cannot be moved" * bool(stuck),
        "seconds": time.perf_counter() - started,
    }


def _meaning(path, system_size, t_end):
    return {"outcome": "compared", **compare_with_ode(path, system_size, t_end)._asdict()}


def _drift(path, system_size, t_end):
    if (gap := drift_gap(path, system_size, t_end)) is None:
        return {"outcome": "not compared", "detail": "it has events"}
    return {"outcome": "agrees" if gap < TOLERANCE / 5 else "disagrees", "detail": f"the gap is {gap:.0e}"}


def _pace(path, system_size, t_end):
    """Why a model takes so long: the steps of one run, from as much of it as takes a second."""
    model = rfd.load(path, system_size=system_size)
    method = "leap" if model.rate_rules else "rfd"
    for share in np.geomspace(1e-9, 1, 19):
        started = time.perf_counter()
        steps = rfd.simulate(model, [share * t_end], runs=1, seed=1, method=method).steps
        if steps > 1e6 and time.perf_counter() - started > 0.5:
            break
    return {"outcome": "timed out", "detail": f"one run takes about {steps / share:.0e} steps"}


def _in_this_process(task, name):
    warnings.simplefilter("ignore", rfd.RfdWarning)
    tasks = {"gradient": _gradient, "meaning": _meaning, "drift": _drift, "pace": _pace}
    try:
        found = tasks[task](CORPUS / name, **corpus_cases()[name])
    except rfd.RfdError as error:
        found = {"outcome": "refused", "detail": " ".join(str(error).split())}
    print(json.dumps(found))


def _apart(task, name, cache):
    process = in_a_new_process("benchmarks.corpus", [task, name], cache, _SECONDS)
    if process.returncode is None:
        return {"outcome": "timed out", "detail": f"it takes over {_SECONDS} s"}
    if process.returncode:
        return {"outcome": "CRASHED", "detail": last_words(process)}
    return json.loads(process.stdout.splitlines()[-1])


def main(numbers):
    counts = collections.Counter()
    for name in (name for name in corpus_cases() if not numbers or int(name[5:15]) in numbers):
        with tempfile.TemporaryDirectory() as cache:
            found = _apart("gradient", name, cache)
            if found["outcome"] == "timed out":
                found["detail"] += ": " + _apart("pace", name, cache)["detail"]
            meaning = _apart("meaning", name, cache) if found["outcome"] == "gradient" else None
            drift = _apart("drift", name, cache) if meaning and meaning.get("means") != "agree" else None
        line = f"{name[:15]}  {found['outcome']}: {found['detail']}"
        counts[f"Default gradient: {found['outcome']}"] += 1
        if meaning:
            verdicts = {part: meaning.get(part, meaning["outcome"]) for part in ("means", "sensitivities")}
            counts.update(f"{part.capitalize()} beside the ODE: {verdict}" for part, verdict in verdicts.items())
            line += f", done in {found['seconds']:.1f} s. Beside the ODE, "
            line += ", ".join(f"{part}: {verdict}" for part, verdict in verdicts.items()) + f". {meaning['detail']}"
        if drift:
            counts[f"Drift, where the means do not show agreement: {drift['outcome']}"] += 1
            line += f" Drift: {drift['outcome']}, {drift['detail']}."
        print(line, flush=True)
    print(f"\n{table(['Outcome', 'Models'], sorted(counts.items()))}")
    return any("CRASHED" in outcome for outcome in counts)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        _in_this_process(*sys.argv[2:])
    else:
        sys.exit(main(set(map(int, sys.argv[1:]))))
