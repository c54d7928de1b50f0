"""Keeps compiled kernels in a cache that processes can share."""

import atexit
import ctypes
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import platformdirs

from gpu_rfd.backends.cpu.compiler import Compiler, build, cpu_features
from gpu_rfd.errors import BackendError


@functools.cache
def _temporary_cache() -> Path:
    """Make a cache for this process alone."""
    folder = tempfile.mkdtemp(prefix="gpu-rfd-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def cache_folder() -> Path:
    return _cache_folder(*map(os.environ.get, ("GPU_RFD_CACHE", "XDG_CACHE_HOME", "HOME")))


@functools.cache
def _cache_folder(chosen: str | None, *what_decides_the_usual: str | None) -> Path:
    return Path(chosen or platformdirs.user_cache_dir("gpu-rfd", appauthor=False))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def load_library(sources: Sequence[str], compiler: Compiler) -> ctypes.CDLL:
    """Load the library of these units, and build it first unless the cache has it."""
    return _load(tuple(sources), compiler, cache_folder())


@functools.lru_cache(maxsize=256)
def _load(sources: tuple[str, ...], compiler: Compiler, folder: Path) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(cached_library(sources, compiler, folder)))
    except OSError:  # the cache is read-only, full, or on a file system that forbids execution
        pass
    try:
        return ctypes.CDLL(str(cached_library(sources, compiler, _temporary_cache())))
    except OSError as error:
        raise BackendError(f"Cannot build a kernel: {error}. Point GPU_RFD_CACHE at a writable folder.") from None


def cached_library(sources: Sequence[str], compiler: Compiler, folder: Path) -> Path:
    """An entry's name holds the digest of its content, so a damaged one is never loaded."""
    key = _digest(repr((sources, *compiler[1:], compiler.flags, sorted(cpu_features()))).encode())

    def entry_for(library: Path) -> Path:
        return folder.absolute() / f"{key}.{_digest(library.read_bytes())}{compiler.suffix}"

    for path in folder.glob(f"{key}.*"):
        if (entry := entry_for(path)).name == path.name:
            return entry
        path.unlink(missing_ok=True)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix="building-", ignore_cleanup_errors=True) as scratch:
        entry = entry_for(library := build(sources, compiler, Path(scratch).absolute()))
        # Another process may have built and loaded it meanwhile, and Windows cannot replace what is loaded.
        return entry if entry.exists() else library.replace(entry)
