"""What Clang makes of the kernel for a processor that this one need not be."""

import re
import subprocess

import pytest

from benchmarks.cuda import Flavour
from gpu_rfd.backends.cpu.backend import cpu_shape
from gpu_rfd.backends.cpu.compiler import find_compiler
from gpu_rfd.examples.bundled import rho_gtpase, ring
from gpu_rfd.kernels.source import cpu_sources


@pytest.mark.parametrize(("model", "rate"), [(rho_gtpase(), 0), (ring(9), 0.1)], ids=["counts", "extremes"])
def test_a_step_on_avx2_has_none_of_the_masked_stores_that_amd_runs_slowly(model, rate, tmp_path):
    compiler = find_compiler()._replace(system="linux", machine="any")
    if not compiler.is_zig:
        pytest.skip("only Zig compiles for any processor")
    group = Flavour(lambda: model, fluctuation=rate).shape.group
    source, *_ = cpu_sources(cpu_shape(group, 32, compiler), cores=2)
    (tmp_path / "kernel.cpp").write_text(source)
    target = ["-target", "x86_64-linux-gnu", "-mcpu=znver3", "-S", "kernel.cpp", "-o", "kernel.s"]
    caches = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(tmp_path))
    subprocess.run([*compiler.command, *compiler.flags, *target], cwd=tmp_path, env=caches, check=True)
    listing = (tmp_path / "kernel.s").read_text()
    assert "%ymm" in listing
    assert not re.findall(r"maskmov\w+\s+%\w+, %\w+, .*", listing)
