"""The source of the kernel of the control variates. Mass action is in tables, so only laws make a new one."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from gpu_rfd.expressions.tree import Expression
from gpu_rfd.kernels.formulas import AT_TIME, array_function, lookup_tables, table_function
from gpu_rfd.kernels.source import as_ascii, joined, sizes_header
from gpu_rfd.lowering.drift import Drift


class Tiling(NamedTuple):
    """Holds how much a worker takes on at a time."""

    lanes: int  # the variants of a chunk
    runs: int  # of a block
    chunks: int  # of an item


def flow_headers(drift: Drift, variants: int, tiling: Tiling) -> dict[str, str]:
    sizes = {"DOUBLE_PRECISION": 1, "LANES": tiling.lanes, "USED_LANES": min(variants, tiling.lanes)}
    sizes |= {"BLOCK_RUNS": tiling.runs, "ITEM_CHUNKS": tiling.chunks}
    sizes |= {"LAWS": len(drift.laws), "OFFSETS": len(drift.offsets)}
    flows = _flows(tuple(drift.laws.values()), tuple(drift.offsets.values()), tuple(drift.offsets))
    return {"generated/sizes.hpp": sizes_header(sizes), "generated/flows.hpp": flows}


def controls_source(drift: Drift, variants: int, tiling: Tiling) -> str:
    return _source(tuple(flow_headers(drift, variants, tiling).items()))


@functools.lru_cache(maxsize=32)
def _source(generated: tuple[tuple[str, str], ...]) -> str:
    return as_ascii(joined(["controls/corrections.hpp", "shared/task_entry.hpp"], dict(generated)))


@functools.lru_cache(maxsize=32)
def _flows(laws: Sequence[Expression], offsets: Sequence[Expression], offset_quantities: Sequence[int]) -> str:
    parts = [
        *(f'#include "shared/{header}.hpp"' for header in ("lanes", "operators", "elementary")),
        *lookup_tables([*laws, *offsets]),
        array_function("all_laws", AT_TIME, laws),
        array_function("all_offsets", AT_TIME, offsets),
        table_function("offset_quantity", offset_quantities),
    ]
    return "\n".join(parts)
