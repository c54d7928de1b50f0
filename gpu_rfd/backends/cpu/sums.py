"""Calls the kernel that sums the powers of a slab's contrasts."""

import ctypes
import functools
import math

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Floats
from gpu_rfd.backends.cpu.compiler import Compiler
from gpu_rfd.backends.cpu.libraries import load_library
from gpu_rfd.kernels.job import SUMMATION_FIELDS, packed_job
from gpu_rfd.kernels.source import joined, sizes_header
from gpu_rfd.planning.plan import ROUNDING, Contrasts

_SUMS = 10  # as `sums.hpp` lists them
_BLOCK = 192  # contrasts over all the entries of a block


@functools.cache
def sums_source() -> str:
    return joined(["sums/sums.hpp"], {"generated/sizes.hpp": sizes_header({"DOUBLE_PRECISION": 1, "LANES": 2})})


def _places(array: Floats) -> NDArray[np.int64]:
    """Of each entry of (run, ..., variant) within a run."""
    steps = [
        np.arange(size) * (stride // 8) for size, stride in zip(array.shape[1:-1], array.strides[1:-1], strict=True)
    ]
    return np.asarray(functools.reduce(np.add.outer, steps), np.int64).ravel()


def _with_variants_side_by_side(array: Floats) -> Floats:
    return array if array.strides[-1] == 8 else np.ascontiguousarray(array)


class CompiledSums:
    def __init__(self, compiler: Compiler) -> None:
        self.sum_pairs = load_library([sums_source()], compiler).sum_pairs
        self.sum_pairs.argtypes = (ctypes.c_void_p,)

    def __call__(self, values: Floats, corrections: Floats | None, contrasts: Contrasts) -> Floats:
        """From (run, ..., variant) to (sum, ..., contrast)."""
        shape, block = values.shape[1:-1], max(1, _BLOCK // contrasts.size)
        entries, values = math.prod(shape), _with_variants_side_by_side(values)
        partner = values if corrections is None else _with_variants_side_by_side(corrections)
        weights = np.moveaxis(contrasts.weight.reshape(contrasts.terms, -1, contrasts.size), 1, 0)
        sums = np.zeros((_SUMS, *shape, contrasts.size))
        arrays = {
            "values": values,
            "corrections": partner,
            "value_places": _places(values),
            "correction_places": _places(partner),
            "weight_places": np.repeat(
                np.arange(len(weights), dtype=np.int64) * weights[0].size, entries // len(weights)
            ),
            "picked": np.ascontiguousarray(contrasts.variant, np.int64),
            "weights": np.ascontiguousarray(weights, float),
            "scratch": np.empty((4, block, contrasts.size)),
            "sums": sums,
        }
        fields: dict[str, float] = {name: array.ctypes.data for name, array in arrays.items()}
        fields |= {"runs": len(values), "entries": entries, "contrasts": contrasts.size, "terms": contrasts.terms}
        fields |= {"value_stride": values.strides[0] // 8, "correction_stride": partner.strides[0] // 8}
        fields |= {"variants": values.shape[-1], "block": block, "rounding": ROUNDING}
        fields["is_forward"] = np.array_equal(contrasts.variant, [[0] * contrasts.size, range(1, contrasts.size + 1)])
        if corrections is None:
            fields["corrections"] = 0
        task = packed_job(fields, sums.dtype, SUMMATION_FIELDS)
        self.sum_pairs(task.ctypes.data)
        return sums
