"""Our time beside that of one trajectory for each variant on a peer."""

import functools
import os
import subprocess
import sys

import numpy as np

import gpu_rfd as rfd
from benchmarks import workloads
from benchmarks.measuring import Baseline, alternately, figure, peers, table
from benchmarks.peers import Bngsim, Stochastix
from gpu_rfd.backends.choice import has_nvidia_driver


def ratios():
    """Speed beside the peers"""
    rows = []
    for workload in workloads.available(
        workloads.BIRTH_DEATH, workloads.RHO_PAIR, workloads.RHO, workloads.MULTISITE, workloads.EGFR
    ):
        # rebop visits every reaction at every step, and on thousands of them is many times slower than bngsim.
        baselines = peers(workload) if len(workload.model.reactions) < 1000 else [Baseline(Bngsim(workload), workload)]
        ours = {"cpu": {"runs": workload.runs}, "cpu, single": {"runs": workload.runs, "precision": "single"}}
        if has_nvidia_driver():
            ours |= {
                name.replace("cpu", "cupy"): o | {"runs": 256 * o["runs"], "backend": "cupy"}
                for name, o in ours.items()
            }
        requests = [functools.partial(workload.sensitivity, **options) for options in ours.values()]
        times = alternately(*baselines, *requests)
        theirs = [1e3 * time / baseline.count for time, baseline in zip(times, baselines, strict=False)]
        variants, gap = len(workload.parameters) + 1, max(baseline.check() for baseline in baselines)
        shared = [workload.title, *[*map(figure, theirs), ""][:2], f"{gap:.1f}"]
        for (name, options), time in zip(ours.items(), times[len(baselines) :], strict=True):
            run = 1e3 * time / options["runs"]
            rows.append([*shared, name, figure(run), f"{variants * min(theirs) / run:,.0f}×"])
            shared = [""] * len(shared)
    return table(["Workload", "bngsim, ms", "rebop, ms", "Gap", "Ours", "ms a run", "Ratio"], rows)


def forcing():
    """A law of time"""
    laws = ["20", "20*(1 + sin(2*pi*time/24))"]
    models = [
        rfd.Model({"X": 0}, {}, [rfd.Reaction("-> X", propensity=law), rfd.Reaction("X ->", rate=1)]) for law in laws
    ]
    ask = functools.partial(rfd.simulate, times=np.linspace(0, 240, 11), runs=8192, seed=1, backend="cpu", threads=1)
    constant, forced = alternately(*(functools.partial(ask, model) for model in models))
    return f"Birth at `{laws[1]}` takes {forced / constant:.1f} times as long as birth at {laws[0]}."


def threads():
    """Threads"""
    rows = []
    for workload in workloads.available(workloads.BIRTH_DEATH, workloads.RHO_PAIR, workloads.EGFR):
        runs = 8 * workload.runs if workload.path else 4 * workload.runs  # some five seconds, against the serial set-up
        requests = [functools.partial(workload.sensitivity, threads=n) for n in (1, 2)]
        one, two = alternately(*(functools.partial(ask, runs=runs) for ask in requests), rounds=3)
        rows.append([workload.title, f"{one / two:.2f}×"])
    return table(["Workload", "Two threads against one"], rows)


def start_up():
    """A small command, from start to end"""
    command = [sys.executable, "-m", "gpu_rfd", "sensitivity", "birth-death", "--t-end", "5"]
    [elapsed] = alternately(lambda: subprocess.run(command, check=True, capture_output=True))
    return f"`gpu-rfd {' '.join(command[3:])}` takes {elapsed:.2f} s with a warm cache."


def jax():
    """The JAX fallback on one core"""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})  # XLA's threads, which start later, inherit this
    rows = []
    for workload, runs in [(workloads.BIRTH_DEATH, 1024), (workloads.RHO_PAIR, 256)]:
        rebop, stochastix = peers(workload)[1], Baseline(Stochastix(workload), workload, count=runs // 16)
        ours = functools.partial(workload.sensitivity, backend="jax", runs=runs)
        times = alternately(ours, rebop, stochastix, rounds=3)
        pair, *theirs = (1e3 * t / n for t, n in zip(times, (runs, rebop.count, stochastix.count), strict=True))
        stochastix.check()
        rows.append(
            [workload.title, figure(pair), *(f"{figure(2 * time)} ({2 * time / pair:.1f}×)" for time in theirs)]
        )
    os.sched_setaffinity(0, cores)
    return table(["Workload", "`jax`, ms a pair", "2 × rebop", "2 × stochastix"], rows)
