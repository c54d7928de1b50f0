"""NVRTC without a driver."""

import functools
import re
from typing import NamedTuple

ADDED_BY_CUPY = ("-ftz=true", "--device-as-default-execution-space")


class Usage(NamedTuple):
    registers: int
    local_bytes: int
    spilled_bytes: int


def _compile(source, options):
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(source, "kernel.cu", (), ())
    try:
        try:
            nvrtc.compileProgram(program, (*options, *ADDED_BY_CUPY))
        except nvrtc.NVRTCError:
            raise AssertionError(nvrtc.getProgramLog(program)) from None
        return nvrtc.getPTX(program).decode(), nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)


def usage(source, options, architecture):
    """What ptxas reports for the entry point."""
    log = _compile(source, (*options, f"-arch=sm_{architecture}", "--ptxas-options=-v"))[1]
    entry = log[log.index("Function properties for advance_grid") :]
    frame, stores, loads = re.search(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes", entry).groups()
    return Usage(int(re.search(r"Used (\d+) registers", entry)[1]), int(frame), int(stores) + int(loads))


@functools.cache
def signature(source, options, name):
    """From the PTX: the (type, bytes) of each parameter, and the most threads that a block may have."""
    ptx = _compile(source, (*options, "-arch=compute_80", "--Ofast-compile=max"))[0]
    parameters, directives = re.search(rf"\.entry {name}\((.*?)\)(.*?)\{{", ptx, re.DOTALL).groups()
    found = re.findall(r"\.param (?:\.align \d+ )?\.([a-z])(\d+) \w+(?:\[(\d+)\])?", parameters)
    most = re.search(r"\.maxntid (\d+)", directives)
    return [(kind, int(bits) // 8 * int(count or 1)) for kind, bits, count in found], int(most[1]) if most else 1024
