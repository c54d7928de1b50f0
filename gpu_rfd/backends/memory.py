"""Where a back end's arrays lie. On a device each allocation and each copy costs a call, so arrays share a block."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpu_rfd import limits
from gpu_rfd.arrays import Array

Layout: TypeAlias = Mapping[str, tuple[tuple[int, ...], DTypeLike]]  # the shape and the type of each array, by name

_ALIGNMENT = 128  # bytes, as two registers of AVX-512 need
_LARGE = 2**20  # bytes, which take longer to copy than a call takes


class Memory:
    """This is the host's memory. A device has a subclass."""

    xp: Any = np  # the library of its arrays
    place: Hashable = "host"
    most_pending_bytes: float = limits.PENDING_BYTES

    def block(self, size: int) -> Array:
        """Return so many aligned bytes, all 0."""
        raw = np.zeros(size + _ALIGNMENT, dtype=np.uint8)
        start = -raw.ctypes.data % _ALIGNMENT
        return raw[start : start + size]

    def upload(self, array: NDArray[Any]) -> Array:
        return array

    def download(self, array: Array) -> NDArray[Any]:
        return np.asarray(array)

    def address(self, array: Array) -> int:
        return int(array.ctypes.data)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
        return self.block(math.prod(shape) * np.dtype(dtype).itemsize).view(dtype).reshape(shape)

    def allocated(self, layout: Layout) -> dict[str, Array]:
        """Return arrays of zeros."""
        return carved(self.block(block_size(layout)), layout)

    def uploaded(self, arrays: Mapping[str, NDArray[Any]], types: Mapping[str, DTypeLike]) -> dict[str, Array]:
        """Return the host's arrays in this memory, each in the type that is listed for its name.

        They are packed into one block, but for large ones that a kernel can read as they are.
        """
        large = {name: self.upload(array) for name, array in arrays.items() if _is_large_and_ready(array, types[name])}
        layout = {name: (array.shape, types[name]) for name, array in arrays.items() if name not in large}
        block = Memory().block(block_size(layout))
        for name, copy in carved(block, layout).items():
            copy[...] = arrays[name]
        return carved(self.upload(block), layout) | large


def _is_large_and_ready(array: NDArray[Any], dtype: DTypeLike) -> bool:
    is_large = array.nbytes > _LARGE
    return is_large and array.dtype == dtype and array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0


def _aligned(size: int) -> int:
    return size + -size % _ALIGNMENT


def block_size(layout: Layout) -> int:
    return sum(_aligned(math.prod(shape) * np.dtype(dtype).itemsize) for shape, dtype in layout.values())


def carved(block: Array, layout: Layout) -> dict[str, Array]:
    """Return views of a block of bytes, one after the other."""
    arrays, start = {}, 0
    for name, (shape, dtype) in layout.items():
        size = math.prod(shape) * np.dtype(dtype).itemsize
        arrays[name] = block[start : start + size].view(dtype).reshape(shape)
        start += _aligned(size)
    return arrays
