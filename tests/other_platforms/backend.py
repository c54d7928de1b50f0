"""A back end that compiles as `cpu` would on another platform, and leaves the running to `driver.c`."""

import os
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_rfd.backends.base import Backend
from gpu_rfd.backends.cpu.backend import cpu_shape, vector_bytes
from gpu_rfd.backends.cpu.compiler import find_compiler
from gpu_rfd.backends.cpu.libraries import cache_folder, cached_library
from gpu_rfd.backends.kernel_batch import KernelBatch
from gpu_rfd.backends.memory import Memory
from gpu_rfd.kernels.job import FIELDS
from gpu_rfd.kernels.source import cpu_sources

_IMPORTS = {"ucrtbase": "getenv atoi fopen fclose rewind exit fread fwrite", "kernel32": "LoadLibraryA GetProcAddress"}


class Platform(NamedTuple):
    target: str  # as Zig names it
    system: str
    machine: str
    emulator: tuple[str, ...] = ()

    @property
    def compiler(self):
        own = find_compiler()
        return own._replace(command=(*own.command, "-target", self.target), system=self.system, machine=self.machine)

    def shape(self, group):
        return cpu_shape(group, vector_bytes() if self.machine == "amd64" else 16, self.compiler)

    def library(self, shape):
        return cached_library(cpu_sources(shape, cores=2), self.compiler, cache_folder())


ARM_LINUX = Platform("aarch64-linux-gnu", "linux", "aarch64", ("qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"))
WINDOWS = Platform("x86_64-windows-gnu", "win32", "amd64", ("wine",))
APPLE_SILICON = Platform("aarch64-macos", "darwin", "arm64")
ARM_WINDOWS = Platform("aarch64-windows-gnu", "win32", "arm64")


class _FileMemory(Memory):
    """All its arrays lie in one block, after room for the Job."""

    def __init__(self):
        self.bytes, self.used = np.zeros(2**24, np.uint8), 1024

    def block(self, size):
        start = self.used
        self.used += -(-size // 128) * 128
        return self.bytes[start : start + size]

    def upload(self, array):
        copy = self.zeros(array.shape, array.dtype)
        copy[...] = array
        return copy

    def address(self, array):
        return array.ctypes.data - self.bytes.ctypes.data if array.size else 0


class _Batch(KernelBatch):
    def wait(self):
        file, pointers = self.backend.folder / "job", [k for k, field in enumerate(FIELDS.values()) if field.is_pointer]
        block = self.memory.bytes[: self.memory.used]
        block[: self.job.nbytes] = self.job.view(np.uint8)
        block.tofile(file)
        library = self.backend.platform.library(self.shape)
        self.backend.drive(LIBRARY=library, JOB=file, SIZE=len(block), FROM=pointers[0], TO=pointers[-1] + 1)
        block[:] = np.fromfile(file, np.uint8)
        return self.status()


class EmulatedBackend(Backend):
    name = "cpu"

    def __init__(self, platform, folder):
        self.platform, self.folder, self.driver = platform, folder, folder / "driver.exe"
        self.environment = os.environ | {"WINEPREFIX": str(folder / "wine"), "WINEDEBUG": "-all"}
        self.environment |= {"WINEDLLOVERRIDES": "mscoree,mshtml=", "ZIG_GLOBAL_CACHE_DIR": str(cache_folder() / "zig")}
        zig, extras = platform.compiler.command[0], ["-nostdlib"] * (platform.system == "win32")
        for name, functions in _IMPORTS.items() if extras else ():
            (listing := folder / f"{name}.def").write_text(
                f"LIBRARY {name}.dll\nEXPORTS\n" + "\n".join(functions.split())
            )
            extras.append(listing.with_suffix(".lib"))
            subprocess.run([zig, "dlltool", "-m", "i386:x86-64", "-d", listing, "-l", extras[-1]], check=True)
        command = [zig, "cc", "-target", platform.target, "-O1", "-w", "-s", Path(__file__).with_name("driver.c")]
        subprocess.run([*command, *extras, "-o", self.driver], env=self.environment, check=True)

    def drive(self, **settings):
        # Not through a pipe, which Wine's server would hold open for seconds.
        with (self.folder / "log").open("w") as log:
            environment = self.environment | {name: str(value) for name, value in settings.items()}
            status = subprocess.call([*self.platform.emulator, self.driver], env=environment, stdout=log, stderr=log)
        assert status == 0, (self.folder / "log").read_text()

    def start(self, groups, runs):
        self.memory = _FileMemory()
        return super().start(groups, runs)

    def batch(self, groups, index, runs, records):
        batch, shape = _Batch(groups, index, runs, records), self.platform.shape(groups[index])
        batch.backend = self
        batch.lay_out(shape, shape.slots_per_team, self.memory)
        return batch
