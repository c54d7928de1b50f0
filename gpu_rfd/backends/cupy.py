"""The shared kernel source, compiled by NVRTC and launched through CuPy."""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpu_rfd.backends.base import TURN_SECONDS, Backend, Batch, Pace, Status
from gpu_rfd.backends.kernel_batch import KernelBatch
from gpu_rfd.backends.waiting import compiled
from gpu_rfd.errors import BackendError
from gpu_rfd.kernels.generator import kernel_source
from gpu_rfd.kernels.shape import Shape
from gpu_rfd.model.operators import Array
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.network import Floats

# Without contraction, rate laws round as they do on every other back end.
NVRTC_OPTIONS = ("--std=c++17", "--fmad=false")
BLOCK = 128
_WARP = 32
_MOST_RUNS = 2**21
_INSTALL = "`pip install 'gpu-rfd[cuda12]'`, or `[cuda13]` if nvidia-smi shows CUDA 13"


def cuda_shape(group: Group) -> Shape:
    """One thread holds a run, or else the smallest part of a warp that has a thread for each variant."""
    return Shape(group, 1 if group.layout == "runs" else min(_WARP, 1 << (group.variants - 1).bit_length()))


def _inlined_coefficients(shape: Shape) -> NDArray[Any]:
    """Those that go among the kernel's parameters, which may take 4 kB. Only constant indices keep them there."""
    coefficients = shape.group.coefficients.astype(shape.real).ravel()
    return coefficients if shape.unrolls_variants and coefficients.nbytes <= 3072 else coefficients[:0]


def cuda_source(shape: Shape) -> str:
    return kernel_source(shape, "cuda", BLOCK=BLOCK, INLINED_COEFFICIENTS=len(_inlined_coefficients(shape)))


class _CupyBatch(KernelBatch):
    def __init__(self, backend: "CupyBackend", shape: Shape, runs: range) -> None:
        self.cupy = backend.xp
        self.kernel = backend.function(cuda_source(shape), "advance_grid")
        # More threads than the device can hold would only wait. Finished ones take the next run instead.
        super().__init__(shape, runs, min(len(runs), max(1, backend.resident_threads // shape.lanes)))
        values = np.append(_inlined_coefficients(shape), 0)  # C++ has no empty arrays
        self.inlined = np.array([(values,)], dtype=[("values", shape.real, values.shape)])
        self.pace = Pace(TURN_SECONDS)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return self.cupy.zeros(shape, dtype=dtype)

    def upload(self, array: NDArray[Any]) -> Array:
        return self.cupy.asarray(np.ascontiguousarray(array))

    def download(self, array: Array) -> NDArray[Any]:
        return np.asarray(self.cupy.asnumpy(array))

    def address(self, array: Array) -> int:
        return int(array.data.ptr)

    def launch(self) -> None:
        self.launched = time.perf_counter()
        # CuPy passes a NumPy array of one element by value, which is how a struct is given.
        self.kernel(
            (math.ceil(self.slots * self.shape.lanes / BLOCK),),
            (BLOCK,),
            (self.job, self.inlined, np.int64(self.pace.steps)),
        )

    def wait(self) -> Status:
        self.cupy.cuda.get_current_stream().synchronize()
        self.pace.observe(time.perf_counter() - self.launched)
        return self.status()


class CupyBackend(Backend):
    name = "cupy"
    slab_size = 2**25

    def __init__(self, cupy: Any, device: int) -> None:
        self.xp, self.device = cupy, device
        self.out_of_memory = (cupy.cuda.memory.OutOfMemoryError,)
        with self.activated():
            attributes = cupy.cuda.Device(device).attributes
            self.resident_threads = attributes["MultiProcessorCount"] * attributes["MaxThreadsPerMultiProcessor"]
            try:
                self.function('extern "C" __global__ void works() {}', "works")
            except (ImportError, OSError, RuntimeError) as error:
                raise BackendError(
                    f"CuPy cannot compile for GPU {device} ({error}). Get NVRTC with {_INSTALL}."
                ) from error

    @contextlib.contextmanager
    def activated(self) -> Iterator[None]:
        cuda = self.xp.cuda
        try:
            with cuda.Device(self.device):
                yield
        except (
            cuda.runtime.CUDARuntimeError,
            cuda.driver.CUDADriverError,
            cuda.compiler.CompileException,
        ) as error:
            raise BackendError(
                f'CUDA failed on GPU {self.device}: {error}. backend="cpu" gives the same results.'
            ) from error

    def function(self, source: str, name: str) -> Any:
        def build() -> Any:
            with self.activated():
                return self.xp.RawModule(code=source, options=NVRTC_OPTIONS).get_function(name)  # CuPy caches it

        return compiled("NVRTC", build)

    def start(self, group: Group, runs: range) -> Batch:
        return _CupyBatch(self, cuda_shape(group), runs)

    def batch_runs(self, groups: list[Group], bytes_per_run: int) -> int:
        with self.activated():
            free = self.xp.cuda.Device(self.device).mem_info[0] + self.xp.get_default_memory_pool().free_bytes()
        workspace = sum(shape.workspace * shape.real.itemsize for shape in map(cuda_shape, groups))
        return int(max(1, min(_MOST_RUNS, free // 2 // (bytes_per_run + workspace))))

    def to_host(self, array: Array) -> Floats:
        return np.asarray(self.xp.asnumpy(array))


def import_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        raise BackendError(f"CuPy cannot be imported ({error}). Install it with {_INSTALL}.") from None
    except OSError as error:
        raise BackendError(f"CuPy cannot start ({error}). Point CUPY_CACHE_DIR at a writable folder.") from None
    return cupy


def open_devices(devices: Sequence[int] | None) -> list[Backend]:
    cupy = import_cupy()
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        devices = [cupy.cuda.runtime.getDevice()] if devices is None else devices
    except RuntimeError as error:
        raise BackendError(
            f"CuPy finds no usable GPU ({error}). It needs an NVIDIA GPU and a driver as new as its CUDA; "
            'see what nvidia-smi says, or use backend="cpu".'
        ) from None
    if max(devices) >= count:
        raise BackendError(f"There is no GPU {max(devices)}: CUDA sees {count}, numbered from 0. Change devices=.")
    return [CupyBackend(cupy, device) for device in devices]
