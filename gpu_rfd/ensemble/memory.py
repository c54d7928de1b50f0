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
from gpu_rfd.summaries.histograms import FOLDS
from gpu_rfd.summaries.statistics import STATISTICS

_SPARE_LANES = 7  # that may pad a group's variants in a vector of doubles
_ASSUMED_BYTES = 2**34  # where the system does not say


@functools.cache
def memory_bytes() -> int:
    """What this process may use: the machine's memory, or its container's limit."""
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


def _entries(plan: Plan) -> int:
    """The most numbers that one run has at one time, while it is reduced."""
    of_statistics = sum(statistic.numbers_per_run(plan) for statistic in STATISTICS if statistic.is_kept(plan))
    return len(plan.observables.labels) * (len(plan.variants) + of_statistics)


def bytes_per_run(plan: Plan) -> int:
    """Of a batch: its records, its starting values, and the arrays that one time of the records passes through."""
    network, values = plan.network, len(plan.times) * len(plan.variants)
    numbers = values * plan.observables.readouts.size + _entries(plan) + len(TALLIES) * len(plan.groups)
    if plan.has_controls:  # all rows at all stops, the stops' times, and the corrections
        numbers += sum(len(group.times) * (group.readouts.size * group.variants + 3) for group in plan.groups)
        numbers += values * len(plan.observables.labels)
    if plan.experiment.keeps_paths:  # in pieces, and then joined
        numbers += 2 * values * len(plan.observables.labels)
    if plan.points:  # a run may be alone at its point, and then has statistics to itself
        numbers += 3 * len(plan.times) * _entries(plan)
    for starts in (group.starts for group in plan.groups if group.starts):
        per_variant = network.rows.size + len(network.coefficients) + len(starts.varying)
        numbers += 2 * (len(starts.variants) + _SPARE_LANES) * per_variant  # as computed, and as laid out
    return 8 * numbers


def check_memory(plan: Plan, runs: int) -> None:
    """Refuse a result that would not fit. `runs` is for each point."""
    times, observables, variants = len(plan.times), len(plan.observables.labels), len(plan.variants)
    sizes = f"{times:,} times × {observables:,} observables × {variants:,} variants"
    if plan.points:
        sizes = f"{plan.round_size:,} points × {sizes}"
    per_time = 2 * _entries(plan) * plan.round_size  # a summary is about the size of two runs
    if plan.observables.bins:  # each has its folds, and eight numbers for its other statistics
        per_time += plan.observables.bins.size * (FOLDS + 8) * (plan.contrasts.size + 1)
    merging = 3 * 8 * times * per_time  # which holds three summaries
    require_memory(merging, f"The result for {sizes}", "Ask for fewer times, observables or parameters.")
    if plan.experiment.keeps_paths:
        runs *= plan.round_size
        needed = 2 * 8 * runs * times * observables * variants
        require_memory(needed, f"The paths of {runs:,} runs × {sizes}", "Reduce one of these, or leave out paths=True.")
