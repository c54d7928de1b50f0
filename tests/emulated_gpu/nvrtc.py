"""NVRTC without a driver, in either major version."""

import ctypes
import functools
import re
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")
PACKAGES = Path(sysconfig.get_path("platlib"), "nvidia")
FOLDERS = {12: PACKAGES / "cuda_nvrtc" / "lib", 13: Path(sys.prefix, "nvrtc13", "nvidia", "cu13", "lib")}


class Binary(NamedTuple):
    """With what ptxas reports for the entry point."""

    cubin: bytes
    registers: int
    local_bytes: int
    spilled_bytes: int


@functools.cache
def _library(version):
    ctypes.CDLL(next(FOLDERS[version].glob("libnvrtc-builtins.so.*")))
    return ctypes.CDLL(FOLDERS[version] / f"libnvrtc.so.{version}")


def _compile(source, options, product, version=12):
    """Returns the "PTX" or the "CUBIN", and the log."""
    nvrtc, program = _library(version), ctypes.c_void_p()

    def fetch(what):
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
        return buffer.raw

    flags = [flag.encode() for flag in (*options, *ADDED_BY_CUPY)]
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    try:
        status = nvrtc.nvrtcCompileProgram(program, len(flags), (ctypes.c_char_p * len(flags))(*flags))
        log = fetch("ProgramLog").decode()
        assert status == 0, log
        return fetch(product), log
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


@functools.cache
def binary(source, options, architecture, version=12):
    cubin, log = _compile(source, (*options, f"-arch=sm_{architecture}", "--ptxas-options=-v"), "CUBIN", version)
    entry = log[re.search("Function properties for (advance|task)_grid", log).start() :]
    frame, stores, loads = re.search(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes", entry).groups()
    return Binary(cubin, int(re.search(r"Used (\d+) registers", entry)[1]), int(frame), int(stores) + int(loads))


@functools.cache
def signature(source, options, name):
    """From the PTX: the (type, bytes) of each parameter, and the most threads that a block may have."""
    ptx = _compile(source, (*options, "-arch=compute_80", "--Ofast-compile=max"), "PTX")[0].decode()
    parameters, directives = re.search(rf"\.entry {name}\((.*?)\)(.*?)\{{", ptx, re.DOTALL).groups()
    found = re.findall(r"\.param (?:\.align \d+ )?\.([a-z])(\d+) \w+(?:\[(\d+)\])?", parameters)
    most = re.search(r"\.maxntid (\d+)", directives)
    return [(kind, int(bits) // 8 * int(count or 1)) for kind, bits, count in found], int(most[1]) if most else 1024


def resident_threads(registers, block, most):
    """In a multiprocessor, which has 65,536 registers and grants them to a thread in eights."""
    return min(most, 65536 // (block * -(-registers // 8) * 8) * block)
