"""Shares work out among the host's cores. It pays for work that releases the interpreter's lock, as NumPy's does."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(work: Callable[[int], object], count: int) -> None:
    """Call `work` with each number below `count` at once. This thread takes the first."""
    with ThreadPoolExecutor(count) as pool:
        others = [pool.submit(work, number) for number in range(1, count)]
        work(0)
        for other in others:
            other.result()


def in_slices(work: Callable[[slice], object], size: int, at_once: int, threads: int) -> None:
    """Call `work` for each slice of a range. The slices do not depend on the threads, and nor does a failure."""
    at_once = max(1, at_once)
    slices = [slice(first, min(first + at_once, size)) for first in range(0, size, at_once)]
    if len(slices) == 1:
        work(slices[0])
        return
    with ThreadPoolExecutor(threads) as pool:
        for _ in pool.map(work, slices) if threads > 1 else map(work, slices):
            pass
