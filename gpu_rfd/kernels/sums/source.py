"""The source of the kernel of the sums. One serves every model and every question."""

import functools

from gpu_rfd.kernels.source import as_ascii, joined, sizes_header

USUAL_TERMS = 32  # of a contrast. A mixed Richardson derivative has 16, and its twins as many again
_SPAN_CELLS = 256  # on the CPU, whose sums stay in the nearest cache
_BLOCK_RUNS = 8  # on the CPU, which share the fetching of each sum


def span_cells(lanes: int) -> int:
    """Return the cells of one item. A GPU's thread has a single lane, and takes a single cell."""
    return _SPAN_CELLS if lanes > 1 else 1


def sums_headers(lanes: int, most_terms: int = USUAL_TERMS) -> dict[str, str]:
    sizes = {"DOUBLE_PRECISION": 1, "LANES": lanes, "MOST_TERMS": most_terms, "SPAN_CELLS": span_cells(lanes)}
    return {"generated/sizes.hpp": sizes_header(sizes | {"BLOCK_RUNS": _BLOCK_RUNS if lanes > 1 else 1})}


@functools.cache
def sums_source(lanes: int, most_terms: int = USUAL_TERMS) -> str:
    return as_ascii(joined(["sums/sums.hpp", "shared/task_entry.hpp"], sums_headers(lanes, most_terms)))
