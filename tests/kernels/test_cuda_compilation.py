"""NVRTC compiles each flavour of the kernel, with the options that the back end passes."""

import pytest

from benchmarks.cuda import ARCHITECTURES, FLAVOURS, usage_of

pytestmark = pytest.mark.usefixtures("nvrtc")


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("flavour", FLAVOURS)
@pytest.mark.slow_in("-(75|89|90|120)$", "gradient, lazy, single", "events, lazy")
def test_compiles_and_pairs_stay_in_registers(flavour, architecture):
    usage = usage_of(flavour, architecture)
    assert 0 < usage.registers <= 255
    if "pair" in flavour:
        assert (usage.local_bytes, usage.spilled_bytes) == (0, 0)
