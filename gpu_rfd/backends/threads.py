"""Shares work out among the host's cores. It pays for work that releases the interpreter's lock."""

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
