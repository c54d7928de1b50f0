"""Chooses the vector width for a group, and has one thread for each core call its kernel."""

import ctypes
import math
import time

from cpu_reference.sums import Recipe
from gpu_rfd.arrays import Array
from gpu_rfd.backends.base import TURN_SECONDS, Backend, Batch, Pace, Records, Status
from gpu_rfd.backends.cpu.compiler import Compiler, cpu_features, find_compiler
from gpu_rfd.backends.cpu.libraries import load_library
from gpu_rfd.backends.kernel_batch import KernelBatch
from gpu_rfd.backends.kernel_corrections import correct_by_kernel
from gpu_rfd.backends.kernel_sums import KernelSums
from gpu_rfd.backends.kernel_task import Task, TaskRunner
from gpu_rfd.backends.memory import Memory
from gpu_rfd.backends.sums import Sums
from gpu_rfd.backends.threads import on_threads, usable_cores
from gpu_rfd.kernels.controls.source import Tiling
from gpu_rfd.kernels.layouts import shape_for
from gpu_rfd.kernels.shape import Shape
from gpu_rfd.kernels.source import cpu_sources
from gpu_rfd.kernels.sums.source import sums_source
from gpu_rfd.planning.costs import tight_trial
from gpu_rfd.planning.group import Group

_SHORTEST_CALL, _LONGEST_CALL = 0.001, 0.04  # seconds
_FIRST_TURN = 0.01  # seconds; so that a pilot's run that explodes is given up early
_BLOCK_RUNS = 8  # whose sums stay in registers while a row of weights passes
_ITEM_CHUNKS = 32  # whose deviations stay in the cache from one stop to the next
_WORTH_A_THREAD = 2**16  # numbers, which take about as long to read as a thread takes to start
_TINY = 12  # propensities over all variants, of which twice as many still fit in AVX-512's registers
_SHORT_TRIAL = 400  # operations, for narrower registers


def vector_bytes() -> int:
    """Return the width, in bytes, of this processor's widest vector register."""
    if "avx512dq" in cpu_features():
        return 64
    if "avx2" in cpu_features():
        return 32
    return 16


def cpu_shape(group: Group, register_bytes: int, compiler: Compiler) -> Shape:
    """Lay a group out for the CPU.

    A short trial is mostly one chain of latencies, so it gets a second register of runs to overlap them.
    """
    lanes = register_bytes // group.real.itemsize
    if group.layout == "runs" and compiler.is_clang:  # GCC makes scalar code of vectors wider than a register
        if register_bytes == 64:
            is_short = len(group.network.reactions) * group.variants <= _TINY
        else:
            is_short = tight_trial(group.network, group.variants) <= _SHORT_TRIAL
        lanes *= 2 if is_short else 1
    return shape_for(group, lanes)


class _CpuBatch(KernelBatch):
    """Each thread has a team of slots, and calls the kernel on it until the turn is over."""

    def set_up(self, threads: int, compiler: Compiler) -> None:
        shape = cpu_shape(self.group, vector_bytes(), compiler)
        self.advance_team = load_library(cpu_sources(shape, usable_cores()), compiler).advance_team
        self.advance_team.argtypes = (ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
        teams = min(threads, math.ceil(len(self.runs) / shape.slots_per_team))
        self.paces = [Pace(_LONGEST_CALL, trials=1024) for _ in range(teams)]
        self.turn = _FIRST_TURN / 2 if self.group.trial_limit < math.inf else TURN_SECONDS
        self.lay_out(shape, teams * shape.slots_per_team, Memory(), threads)

    def wait(self) -> Status:
        self.turn = min(2 * self.turn, 2 * TURN_SECONDS)
        deadline = time.perf_counter() + self.turn

        def work(team: int) -> None:
            pace, started = self.paces[team], time.perf_counter()
            while self.advance_team(self.job.ctypes.data, team, pace.trials):  # ctypes releases the GIL
                now = time.perf_counter()
                # Long calls keep the threads from queuing for the GIL, and short last ones let them end together.
                pace.seconds = min(max(deadline - now, _SHORTEST_CALL), _LONGEST_CALL)
                pace.observe(now - started)
                if now > deadline:
                    break
                started = now

        on_threads(work, len(self.paces))
        return self.status()


class CpuBackend(Backend, TaskRunner):
    name = "cpu"

    def __init__(self, threads: int | None = None) -> None:
        self.compiler, self.threads = find_compiler(), threads or usable_cores()
        self.tiling = Tiling(lanes=vector_bytes() // 8, runs=_BLOCK_RUNS, chunks=_ITEM_CHUNKS)
        load_library([sums_source(self.tiling.lanes)], self.compiler)  # to try the compiler, so that "auto" can move on

    def batch(self, groups: list[Group], index: int, runs: range, records: Records) -> Batch:
        batch = _CpuBatch(groups, index, runs, records)
        batch.set_up(self.threads, self.compiler)
        return batch

    def correct(self, group: Group, runs: range, points: int, records: Array, corrections: Array, width: int) -> None:
        correct_by_kernel(self, group, runs, points, records, corrections, width)

    def sums(self, recipe: Recipe, slots: int, variants: int) -> Sums:
        return KernelSums(recipe, slots, variants, self)

    def most_workers(self, source: str, numbers: int) -> int:
        return min(self.threads, 1 + numbers // _WORTH_A_THREAD)

    def run_task(self, task: Task) -> None:
        share = load_library([task.source], self.compiler).task_share
        share.argtypes = (ctypes.c_void_p, *[ctypes.c_int64] * 3)
        ends = [task.items * worker // task.workers for worker in range(task.workers + 1)]
        on_threads(lambda worker: share(task.struct.ctypes.data, worker, *ends[worker : worker + 2]), task.workers)

    def batch_runs(self, groups: list[Group], bytes_per_run: int) -> int:
        return max(usable_cores(), super().batch_runs(groups, bytes_per_run))
