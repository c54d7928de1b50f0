"""The memory for a kernel's pending completions, which grows as needed. `kernels/shared/stores.hpp` lays it out."""

import math
from typing import Any

from cpu_reference import limits as reference
from gpu_rfd.arrays import Array
from gpu_rfd.kernels.effects import entry_size
from gpu_rfd.kernels.shape import Shape

FIRST_CAPACITY, _GROWTH = 128, 4
_SPARE = 8  # entries, for what one instant may schedule before a run can pause
_SKEW = 8  # numbers between two rings, so that they do not all fall on the same lines of the cache


class Rings:
    """Holds a ring for each store of each variant in each slot. `zeros` makes an array where the kernel runs."""

    def __init__(self, shape: Shape, slots: int, zeros: Any) -> None:
        network = shape.group.network
        self._zeros, self._entry_size, self._count = zeros, entry_size(network), network.stores
        self._count *= slots * shape.padded_variants
        self.capacity = FIRST_CAPACITY
        self.array = self._allocated(self.capacity)

    def _allocated(self, capacity: int) -> Array:
        return self._zeros((self._count, capacity * self._entry_size + _SKEW), float)

    @property
    def room(self) -> int:
        return min(self.capacity - _SPARE, reference.PENDING)

    @property
    def numbers(self) -> dict[str, int]:
        """Return the fields of the job."""
        return {"capacity": self.capacity, "ring_size": self.array.shape[1], "room": self.room}

    def can_grow(self, most_bytes: float) -> bool:
        return self.room < reference.PENDING and self._growth * 8 * math.prod(self.array.shape) <= most_bytes

    @property
    def _growth(self) -> int:
        return _GROWTH if 2 * self.capacity - _SPARE < reference.PENDING else 2

    def grow(self) -> None:
        """A position wraps around, so each ring is repeated: then its entries are where the kernel will look."""
        larger, size = self._allocated(self._growth * self.capacity), self.capacity * self._entry_size
        for copy in range(self._growth):
            larger[:, copy * size : (copy + 1) * size] = self.array[:, :size]
        self.capacity, self.array = self._growth * self.capacity, larger
