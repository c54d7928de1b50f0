"""How the cost grows with the network and with the number of parameters."""

import functools
import subprocess
import sys

import numpy as np
from matplotlib.figure import Figure

import gpu_rfd as rfd
from benchmarks import workloads
from benchmarks.measuring import Baseline, alternately, figure, save_figure, table
from benchmarks.peers import Bngsim
from gpu_rfd.expressions.tree import symbol
from gpu_rfd.results.plots.drawing import PALETTE


def _marginal_seconds(requests, runs):
    """Of one more run of each request, which leaves out the set-up."""
    times = alternately(
        *(functools.partial(ask, runs=n) for ask, most in zip(requests, runs, strict=True) for n in (1, most)), rounds=3
    )
    return (np.array(times[1::2]) - times[::2]) / (np.array(runs) - 1)


def network_size():
    """The cost of a trial against the size of the network"""
    chosen = workloads.available(workloads.MULTISTATE, workloads.MULTISITE, workloads.EGFR, workloads.FCERI)
    requests = [functools.partial(w.sensitivity, parameters=w.parameters[:6]) for w in chosen]
    runs = [4 * w.runs for w in chosen]
    results = [ask(runs=n) for ask, n in zip(requests, runs, strict=True)]
    sizes = np.array([len(w.model.reactions) for w in chosen])
    cost = 1e9 * _marginal_seconds(requests, runs) / [result.steps for result in results]

    drawing = Figure(figsize=(6, 3.6), layout="constrained")
    axes = drawing.subplots()
    axes.semilogx(sizes, cost, "o-", color=PALETTE[0], label="measured")
    axes.semilogx(
        sizes, cost[0] * np.log(sizes) / np.log(sizes[0]), "--", color="grey", label="in proportion to the logarithm"
    )
    axes.set(xlabel="reactions", ylabel="ns a step, 7 variants", ylim=(0, None))
    axes.legend(frameon=False)
    rows = [
        [
            f"`{w.path.name}`",
            f"{size:,}",
            figure(ns),
            f"{r.steps:,.0f}",
            f"{r.acceptance_rate:.0%}",
            f"{r.bound_updates / r.steps:.3f}",
        ]
        for w, size, ns, r in zip(chosen, sizes, cost, results, strict=True)
    ]
    header = ["Network", "Reactions", "ns a trial", "Trials a run", "Accepted", "Bound updates a trial"]
    return f"{table(header, rows)}\n\n{save_figure(drawing, 'network-size.png')}"


def _with_own_rates(model, copies):
    """The same network, with each rate's reactions shared out among several parameters."""
    reactions = [
        rfd.Reaction((r.reactants, r.products), rate=r.rate * symbol(f"f{j % copies}"))
        for j, r in enumerate(model.reactions)
    ]
    parameters = {**model.parameters, **{f"f{j}": 1 for j in range(copies)}}
    return rfd.Model(
        model.species,
        parameters,
        reactions,
        observables=model.observables,
        default_observables=model.default_observables,
    )


def parameter_count():
    """The cost against the number of parameters"""
    if not workloads.available(workloads.EGFR):
        return ""
    model, counts = _with_own_rates(workloads.EGFR.model, 200), np.array([1, 2, 5, 10, 20, 50, 100, 200])
    options = {"difference": "forward", "threads": 1, "seed": 1, "backend": "cpu", "variance_reduction": False}
    requests = [
        functools.partial(rfd.sensitivity, model, workloads.EGFR.times, [f"f{j}" for j in range(count)], **options)
        for count in counts
    ]
    cost = 1e3 * _marginal_seconds(requests, [33] * len(counts))

    drawing = Figure(figsize=(6, 3.6), layout="constrained")
    axes = drawing.subplots()
    axes.loglog(counts, cost, "o-", color=PALETTE[0], label="all in one run")
    axes.loglog(counts, cost[0] * counts, "--", color="grey", label="one pair for each, extrapolated")
    axes.set(xlabel="parameters", ylabel="ms a run")
    axes.legend(frameon=False)
    rows = [["ms a run", *map(figure, cost)]]
    return f"{table(['Parameters', *counts], rows)}\n\n{save_figure(drawing, 'parameter-count.png')}"


_LARGEST = """
import sys, time, gpu_rfd as rfd, warnings
warnings.simplefilter("ignore")
started = time.perf_counter()
model = rfd.load(sys.argv[1])
loaded = time.perf_counter()
result = rfd.sensitivity(model, range(11), seed=1, variance_reduction=False)
peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(loaded - started, time.perf_counter() - loaded, result.sizes["parameter"], peak)
"""


def largest_network():
    """The largest network"""
    if not workloads.available(workloads.FCERI):
        return ""
    printed = subprocess.check_output([sys.executable, "-c", _LARGEST, workloads.FCERI.path], text=True)
    load, run, parameters, kilobytes = map(float, printed.split())
    bngsim = Baseline(Bngsim(workloads.FCERI), workloads.FCERI, count=40)
    bngsim()
    return (
        f"`fceri_gamma2.net` loads in {load:.1f} s. Its whole gradient to t = 10 ({parameters:.0f} parameters, central "
        f"differences, 1,000 runs, all cores) takes {run:.0f} s and at most {kilobytes / 1e3:.0f} MB. The largest gap "
        f"between its means and bngsim's is {bngsim.check():.1f} standard errors."
    )
