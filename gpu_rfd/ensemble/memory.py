"""How much memory an ensemble needs, and the refusal of one that would not fit."""

import contextlib
import ctypes
import functools
import os
import sys
from pathlib import Path

from gpu_rfd.backends.base import TALLIES
from gpu_rfd.errors import RequestError
from gpu_rfd.planning.plan import Plan
from gpu_rfd.summaries.reduction import kept_folds, single_columns, summed_products

_SPARE_LANES = 7  # that may pad a group's variants in a vector of doubles
_KERNEL_TABLES = 8  # numbers for each cell, which say where it lies and how it is weighted
_COPIES = 6  # of the sums: their own, and the summaries that a merge holds, each of about twice their size
_ASSUMED_BYTES = 2**34  # where the system does not say


@functools.cache
def memory_bytes() -> int:
    """Return what this process may use: the machine's memory, or its container's limit."""
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            sizes.append(1024 * kilobytes.value)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=_ASSUMED_BYTES)


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (available := memory_bytes()):
        raise RequestError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and there are {available / 1e9:,.1f} GB. {remedy}"
        )


def bytes_per_run(plan: Plan) -> int:
    """Count what a batch holds for each run: its records, its observables, their corrections, and its start."""
    network, group, variants = plan.network, plan.groups[0], len(plan.variants)
    copies = plan.has_controls + plan.experiment.keeps_paths + (not plan.observables.are_readouts)
    rows = len(group.times) * group.readouts.size + copies * len(plan.times) * len(plan.observables.labels)
    numbers = rows * variants + len(TALLIES) * len(plan.groups)
    for starts in (group.starts for group in plan.groups if group.starts):
        per_variant = network.rows.size + len(network.coefficients) + len(starts.varying)
        numbers += 3 * (len(starts.variants) + _SPARE_LANES) * per_variant  # as computed, laid out and uploaded
    return 8 * numbers


def check_memory(plan: Plan, runs: int) -> None:
    """Refuse a result that would not fit. `runs` is for each point."""
    times, observables, variants = len(plan.times), len(plan.observables.labels), len(plan.variants)
    sizes = f"{times:,} times × {observables:,} observables × {variants:,} variants"
    if plan.points:
        sizes = f"{plan.round_size:,} points × {sizes}"
    cells = plan.round_size * times * observables * (single_columns(plan) + plan.contrasts.size)
    sums = kept_folds(plan) * (len(summed_products(plan)) + 4 * (plan.observables.size - observables))
    needed = 8 * cells * (_KERNEL_TABLES + _COPIES * sums)
    require_memory(needed, f"The result for {sizes}", "Ask for fewer times, observables or parameters.")
    if plan.experiment.keeps_paths:
        runs *= plan.round_size
        needed = 2 * 8 * runs * times * observables * variants
        require_memory(needed, f"The paths of {runs:,} runs × {sizes}", "Reduce one of these, or leave out paths=True.")
