"""Finds a C++ compiler, and makes a shared library with it, for Linux, macOS or Windows."""

import contextlib
import functools
import importlib.util
import os
import platform
import re
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from gpu_rfd.backends.waiting import compiled
from gpu_rfd.errors import BackendError

INSTALL_A_COMPILER = "Install one with `pip install 'gpu-rfd[compiler]'`, or point CXX at clang++ or g++."

_FLAGS = (
    *("-std=c++17", "-O2", "-shared", "-fPIC", "-w", "-g0"),
    *("-fno-exceptions", "-fno-rtti", "-fno-stack-protector"),
    *("-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"),
)
_X86 = ("x86_64", "amd64")
_MATHS_CALL = re.compile(r"CALL\((\w+)\)|FROM_LIBRARY\(\w+, \w+, (\w+)\)")
_DLL_ENTRY = 'extern "C" int DllMainCRTStartup(void*, unsigned, void*) { return 1; }\n'

Command = Sequence[str | Path]  # whose last argument is its output


class Compiler(NamedTuple):
    """This is a command, and the platform that it builds for."""

    command: tuple[str, ...]
    identity: str  # changes when the compiler does, and is known without running it
    system: str = sys.platform  # that the library is for
    machine: str = platform.machine().lower()

    @property
    def is_zig(self) -> bool:
        return Path(self.command[0]).stem == "zig"

    @property
    def is_clang(self) -> bool:
        return self.is_zig or self.system == "darwin" or "clang" in Path(self.command[0]).name

    @property
    def suffix(self) -> str:
        return {"win32": ".dll", "darwin": ".dylib"}.get(self.system, ".so")

    @property
    def flags(self) -> tuple[str, ...]:
        """Maths functions come from the running process, which spares Zig minutes of building its own libraries."""
        flags = list(_FLAGS)
        if self.machine in _X86:
            flags += ["-march=native", "-mprefer-vector-width=512"]
        if self.system == "darwin":
            flags += ["-undefined", "dynamic_lookup"]
        if self.is_zig or self.system not in ("darwin", "win32"):
            flags.append("-nostdlib")
        return tuple(flags)


@functools.cache
def cpu_features() -> frozenset[str]:
    """Return this processor's features in lower case, such as "avx2".

    Only Linux has a file of them, and NumPy knows them elsewhere.
    """
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return frozenset(line.split()[2:])
    from numpy._core._multiarray_umath import __cpu_features__  # type: ignore[import-not-found,unused-ignore]

    return frozenset(name.lower() for name, present in __cpu_features__.items() if present)


def _words(command: str) -> list[str]:
    """Split a command into its words. On Windows a backslash is part of a path."""
    try:
        return shlex.split(command.replace("\\", "\\\\") if sys.platform == "win32" else command)
    except ValueError:
        return [command]


def _usual_compilers() -> list[list[str]]:
    commands = [["clang++"], ["g++"]]
    zig = importlib.util.find_spec("ziglang")
    if zig and zig.origin:
        program = Path(zig.origin).with_name("zig.exe" if sys.platform == "win32" else "zig")
        commands.insert(0, [str(program), "c++"])
    return commands


def find_compiler() -> Compiler:
    """Return the compiler that `$CXX` names, or else that of the `ziglang` package, or else `clang++` or `g++`."""
    return _compiler_for(os.environ.get("CXX", ""), os.environ.get("PATH"))


@functools.cache
def _compiler_for(setting: str, search_path: str | None) -> Compiler:
    chosen = _words(setting)
    for program, *arguments in [chosen] if chosen else _usual_compilers():
        if path := shutil.which(program, path=search_path):
            stat = Path(path).stat()
            return Compiler((path, *arguments), f"{Path(path).resolve()} {arguments} {stat.st_size} {stat.st_mtime_ns}")
    if chosen:
        raise BackendError(f"CXX is {chosen[0]!r}, which is not a program. {INSTALL_A_COMPILER}")
    raise BackendError(f"No C++ compiler was found. {INSTALL_A_COMPILER}")


def build(sources: Sequence[str], compiler: Compiler, scratch: Path) -> Path:
    """Build a library in the scratch folder. Several units are compiled at once, and then linked."""
    library, call = scratch / f"kernel{compiler.suffix}", (*compiler.command, *compiler.flags)
    parts: list[Command] = []  # that must be made before the library
    if compiler.is_zig and compiler.system == "win32":
        parts = _import_libraries(sources[0], compiler, scratch)
        sources = [_DLL_ENTRY + sources[0], *sources[1:]]
    files = [scratch / f"unit{number}.cpp" for number in range(len(sources))]
    for file, source in zip(files, sources, strict=True):
        file.write_text(source, encoding="utf-8")
    if len(files) > 1:
        parts += [[*call, "-c", file, "-o", file.with_suffix(".o")] for file in files]
        files = []
    if parts:
        _run(compiler, parts, scratch)
    _run(compiler, [[*call, *files, *(part[-1] for part in parts), "-o", library]], scratch)
    return library


def _import_libraries(source: str, compiler: Compiler, scratch: Path) -> list[Command]:
    """A DLL may leave nothing undefined, so it must be told which of Windows's own libraries has each function."""
    maths = sorted({"".join(found) + kind for found in _MATHS_CALL.findall(source) for kind in ("", "f")})
    is_x86 = compiler.machine in _X86
    exports = {
        "ucrtbase": [*maths, "fma", "fmaf", "memcpy", "memmove", "memset"],
        "ntdll": ["___chkstk_ms == __chkstk" if is_x86 else "__chkstk"],  # which a large stack frame calls
    }
    commands: list[Command] = []
    for name, functions in exports.items():
        listing = scratch / f"{name}.def"
        listing.write_text("\n".join([f"LIBRARY {name}.dll", "EXPORTS", *functions, ""]), encoding="ascii")
        machine = "i386:x86-64" if is_x86 else "arm64"
        commands.append(
            [compiler.command[0], "dlltool", "-m", machine, "-d", listing, "-l", listing.with_suffix(".lib")]
        )
    return commands


def _run(compiler: Compiler, commands: Sequence[Command], scratch: Path) -> None:
    """Run all the commands at once.

    An interrupt also ends the compiler's own children, which on Windows the console sees to.
    """
    processes: list[subprocess.Popen[str]] = []
    try:
        processes.extend(
            subprocess.Popen(
                command,
                env=os.environ | dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(scratch)),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                start_new_session=True,
            )
            for command in commands
        )
        printed = compiled(Path(compiler.command[0]).name, lambda: [p.communicate()[0] for p in processes])
    except BaseException:
        for process in processes:
            with contextlib.suppress(ProcessLookupError, PermissionError):  # macOS gives the latter once it has ended
                if sys.platform == "win32":
                    process.kill()
                else:
                    os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        raise
    for process, command, text in zip(processes, commands, printed, strict=True):
        if process.returncode != 0 or not Path(command[-1]).exists():
            problem = f"The compiler {compiler.command[0]} cannot build the kernel."
            raise BackendError(f"{problem} {INSTALL_A_COMPILER}\n{text[:2000]}".strip())
