"""Work for one of the two small kernels that follow a simulation: that of the corrections, and that of the sums."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Array
from gpu_rfd.backends.memory import Memory
from gpu_rfd.kernels.controls.source import Tiling
from gpu_rfd.kernels.job import Field, packed_job

_DOUBLE = np.dtype(float)


class Task(NamedTuple):
    """Describes work that falls into independent items, each of which one worker takes."""

    source: str
    struct: NDArray[Any]
    items: int
    workers: int


class TaskRunner(abc.ABC):
    """This is the part of a back end that runs tasks."""

    memory: Memory
    tiling: Tiling
    threads: int

    @abc.abstractmethod
    def most_workers(self, source: str, numbers: int) -> int:
        """Return how many items of a kernel should be under way at once, if it is to read so many numbers."""

    @abc.abstractmethod
    def run_task(self, task: Task) -> None: ...

    def uploaded(self, arrays: Mapping[str, NDArray[Any]], fields: Mapping[str, Field]) -> dict[str, Array]:
        """Copy tables to where the kernel runs, in the types that its struct gives them."""
        return self.memory.uploaded(arrays, {name: fields[name].dtype(_DOUBLE) for name in arrays})

    def packed(
        self, numbers: Mapping[str, float], arrays: Mapping[str, Array], fields: Mapping[str, Field]
    ) -> NDArray[Any]:
        addresses = {name: self.memory.address(array) for name, array in arrays.items()}
        return packed_job({**numbers, **addresses}, _DOUBLE, fields)
