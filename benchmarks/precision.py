"""The time to a precision: with control variates, without them, and by independent runs on a peer.

A *gain* is variance × time for one estimator over that for another, as the median over the entries that the plain
estimator resolves.
"""

import contextlib
import functools
import math
import statistics
import time
import warnings

import numpy as np

import gpu_rfd as rfd
from benchmarks import workloads
from benchmarks.measuring import alternately, figure, peers, seconds, table
from benchmarks.workloads import Workload, corpus_cases

_EXACT = 10_000  # the most that a ratio of variances counts for
_SECONDS, _FEWEST_RUNS, _MOST_RUNS = 2, 64, 1000  # of a published model's plain ensemble
_STEP = {"step": 0.05, "difference": "central"}
_PATIENCE, _WIDE_STEPS = 300, np.geomspace(0.01, 0.64, 13)
_NAMED = {  # with the observable whose gradient is wanted to a precision
    Workload("Birth–death, both rates, t = 100", "birth-death", 100, 1000): "S",
    Workload("Gene expression, 4 rates, t = 100", "gene-expression", 100, 1000): "P",
    Workload("Rho, all 23 rates, t = 10", "rho-gtpase", 10, 500): "RD",
    Workload("`multisite2.net`, 6 rates, t = 1", "networks/multisite2.net", 1, 1000): "Rfree",
}


def _cpu_seconds(function):
    """Which other work on the machine disturbs less than the time on the clock."""
    started = time.process_time()
    function()
    return time.process_time() - started


def _gain(workload):
    """The ratio of the variances, that of the times, and that of the times for further runs."""
    plain, automatic = (
        functools.partial(workload.sensitivity, variance_reduction=wish, **_STEP) for wish in (False, "auto")
    )
    before, after = plain(), automatic()
    is_resolved = (~before.unresolved & (before.stderr > 0)).values
    ratios = np.minimum(after.variance_ratio.values[is_resolved], _EXACT)
    # Those two calls were the warm-up. The least of a few times is the least disturbed.
    rounds = 2 if seconds(plain) > 0.2 else 5
    without, with_them = np.min([[_cpu_seconds(plain), _cpu_seconds(automatic)] for _ in range(rounds)], axis=0)
    per_run = math.nan
    if after.attrs["variance_reduction"] == "on":
        per_run = (_cpu_seconds(lambda: automatic(runs=2 * workload.runs)) - with_them) / without
    return np.median(ratios) if ratios.size else math.nan, with_them / without, per_run


def gains():
    """Control variates beside the plain estimator"""
    rows = []
    for workload in workloads.available(*_NAMED):
        ratio, cost, _ = _gain(workload)
        rows.append([workload.title, figure(ratio), f"{cost:.2f}", f"{ratio / cost:,.0f}×"])
    return table(["Workload", "Variance ratio", "Time ÷ the plain", "Gain"], rows)


def _published_workloads():
    """Each model whose gradient takes at most a few seconds for some dozens of runs, with up to the default runs."""
    for name, case in corpus_cases().items():
        workload = Workload(name[:15], f"corpus/{name}", case["t_end"], _FEWEST_RUNS, system_size=case["system_size"])
        ask = functools.partial(workload.sensitivity, variance_reduction=False, **_STEP)
        with contextlib.suppress(rfd.RfdError):
            ask(runs=1, max_seconds=30)  # which compiles
            if ask(max_seconds=2 * _SECONDS).partial:
                continue
            runs = int(np.clip(_FEWEST_RUNS * _SECONDS / seconds(ask), _FEWEST_RUNS, _MOST_RUNS))
            yield Workload(workload.title, workload.source, workload.t_end, runs, system_size=workload.system_size)


def published_gains():
    """Control variates on the published models"""
    warnings.simplefilter("ignore", rfd.RfdWarning)
    found = {}
    for workload in _published_workloads():
        with contextlib.suppress(rfd.RfdError):  # a later run may fail at this step
            found[workload.title] = (workload.runs, *_gain(workload))
    found = {title: row for title, row in found.items() if math.isfinite(row[1])}
    rows = [
        [title, runs, figure(ratio), f"{cost:.2f}", figure(ratio / cost)]
        for title, (runs, ratio, cost, _) in found.items()
    ]
    _, ratios, costs, per_run = np.transpose(list(found.values()))
    gains, is_on = ratios / costs, np.isfinite(per_run)
    lower, median, upper = statistics.quantiles(gains)
    return (
        f"{table(['Model', 'Runs', 'Variance ratio', 'Time ÷ the plain', 'Gain'], rows)}\n\n"
        f"On {len(rows)} models the median gain is {median:,.0f}×, with quartiles of {figure(lower)}× and "
        f"{upper:,.0f}×. {(gains < 0.85).sum()} are below 0.85, and the least is {gains.min():.2f}. Controls are used "
        f"on {is_on.sum()}. There a run takes {np.median(per_run[is_on]):.2f} times as long as a plain one in the "
        f"median, and the whole call {np.median(costs[is_on]):.2f} times."
    )


def _independent_seconds(workload, truth, trajectory_seconds):
    """For central differences of independent runs to reach the same tolerance at the last time.

    Each parameter gets the step that needs the fewest runs, chosen with hindsight. The bias at each step comes from a
    coupled ensemble, and the variance is taken as the nominal one.
    """
    slope, scale = truth.sensitivity.values[-1], np.abs(truth.expectation.values[-1, :, None] / truth["value"].values)
    allowed = np.max([truth.rtol * np.abs(slope), 0.1 * truth.rtol * scale, truth.rtol * scale - np.abs(slope)], axis=0)
    needed = []
    for step in _WIDE_STEPS:
        options = {"observables": _NAMED[workload], "variance_reduction": "auto", "threads": None}
        wide = workload.sensitivity(step=step, difference="central", **options).isel(time=-1)
        noise = np.hypot(wide.stderr.values, truth.stderr.values[-1])
        bias = np.maximum(np.abs(wide.sensitivity.values - slope) - 2 * noise, 0)  # doubt favours the peer
        run_sd = truth.sd.values[-1, :, None] / (math.sqrt(2) * wide["step"].values)
        needed.append(np.where(bias < allowed, (1.96 * run_sd / (allowed - bias)) ** 2, np.inf))
    return 2 * np.min(needed, axis=0)[truth.converged.values[-1]].sum() * trajectory_seconds


def _times_to(workload, rtol):
    """The seconds of the default, of the plain estimator and of the peer, as the cells of a row."""
    options = {"observables": _NAMED[workload], "rtol": rtol, "seed": 1, "threads": 1}
    ask = functools.partial(rfd.sensitivity, workload.model, [workload.t_end], workload.parameters, **options)
    truth = ask()
    baselines = peers(workload)
    ours, *theirs = alternately(ask, *baselines, rounds=3)
    trajectory = min(its / baseline.count for its, baseline in zip(theirs, baselines, strict=True))
    independent = _independent_seconds(workload, truth, trajectory)

    ask(variance_reduction=False, rtol=None, runs=8)  # which compiles
    plain = seconds(lambda: ask(variance_reduction=False, max_runs=10**9, max_seconds=_PATIENCE))
    cells = [f"{figure(its)} ({its / ours:,.0f}×)" for its in (plain, independent)]
    return [figure(ours), ("over " if plain >= _PATIENCE else "") + cells[0], cells[1]]


def time_to_precision():
    """The time to a whole gradient at a stated precision"""
    warnings.simplefilter("ignore", rfd.RfdWarning)
    rows = [
        [workload.title, _NAMED[workload], f"{100 * rtol:g}%", *_times_to(workload, rtol)]
        for workload in workloads.available(*_NAMED)
        for rtol in ((0.01,) if workload.source == "rho-gtpase" else (0.01, 0.001))  # Rho's would take hours
    ]
    return table(["Workload", "Of", "Within", "Seconds", "Without control variates", "Independent runs"], rows)
