"""How much memory an ensemble needs, and the refusal of one that would not fit."""

import contextlib
import ctypes
import os
import sys
from pathlib import Path

from gpu_rfd.backends.base import TALLIES
from gpu_rfd.ensemble.histograms import FOLDS
from gpu_rfd.errors import RequestError
from gpu_rfd.planning.plan import Plan

_SPARE_LANES = 7


def memory_bytes() -> int:
    """What this process may use: the machine's memory, or its container's limit."""
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform == "win32" and ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(
        ctypes.byref(kilobytes := ctypes.c_ulonglong())
    ):
        sizes.append(1024 * kilobytes.value)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=2**34)


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (available := memory_bytes()):
        raise RequestError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and there are {available / 1e9:,.1f} GB. {remedy}"
        )


def _entries(plan: Plan) -> int:
    """The most numbers that one run has at one time, while it is reduced."""
    terms, contrasts = len(plan.contrasts.variant), plan.contrasts.size
    return len(plan.observables.labels) * (len(plan.variants) + 3 + contrasts * (terms + 3) * (1 + plan.keeps_spreads))


def bytes_per_run(plan: Plan) -> int:
    """Of a batch: its records, and the arrays that one time of them passes through."""
    recorded = (plan.observables.readouts.size + 2 * len(plan.observables.labels) * plan.keeps_paths) * len(
        plan.variants
    )
    moments = 3 * len(plan.times) * _entries(plan) * bool(plan.points)  # a run may be alone at its point
    network, starts = plan.network, [group.starts for group in plan.groups if group.starts]
    own = sum(
        (len(own.variants) + _SPARE_LANES) * (network.rows.size + len(network.coefficients) + len(own.varying))
        for own in starts
    )
    return 8 * (len(plan.times) * recorded + _entries(plan) + len(TALLIES) * len(plan.groups) + moments + 2 * own)


def check_memory(plan: Plan, runs: int) -> None:
    times, observables, variants = len(plan.times), len(plan.observables.labels), len(plan.variants)
    sizes = f"{times:,} times × {observables:,} observables × {variants:,} variants"
    sizes, runs = f"{plan.round_size:,} points × " * bool(plan.points) + sizes, runs * plan.round_size
    bins = plan.observables.bins.size * (FOLDS + 8) * (plan.contrasts.size + 1) if plan.observables.bins else 0
    # Merging holds three sets of moments, each about the size of a few runs.
    require_memory(
        8 * times * (6 * _entries(plan) * plan.round_size + 3 * bins),
        f"The result for {sizes}",
        "Ask for fewer times, observables or parameters.",
    )
    if plan.keeps_paths:
        needed = 2 * 8 * runs * times * observables * variants
        require_memory(needed, f"The paths of {runs:,} runs × {sizes}", "Reduce one of these, or leave out paths=True.")
