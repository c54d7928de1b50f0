"""Lays a plan out on a GPU, and launches it in turns that the device itself times."""

import contextlib
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_reference.sums import Recipe
from gpu_rfd.arrays import Array
from gpu_rfd.backends.base import TURN_SECONDS, Backend, Batch, Pace, Records, Status
from gpu_rfd.backends.cupy.device import Device
from gpu_rfd.backends.kernel_batch import KernelBatch
from gpu_rfd.backends.kernel_corrections import correct_by_kernel
from gpu_rfd.backends.kernel_sums import KernelSums
from gpu_rfd.backends.kernel_task import Task, TaskRunner
from gpu_rfd.backends.memory import Memory
from gpu_rfd.backends.sums import Sums
from gpu_rfd.backends.threads import usable_cores
from gpu_rfd.backends.verification import verify_corrections, verify_kernel, verify_sums
from gpu_rfd.errors import warn
from gpu_rfd.kernels.controls.source import Tiling
from gpu_rfd.kernels.layouts import cuda_shape
from gpu_rfd.kernels.runs_across_lanes.shape import RunsShape
from gpu_rfd.kernels.shape import WARP, Shape
from gpu_rfd.kernels.source import kernel_source
from gpu_rfd.kernels.sums.source import sums_source
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.work import RunWork

BLOCK = 128  # threads, where there are enough for two such blocks on every multiprocessor
TILING = Tiling(lanes=1, runs=1, chunks=1)  # a thread takes the control variates of one variant in one run
_INLINED_BYTES = 3072  # of the 4 kB that a kernel's parameters may take, which leaves room for the Job
_MOST_RUNS = 2**21  # of a batch
# A core has vectors and waits for no other warps. So a thread may take this many seconds for a nanosecond of its work.
_SLOWEST_THREAD = 1e-6
_SLOW_DOUBLES = 16  # times slower than single precision


def _inlined_coefficients(shape: Shape) -> NDArray[Any]:
    """Return those that go among the kernel's parameters. Only constant indices keep them there."""
    coefficients = shape.group.coefficients.astype(shape.real).ravel()
    is_unrolled = isinstance(shape, RunsShape) and shape.unrolls_variants and not shape.slot_coefficients
    if is_unrolled and shape.lanes == 1 and coefficients.nbytes <= _INLINED_BYTES:
        return coefficients
    return coefficients[:0]


def cuda_source(shape: Shape) -> str:
    return kernel_source(shape, LARGEST_BLOCK=BLOCK, INLINED_COEFFICIENTS=len(_inlined_coefficients(shape)))


class _DeviceMemory(Memory):
    most_pending_bytes = math.inf  # a device says so itself when it has no more

    def __init__(self, device: Device) -> None:
        self.xp, self.place = device.cupy, device

    def block(self, size: int) -> Array:
        return self.xp.zeros((size,), dtype=np.uint8)

    def upload(self, array: NDArray[Any]) -> Array:
        return self.xp.asarray(array)

    def download(self, array: Array) -> NDArray[Any]:
        return np.asarray(self.xp.asnumpy(array))

    def address(self, array: Array) -> int:
        return int(array.data.ptr)


def _first_trials(group: Group) -> int:
    """Return a number of trials that surely take less than a turn, so that a short job needs a single launch."""
    work = RunWork.of(group, group.variants, groups=1, contrasts=0).trial
    return math.ceil(TURN_SECONDS / (work * _SLOWEST_THREAD))


class _CupyBatch(KernelBatch):
    """Each has a stream of its own, so that the groups of a plan run side by side."""

    def set_up(self, device: Device, slots: int) -> None:
        shape = cuda_shape(self.group)
        self.xp, self.kernel = device.cupy, device.function(cuda_source(shape), "advance_grid")
        self.lay_out(shape, slots, _DeviceMemory(device), usable_cores())
        self.block = BLOCK if slots * shape.lanes >= 2 * BLOCK * device.multiprocessors else WARP
        values = np.append(_inlined_coefficients(shape), 0)  # C++ has no empty arrays
        self.inlined = np.array([(values,)], dtype=[("values", shape.real, values.shape)])
        self.stream, self.pace = self.xp.cuda.Stream(non_blocking=True), Pace(TURN_SECONDS, _first_trials(self.group))
        self.began, self.ended = self.xp.cuda.Event(), self.xp.cuda.Event(block=True)
        self.is_running = False

    def launch(self) -> None:
        self.stream.wait_event(self.xp.cuda.get_current_stream().record())  # where the arrays are filled and read
        blocks = math.ceil(self.slots * self.shape.lanes / self.block)
        with self.stream:
            self.is_running = True
            self.began.record()
            # CuPy passes a NumPy array of one element by value, which is how a struct is given.
            self.kernel((blocks,), (self.block,), (self.job, self.inlined, np.int64(self.pace.trials)))
            self.ended.record()

    def join(self) -> None:
        if self.is_running:
            self.stream.synchronize()

    def wait(self) -> Status:
        self.ended.synchronize()
        self.is_running = False
        self.pace.observe(self.xp.cuda.get_elapsed_time(self.began, self.ended) / 1000)
        return self.status()


@functools.cache
def _mention_single_precision(slowness: int) -> None:
    warn(
        f"This GPU computes in double precision {slowness} times slower than in single. "
        'precision="single" is statistically the same for this model, and may be much faster.'
    )


class CupyBackend(Backend, TaskRunner):
    name = "cupy"
    tiling = TILING
    busy_cells = 2**18  # about the threads that the largest GPUs hold
    concurrent_groups = 8  # as many queues as CUDA gives a process by default

    def __init__(self, device: Device) -> None:
        self.device, self.memory, self.threads = device, _DeviceMemory(device), usable_cores()

    def activated(self) -> contextlib.AbstractContextManager[None]:
        return self.device.activated()

    def prepare(self, groups: list[Group]) -> None:
        for group in groups:
            verify_kernel(self, group, (self.device, cuda_source(cuda_shape(group))))
        verify_sums(self, (self.device, sums_source(TILING.lanes)))
        slowness, network = self.device.attributes.get("SingleToDoublePrecisionPerfRatio", 1), groups[0].network
        needs_doubles = (
            network.events or network.timed or network.effects or network.trackers or groups[0].layout == "leaps"
        )
        if slowness >= _SLOW_DOUBLES and groups[0].precision == "double" and not needs_doubles:
            _mention_single_precision(slowness)

    def filling_runs(self, groups: list[Group]) -> int:
        """More threads than the device can hold would only wait. Finished ones take the next run instead."""
        shapes = [cuda_shape(group) for group in groups[: self.concurrent_groups]]
        kernels = [self.device.function(cuda_source(shape), "advance_grid") for shape in shapes]
        threads = min(self.device.resident_threads(kernel, BLOCK) for kernel in kernels)
        blocks = max(1, threads // BLOCK // len(shapes))  # whole ones, so that those of all groups fit together
        return blocks * BLOCK // max(shape.lanes for shape in shapes)

    def batch(self, groups: list[Group], index: int, runs: range, records: Records) -> Batch:
        batch = _CupyBatch(groups, index, runs, records)
        batch.set_up(self.device, slots=min(len(runs), self.filling_runs(groups)))
        return batch

    def batch_runs(self, groups: list[Group], bytes_per_run: int) -> int:
        room, slots = self.device.free_bytes() // 2, self.filling_runs(groups)
        workspace = sum(shape.workspace * shape.real.itemsize for shape in map(cuda_shape, groups))
        runs = max(room // (bytes_per_run + workspace), (room - slots * workspace) // bytes_per_run)
        return int(max(1, min(_MOST_RUNS, runs)))

    def correct(self, group: Group, runs: range, points: int, records: Array, corrections: Array, width: int) -> None:
        source = correct_by_kernel(self, group, runs, points, records, corrections, width)
        verify_corrections(self, group, runs, records, corrections, points, (self.device, source))

    def sums(self, recipe: Recipe, slots: int, variants: int) -> Sums:
        return KernelSums(recipe, slots, variants, self)

    def most_workers(self, source: str, numbers: int) -> int:
        return self.device.resident_threads(self.device.function(source, "task_grid"), BLOCK)

    def run_task(self, task: Task) -> None:
        """Nothing waits for it. CuPy lends freed memory again only to the same stream, which comes after it."""
        kernel = self.device.function(task.source, "task_grid")
        for first in range(0, task.items, task.workers):  # short launches, which no watchdog ends
            last = min(first + task.workers, task.items)
            kernel((math.ceil((last - first) / BLOCK),), (BLOCK,), (task.struct, np.int64(first), np.int64(last)))
