"""The kernels for aarch64 run under QEMU, and those for Windows under Wine. Those for macOS are only built."""

import functools
import platform
import shutil
import struct
import sys

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.backends.choice import open_backend
from gpu_rfd.checks.cases import CASES
from gpu_rfd.checks.comparison import check_case
from gpu_rfd.examples.bundled import pulsed_enzyme
from tests.other_platforms.backend import APPLE_SILICON, ARM_LINUX, ARM_WINDOWS, WINDOWS, EmulatedBackend
from tests.random_networks import every_function
from tests.support import group_of

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="the emulators are for that"),
]


@pytest.fixture(scope="module", params=[ARM_LINUX, WINDOWS], ids=["aarch64", "Windows"])
def emulated(request, tmp_path_factory):
    if not shutil.which(program := request.param.emulator[0]):
        pytest.skip(f"{program} is not installed; see docs/development.md")
    return EmulatedBackend(request.param, tmp_path_factory.mktemp("emulated"))


def everything_else():
    """All that calls the C library, with enough variants of enough laws for a stack frame of many pages."""
    plain = every_function()
    draws = "floor(9*normal(1, 2, 0, 9) + lognormal(1, 1) + exponential(1, 0, 2)) + poisson(3) + binomial(S, 0.5)"
    return rfd.Model(plain.species, {}, plain.reactions, events=[rfd.Event("time >= 1", {"S": f"min({draws}, 20)"})])


@pytest.fixture
def in_place_of_cpu(emulated, monkeypatch):
    def opened(name, *rest):
        return [emulated] if name == "cpu" else open_backend(name, *rest)

    monkeypatch.setattr("gpu_rfd.ensemble.ensemble.open_backend", opened)


@pytest.mark.parametrize("title", [title for title in CASES if "Control" not in title])  # the driver has one kernel
@pytest.mark.longest_in("distribution|sweep|2 variants|31 variants|single precision|Stiff|Cancelled|41|Windows-Leaps")
def test_the_cases_of_the_check(in_place_of_cpu, title):
    assert check_case(title, "cpu").works


@pytest.mark.parametrize("fluctuation", [0, 0.1])
def test_paths_equal_the_references_where_the_c_library_is_called(in_place_of_cpu, fluctuation):
    scenarios = {str(count): {"S": count} for count in range(20)}
    options = {"runs": 3, "seed": 1, "paths": True, "observables": ["highest(S)", *everything_else().species]}
    ask = functools.partial(rfd.compare, everything_else(), [2], scenarios, fluctuation=fluctuation, **options)
    np.testing.assert_array_equal(ask(backend="cpu").paths, ask(backend="reference").paths)


@pytest.mark.parametrize("model", [pulsed_enzyme, everything_else])
def test_libraries_are_built_for_apple_silicon_and_for_windows_on_arm(model, fluctuation):
    group = group_of(model(), fluctuation=fluctuation)
    mach, dll = (target.library(target.shape(group)).read_bytes() for target in (APPLE_SILICON, ARM_WINDOWS))
    assert struct.unpack("<II4xI", mach[:16]) == (0xFEEDFACF, 0x0100000C, 6)  # Mach-O, arm64, a dynamic library
    assert b"\xfa\xde\x0c\xc0" in mach  # the signature without which macOS loads nothing on arm64
    assert b"PE\0\0\x64\xaa" in dll[:512]
    assert b"advance_team" in mach and b"advance_team" in dll
