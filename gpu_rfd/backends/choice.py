"""Which back end runs, and whether each works here."""

import ctypes
import functools
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpu_rfd.backends.base import Backend
from gpu_rfd.backends.verification import verify_once, verify_thoroughly
from gpu_rfd.errors import BackendError, warn
from gpu_rfd.options import BACKENDS


class Verdict(NamedTuple):
    backend: str
    works: bool | None  # None if it cannot run here
    detail: str


def open_backend(name: str, threads: int | None = None, devices: Sequence[int] | None = None) -> list[Backend]:
    """One instance for each device. A back end that is asked for by name is never swapped for another."""
    backends = _open(name, threads, devices)
    for backend in backends:
        verify_once(backend)
    return backends


def check_backends() -> Iterator[Verdict]:
    for name in BACKENDS:
        try:
            [backend] = _open(name)
        except BackendError as error:
            yield Verdict(name, None, str(error))
            continue
        if name == "reference":
            yield Verdict(name, True, "the definition that the others must equal")
            continue
        try:
            yield Verdict(name, True, verify_thoroughly(backend))
        except BackendError as error:
            yield Verdict(name, False, str(error))


def _open(name: str, threads: int | None = None, devices: Sequence[int] | None = None) -> list[Backend]:
    if devices is not None and name not in ("auto", "cupy"):
        raise BackendError(f'devices= selects GPUs for "cupy", and the {name!r} back end has none. Leave it out.')
    if name == "cupy" or devices is not None:
        from gpu_rfd.backends.cupy import open_devices

        return open_devices(devices)
    if name == "jax":
        from gpu_rfd.backends.jax.backend import JaxBackend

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
            return _open("cupy")
        except BackendError as error:
            _announce(f"There is an NVIDIA driver, but a slower back end is used instead of CuPy. {error}")
    if _jax_has_accelerator():
        return _open("jax")
    try:
        return _open("cpu", threads)
    except BackendError as error:
        _announce(f"Falling back on JAX on the CPU, which is some ten times slower than the compiled kernel. {error}")
    return _open("jax")
