"""The back ends, and the choice between them. Each is imported only when it is used."""

import ctypes
import functools
import importlib.util
import sys
from collections.abc import Sequence

from gpu_rfd.backends.base import Backend
from gpu_rfd.errors import BackendError, warn

BACKENDS = ("cupy", "jax", "cpu", "reference")


def open_backend(name: str, threads: int | None = None, devices: Sequence[int] | None = None) -> list[Backend]:
    """One instance for each device. A back end that is asked for by name is never swapped for another."""
    if devices is not None and name not in ("auto", "cupy"):
        raise BackendError(f'devices= selects GPUs for "cupy", and the {name!r} back end has none. Leave it out.')
    if name == "cupy" or devices is not None:
        from gpu_rfd.backends.cupy import open_devices

        return open_devices(devices)
    if name == "jax":
        from gpu_rfd.backends.jax import JaxBackend

        return [JaxBackend()]
    if name == "cpu":
        from gpu_rfd.backends.cpu import CpuBackend

        return [CpuBackend(threads)]
    if name == "reference":
        from gpu_rfd.backends.reference import ReferenceBackend

        return [ReferenceBackend()]
    return _first_that_works(threads)


def has_nvidia_driver() -> bool:
    """Asked first, because importing CuPy takes a second or two."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _jax_has_accelerator() -> bool:
    if not any(importlib.util.find_spec(plugin) for plugin in ("jax_plugins", "libtpu")):
        return False
    import jax

    try:
        return jax.default_backend() != "cpu"
    except RuntimeError:
        return False


@functools.cache
def _announce(message: str) -> None:
    warn(message)


def _first_that_works(threads: int | None) -> list[Backend]:
    if has_nvidia_driver():
        try:
            return open_backend("cupy")
        except BackendError as error:
            _announce(f"There is an NVIDIA driver, but a slower back end is used instead of CuPy. {error}")
    if _jax_has_accelerator():
        return open_backend("jax")
    try:
        return open_backend("cpu", threads)
    except BackendError as error:
        _announce(f"Falling back on JAX on the CPU, which is some ten times slower than the compiled kernel. {error}")
    return open_backend("jax")
