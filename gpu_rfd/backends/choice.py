"""Opens the back end that was asked for, or the fastest one that works here."""

import contextlib
import ctypes
import functools
import importlib.util
import math
import sys
from collections.abc import Sequence

from gpu_rfd.backends.base import Backend
from gpu_rfd.backends.cpu.backend import CpuBackend
from gpu_rfd.backends.reference import ReferenceBackend
from gpu_rfd.backends.threads import usable_cores
from gpu_rfd.errors import BackendError, warn
from gpu_rfd.planning.group import Group

_RUNS_FOR_A_CORE = 32  # with so few no GPU can win, and CuPy is not even imported
_passed_over: set[int] = set()  # the GPUs of which that has been said


def open_backend(
    name: str,
    threads: int | None = None,
    devices: Sequence[int] | None = None,
    runs: float = math.inf,
    groups: list[Group] | None = None,
) -> list[Backend]:
    """Return one instance for each device.

    Only "auto" may pass one over, for which it weighs the runs of some groups.
    """
    if devices is not None and name not in ("auto", "cupy"):
        raise BackendError(f'devices= selects GPUs for "cupy", and the {name!r} back end has none. Leave it out.')
    if name == "cupy" or devices is not None:
        from gpu_rfd.backends.cupy.backend import CupyBackend
        from gpu_rfd.backends.cupy.device import open_devices

        return [CupyBackend(device) for device in open_devices(devices)]
    if name == "jax":
        require_jax('backend="jax"')
        from gpu_rfd.backends.jax.backend import JaxBackend

        return [JaxBackend()]
    if name == "cpu":
        return [CpuBackend(threads)]
    if name == "reference":
        return [ReferenceBackend()]
    return _fastest_that_works(threads, runs, groups or [])


def require_jax(feature: str) -> None:
    try:
        import jax  # noqa: F401
    except (ImportError, RuntimeError) as error:  # the latter from a build for another processor
        raise BackendError(
            f"{feature} needs JAX ({error}). Install it with `pip install jax`. On an Intel Mac, for which it has no "
            "wheel, try `conda install -c conda-forge jax`. Nothing else in gpu-rfd needs it."
        ) from None


@functools.cache
def has_nvidia_driver() -> bool:
    """Say whether there is one. This is asked first, because importing CuPy takes a second or two."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


@functools.cache
def _announce(message: str) -> None:
    warn(message)


def _gpu_or_better(threads: int | None, runs: float, groups: list[Group]) -> list[Backend]:
    """Return the GPU, unless the cores are likely to be faster."""
    from gpu_rfd.backends.cupy.backend import CupyBackend
    from gpu_rfd.backends.cupy.device import open_devices
    from gpu_rfd.backends.cupy.worth import cores_worth

    [device], cores = open_devices(None), threads or usable_cores()
    if groups and cores_worth(device, groups, runs) < cores:
        with contextlib.suppress(BackendError):
            on_cores = open_backend("cpu", threads)
            worth = cores_worth(device, groups, math.inf)
            if worth < cores and device.number not in _passed_over:  # a job that is only small is not worth a word
                _passed_over.add(device.number)
                warn(
                    f"On paper GPU {device.number} is worth {worth:.1f} cores here, and there are {cores}, "
                    'so those are used. backend="cupy" takes the GPU, and `gpu-rfd check --report` times both.'
                )
            return on_cores
    return [CupyBackend(device)]


def _fastest_that_works(threads: int | None, runs: float, groups: list[Group]) -> list[Backend]:
    """Open the fastest back end that works.

    JAX comes last even on an accelerator, where XLA returns to the host at each turn of a loop.
    """
    if runs <= _RUNS_FOR_A_CORE * (threads or usable_cores()):
        with contextlib.suppress(BackendError):
            return open_backend("cpu", threads)
    if has_nvidia_driver():
        try:
            return _gpu_or_better(threads, runs, groups)
        except BackendError as error:
            _announce(f"There is an NVIDIA driver, but a slower back end is used instead of CuPy. {error}")
    try:
        return open_backend("cpu", threads)
    except BackendError as error:
        if not importlib.util.find_spec("jax"):
            raise
        _announce(f"Falling back on JAX, which is some ten times slower than the compiled kernel. {error}")
    return open_backend("jax")
