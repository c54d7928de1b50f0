"""Whole gradients of the published models: beside libRoadRunner, and beside plans set by hand."""

import contextlib
import dataclasses
import functools
import math
import multiprocessing
import statistics
import warnings

import numpy as np

import gpu_rfd as rfd
from benchmarks.measuring import Baseline, alternately, figure, seconds, table
from benchmarks.peers import RoadRunner
from benchmarks.workloads import Workload, corpus_cases
from gpu_rfd.lowering.lower import lower

_SECONDS, _PATIENCE = 0.15, 30  # of one timing, and with the peer
_MOST_RUNS = 1000  # the default
_BY_HAND = [(0, None), (0, 8), (0.01, None), (0.05, None), (0.2, None)]  # fluctuation and group size


def published_workloads(numbers=()):
    """Each model that gives a run of its whole gradient within seconds, with the runs that fill one timing."""
    warnings.simplefilter("ignore", rfd.RfdWarning)
    for name, case in corpus_cases().items():
        if numbers and int(name[5:15]) not in numbers:
            continue
        workload = Workload(name[:15], f"corpus/{name}", case["t_end"], 1, system_size=case["system_size"])
        try:
            first = workload.sensitivity(max_seconds=_PATIENCE / 3)
            runs = 16 if first.layout.startswith("runs") else 1  # which fill the lanes
            elapsed = seconds(functools.partial(workload.sensitivity, runs=runs))
            enough = np.clip(10 * elapsed, _SECONDS, 5 * _SECONDS)  # so that setting up is a small part
            while elapsed < enough and runs < _MOST_RUNS:
                runs = min(_MOST_RUNS, runs * min(8, math.ceil(1.2 * enough / elapsed)))
                elapsed = seconds(functools.partial(workload.sensitivity, runs=runs))
        except rfd.RfdError:
            continue
        yield dataclasses.replace(workload, runs=runs)


def _timed_in_turns(workload):
    peer = Baseline(RoadRunner(workload), workload, duration=_SECONDS)
    theirs, ours = alternately(peer, workload.sensitivity, rounds=3)
    return 1e3 * theirs / peer.count, 1e3 * ours / workload.runs, peer.largest_gap(runs=32)


def beside_the_peer(workload):
    """The peer's and our milliseconds, and the gap between the means. In a process of its own, as the peer can hang."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(_timed_in_turns, [workload]).get(_PATIENCE)


def published():
    """Published models beside libRoadRunner"""
    rows, ratios, failed = [], [], []
    for workload in published_workloads():
        if workload.model.events or lower(workload.model).timed:
            continue  # the peer's Gillespie solver is not exact on these
        try:
            theirs, ours, gap = beside_the_peer(workload)
        except (RuntimeError, multiprocessing.TimeoutError):
            failed.append(workload.title)
            continue
        ratios.append((count := len(workload.parameters), (count + 1) * theirs / ours))
        sizes = [len(workload.model.reactions), count]
        rows.append([workload.title, *sizes, figure(theirs), figure(ours), f"{gap:.1f}", f"{ratios[-1][1]:,.0f}×"])
    values, least = [ratio for _, ratio in ratios], min(ratio for count, ratio in ratios if count >= 6)
    lower_quartile, median, upper_quartile = statistics.quantiles(values)
    header = ["Model", "Reactions", "Parameters", "libRoadRunner, ms", "Ours, ms a run", "Gap", "Ratio"]
    return (
        f"{table(header, rows)}\n\nOn {len(rows)} models the median is {median:.0f}×, the quartiles are "
        f"{lower_quartile:.0f}× and {upper_quartile:.0f}×, and the range is {min(values):.0f}× to {max(values):,.0f}×. "
        f"With 6 parameters or more, the least is {least:.0f}×. libRoadRunner fails on: {', '.join(failed) or 'none'}."
    )


def against_plans_by_hand(workload):
    """The automatic plan's time over the best one's, and which that is. A hopeless plan is given up early."""
    workload.sensitivity()
    limit, timed = 3 * seconds(workload.sensitivity), {}
    for fluctuation, group_size in _BY_HAND:
        ask = functools.partial(workload.sensitivity, fluctuation=fluctuation, group_size=group_size)
        with contextlib.suppress(rfd.SimulationError):
            ask(runs=1, max_seconds=1e-3)  # which compiles
        with contextlib.suppress(rfd.SimulationError):
            if not ask(max_seconds=limit).partial:
                timed[fluctuation, group_size] = ask
    if not timed:
        return 1 / 3, _BY_HAND[0]
    best = list(timed)[np.argmin(alternately(*timed.values(), rounds=2))]
    automatic, by_hand = alternately(workload.sensitivity, timed[best])  # anew: the least of noisy times is too low
    return automatic / by_hand, best


def plans():
    """The automatic plan against plans set by hand"""
    found = {workload.title: against_plans_by_hand(workload) for workload in published_workloads()}
    shares = [share for share, _ in found.values()]
    rows = [[title, f"{share:.2f}", *best] for title, (share, best) in found.items() if share > 1.3]
    return (
        f"On {len(found) - len(rows)} of {len(found)} models the automatic plan takes at most 1.3 times as long as the "
        f"best by hand. The median is {statistics.median(shares):.2f}, and the most is {max(shares):.2f}.\n\n"
        + table(["Model", "Time ÷ the best's", "Its fluctuation", "Its group size"], rows)
    )
