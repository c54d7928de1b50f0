import os
import subprocess
from pathlib import Path

import pytest

from benchmarks.cuda import Flavour
from gpu_rfd import kernels
from gpu_rfd.backends.cpu.backend import cpu_shape
from gpu_rfd.backends.cpu.compiler import find_compiler
from gpu_rfd.examples.bundled import pulsed_enzyme
from gpu_rfd.kernels.controls.source import Tiling, controls_source, flow_headers
from gpu_rfd.kernels.layouts import shape_for
from gpu_rfd.kernels.source import generated_headers, joined, kernel_source
from gpu_rfd.kernels.sums.source import sums_headers, sums_source
from gpu_rfd.lowering.drift import Drift

FOLDER = Path(kernels.__file__).parent
HEADERS = sorted(path.relative_to(FOLDER).as_posix() for path in FOLDER.rglob("*.hpp"))


@pytest.mark.parametrize("header", HEADERS)
def test_each_header_includes_what_it_uses(header):
    fluctuation = 0 if header.startswith(("runs", "shared/slots")) else 0.1
    choice = {"method": "leap"} if header.startswith("leaps") else {"fluctuation": fluctuation}
    choice = {"method": "leap", "is_stiff": True} if header.startswith("stiff") else choice
    shape = shape_for(Flavour(pulsed_enzyme, **choice).shape.group, lanes=2)
    generated = generated_headers(shape)
    if header.startswith("controls"):
        generated = flow_headers(Drift(shape.group.network), variants=3, tiling=Tiling(lanes=2, runs=2, chunks=2))
    if header.startswith(("sums", "shared/task_entry")):
        generated = sums_headers(lanes=2)
    source = joined(["sums/sums.hpp", header] if "task_entry" in header else [header], generated)
    compiler = subprocess.run(["g++", "-std=c++17", "-fsyntax-only", "-w", "-xc++", "-"], input=source, text=True)
    assert compiler.returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(("level", "register_bytes"), [(2, 16), (3, 32), (4, 64)], ids=["SSE", "AVX2", "AVX-512"])
def test_every_kernel_compiles_for_each_width_of_register(level, register_bytes, tmp_path):
    """Some code is there for one width alone, and a machine runs only its own."""
    compiler, lanes = find_compiler(), register_bytes // 8
    if not compiler.is_zig:
        pytest.skip("Only Zig compiles for any processor.")
    choices = [{"fluctuation": 0}, {"fluctuation": 0.1}, {"method": "leap"}]
    groups = [Flavour(pulsed_enzyme, **choice).shape.group for choice in choices]
    sources = [kernel_source(cpu_shape(group, register_bytes, compiler)) for group in groups]
    sources += [controls_source(Drift(groups[0].network), 3, Tiling(lanes, runs=2, chunks=2)), sums_source(lanes)]
    target = ["-target", "x86_64-linux-gnu", f"-march=x86_64_v{level}"]
    for source in sources:
        (tmp_path / "unit.cpp").write_text(source, encoding="utf-8")
        command = [*compiler.command, *target, "-std=c++17", "-w", "-g0", "-c", "unit.cpp", "-o", "unit.o"]
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"ZIG_GLOBAL_CACHE_DIR": str(tmp_path)}, check=True)
