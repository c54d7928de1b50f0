"""One GPU: finding it, compiling for it, and turning CUDA's errors into ours."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, cast

from gpu_rfd.backends.base import DeviceMemoryError
from gpu_rfd.backends.waiting import compiled
from gpu_rfd.errors import BackendError

# Without contraction, rate laws round as they do on every other back end.
NVRTC_OPTIONS = ("--std=c++17", "--fmad=false")
_INSTALL = "`pip install 'gpu-rfd[cuda12]'`"  # which serves newer drivers too, and older cards than CUDA 13 does
_OUT_OF_MEMORY = 2  # as both the driver and the runtime report it
_OLDEST = 70  # whose threads can wait for each other within a warp, as the kernel's teams do
_OLDEST_FOR_CUDA_13 = 75


class Device:
    def __init__(self, cupy: Any, number: int) -> None:
        self.cupy, self.number = cupy, number
        with self._errors_as_ours():
            self.attributes: dict[str, int] = cupy.cuda.Device(number).attributes
            self.architecture = int(cupy.cuda.Device(number).compute_capability)
        if self.architecture < _OLDEST:
            raise BackendError(
                f"GPU {number} is sm_{self.architecture}, and the kernel needs sm_{_OLDEST} (Volta) or newer. "
                'Use another with devices=, or backend="cpu".'
            )
        with self.activated():
            try:
                version = cupy.cuda.nvrtc.getVersion()
                if version[0] >= 13 and self.architecture < _OLDEST_FOR_CUDA_13:
                    raise BackendError(
                        f"CUDA {version[0]} cannot compile for GPU {number}, which is sm_{self.architecture}. "
                        f"Uninstall cupy-cuda{version[0]}x and nvidia-cuda-nvrtc, and then {_INSTALL}."
                    )
                self.function('extern "C" __global__ void works() {}', "works")
            except BackendError:
                raise
            except (ImportError, OSError, RuntimeError) as error:
                raise BackendError(
                    f"CuPy cannot compile for GPU {number} ({error}). Get NVRTC with {_INSTALL}."
                ) from error

    @property
    def multiprocessors(self) -> int:
        return self.attributes["MultiProcessorCount"]

    def description(self) -> str:
        cuda = self.cupy.cuda
        name, driver = cuda.runtime.getDeviceProperties(self.number)["name"].decode(), cuda.runtime.driverGetVersion()
        return (
            f"{name}: sm_{self.architecture}, {self.multiprocessors} multiprocessors, {self.free_bytes() / 1e9:.1f} GB "
            f"free. CuPy {self.cupy.__version__}, NVRTC {'.'.join(map(str, cuda.nvrtc.getVersion()))}, "
            f"a driver for CUDA {driver // 1000}.{driver % 1000 // 10}"
        )

    @contextlib.contextmanager
    def activated(self) -> Iterator[None]:
        cuda = self.cupy.cuda
        with self._errors_as_ours(), self._as_current():
            try:
                yield
            except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
                if error.status == _OUT_OF_MEMORY:  # the pool may be hoarding what the driver lacks
                    self.cupy.get_default_memory_pool().free_all_blocks()
                raise

    def _as_current(self) -> contextlib.AbstractContextManager[object]:
        """Going back to GPU 0 would set up a context on it, so a thread that has used no GPU keeps this one."""
        device = self.cupy.cuda.Device(self.number)
        if not self.cupy.cuda.driver.ctxGetCurrent():
            device.use()
        return cast(contextlib.AbstractContextManager[object], device)

    @contextlib.contextmanager
    def _errors_as_ours(self) -> Iterator[None]:
        cuda = self.cupy.cuda
        try:
            yield
        except cuda.memory.OutOfMemoryError:
            raise DeviceMemoryError from None
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError, cuda.compiler.CompileException) as error:
            if getattr(error, "status", None) == _OUT_OF_MEMORY:
                raise DeviceMemoryError from None
            raise BackendError(
                f'CUDA failed on GPU {self.number}: {error}. backend="cpu" gives the same results.'
            ) from error

    def function(self, source: str, name: str) -> Any:
        return compiled("NVRTC", lambda: _function(self, source, name))

    def resident_threads(self, kernel: Any, block: int) -> int:
        """Count the threads that run at once, which the kernel's registers decide."""
        with self.activated():
            blocks = self.cupy.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor(kernel.kernel.ptr, block, 0)
        return int(max(1, blocks) * block * self.multiprocessors)

    def free_bytes(self) -> int:
        with self.activated():
            free = self.cupy.cuda.Device(self.number).mem_info[0]
            return int(free + self.cupy.get_default_memory_pool().free_bytes())


@functools.lru_cache(maxsize=64)
def _function(device: Device, source: str, name: str) -> Any:
    with device.activated():
        return device.cupy.RawModule(code=source, options=NVRTC_OPTIONS).get_function(name)  # CuPy keeps it on disk


_device = functools.cache(Device)


def import_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        raise BackendError(f"CuPy cannot be imported ({error}). Install it with {_INSTALL}.") from None
    except OSError as error:
        raise BackendError(f"CuPy cannot start ({error}). Point CUPY_CACHE_DIR at a writable folder.") from None
    return cupy


def open_devices(numbers: Sequence[int] | None) -> list[Device]:
    cupy = import_cupy()
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        numbers = [cupy.cuda.runtime.getDevice()] if numbers is None else numbers
    except RuntimeError as error:
        raise BackendError(
            f"CuPy finds no usable GPU ({error}). It needs an NVIDIA GPU and a driver as new as its CUDA; "
            'see what nvidia-smi says, or use backend="cpu".'
        ) from None
    if max(numbers) >= count:
        raise BackendError(f"There is no GPU {max(numbers)}: CUDA sees {count}, numbered from 0. Change devices=.")
    return [_device(cupy, number) for number in numbers]
