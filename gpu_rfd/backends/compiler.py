"""Finds a C++ compiler, and keeps what it builds in a cache that processes can share."""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import platformdirs

from gpu_rfd.backends.waiting import compiled
from gpu_rfd.errors import BackendError

INSTALL_A_COMPILER = "Install one with `pip install 'gpu-rfd[compiler]'`, or point CXX at clang++ or g++."

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLAGS = (
    *(
        "-std=c++17",
        "-O2",
        "-shared",
        "-fPIC",
        "-w",
        "-g0",
        "-fno-exceptions",
        "-fno-rtti",
        "-fno-stack-protector",
    ),
    *("-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"),
    *(("-march=native", "-mprefer-vector-width=512") if _X86 else ()),
    # The maths functions come from the running process, which spares Zig from building its own libraries.
    *(("-undefined", "dynamic_lookup") if sys.platform == "darwin" else ("-nostdlib",)),
)


class Compiler(NamedTuple):
    command: tuple[str, ...]
    identity: str  # changes when the compiler does, and is known without running it

    @property
    def is_clang(self) -> bool:
        return any(name in Path(self.command[0]).name for name in ("clang", "zig"))


@functools.cache
def cpu_features() -> frozenset[str]:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return frozenset(line.split()[2:])
    from numpy._core._multiarray_umath import __cpu_features__  # type: ignore[import-not-found,unused-ignore]

    return frozenset(name.lower() for name, present in __cpu_features__.items() if present)


def find_compiler() -> Compiler:
    """`$CXX`, else the `ziglang` package, else `clang++` or `g++`."""
    if chosen := shlex.split(os.environ.get("CXX", "")):
        candidates = [chosen]
    else:
        zig = importlib.util.find_spec("ziglang")
        bundled = [[str(Path(zig.origin).with_name("zig")), "c++"]] if zig and zig.origin else []
        candidates = [*bundled, ["clang++"], ["g++"]]
    for program, *arguments in candidates:
        if path := shutil.which(program):
            stat = Path(path).stat()
            return Compiler((path, *arguments), f"{Path(path).resolve()} {arguments} {stat.st_size} {stat.st_mtime_ns}")
    problem = f"CXX is {chosen[0]!r}, which is not a program" if chosen else "No C++ compiler was found"
    raise BackendError(f"{problem}. {INSTALL_A_COMPILER}")


@functools.cache
def _temporary_cache() -> Path:
    folder = tempfile.mkdtemp(prefix="gpu-rfd-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def cache_folder() -> Path:
    return Path(os.environ.get("GPU_RFD_CACHE") or platformdirs.user_cache_dir("gpu-rfd"))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def load_library(sources: Sequence[str], compiler: Compiler) -> ctypes.CDLL:
    return _load(tuple(sources), compiler, cache_folder())


@functools.lru_cache(maxsize=256)
def _load(sources: tuple[str, ...], compiler: Compiler, folder: Path) -> ctypes.CDLL:
    key = _digest(repr((sources, compiler.identity, _FLAGS, platform.machine(), sorted(cpu_features()))).encode())
    try:
        return ctypes.CDLL(str(_cached(key, folder) or _build(sources, compiler, key, folder)))
    except OSError:  # the cache is read-only, full, or on a file system that forbids execution
        pass
    try:
        return ctypes.CDLL(str(_build(sources, compiler, key, _temporary_cache())))
    except OSError as error:
        raise BackendError(f"Cannot build a kernel: {error}. Point GPU_RFD_CACHE at a writable folder.") from None


def _cached(key: str, folder: Path) -> Path | None:
    """An entry's name holds the digest of its content, so a damaged one is never loaded."""
    for path in folder.glob(f"{key}.*.so"):
        if path.name == f"{key}.{_digest(path.read_bytes())}.so":
            return path.absolute()
        path.unlink(missing_ok=True)
    return None


def _build(sources: Sequence[str], compiler: Compiler, key: str, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix="building-") as name:
        scratch = Path(name).absolute()
        library = scratch / "kernel.so"
        files = [scratch / f"unit{number}.cpp" for number in range(len(sources))]
        for file, source in zip(files, sources, strict=True):
            file.write_text(source, encoding="utf-8")
        if len(files) > 1:
            _run(compiler, [["-c", file, "-o", file.with_suffix(".o")] for file in files], scratch)
            files = [file.with_suffix(".o") for file in files]
        _run(compiler, [[*files, "-o", library]], scratch)
        return library.replace(folder.absolute() / f"{key}.{_digest(library.read_bytes())}.so")


def _run(compiler: Compiler, jobs: Sequence[Sequence[str | Path]], scratch: Path) -> None:
    """All at once. Each job's last argument is its output. An interrupt also ends the compiler's own children."""
    processes: list[subprocess.Popen[str]] = []
    try:
        processes.extend(
            subprocess.Popen(
                [*compiler.command, *_FLAGS, *arguments],
                env=os.environ | dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(scratch)),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                start_new_session=True,
            )
            for arguments in jobs
        )
        printed = compiled(Path(compiler.command[0]).name, lambda: [p.communicate()[0] for p in processes])
    except BaseException:
        for process in processes:
            with contextlib.suppress(ProcessLookupError):
                process.kill() if sys.platform == "win32" else os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        raise
    for process, arguments, text in zip(processes, jobs, printed, strict=True):
        if process.returncode != 0 or not Path(arguments[-1]).exists():
            problem = f"The compiler {compiler.command[0]} cannot build the kernel."
            raise BackendError(f"{problem} {INSTALL_A_COMPILER}\n{text[:2000]}".strip())
