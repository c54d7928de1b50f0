"""Our time beside that of one trajectory for each variant on the fastest peer."""

import functools

from benchmarks import workloads
from benchmarks.measuring import alternately, fastest_peer, figure, table


def ratios():
    """Speed beside the fastest peer"""
    rows = []
    for workload in workloads.available(
        workloads.BIRTH_DEATH, workloads.RHO_PAIR, workloads.RHO, workloads.MULTISITE, workloads.EGFR
    ):
        baseline = fastest_peer(workload)
        theirs, double, single = alternately(
            baseline, workload.sensitivity, functools.partial(workload.sensitivity, precision="single")
        )
        trajectory, variants = theirs / baseline.count, len(workload.parameters) + 1
        rows.append(
            [
                workload.title,
                f"{figure(1e3 * trajectory)} ({baseline.peer.name})",
                figure(1e3 * double / workload.runs),
                *(f"{variants * trajectory * workload.runs / ours:,.0f}×" for ours in (double, single)),
                f"{baseline.check():.1f}",
            ]
        )
    header = [
        "Workload",
        "Peer, ms a trajectory",
        "`cpu`, ms a run",
        "Ratio",
        "Ratio in single",
        "Largest gap, in standard errors",
    ]
    return table(header, rows)
