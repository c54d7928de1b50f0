"""NVRTC compiles each flavour of the kernel, with the options that the back end passes."""

import pytest

import gpu_rfd as rfd
from benchmarks import sass
from benchmarks.cuda import ARCHITECTURES, FLAVOURS, Flavour, binary_of, egfr, trial_of
from gpu_rfd.backends.cupy.backend import TILING, cuda_source
from gpu_rfd.backends.cupy.device import NVRTC_OPTIONS
from gpu_rfd.examples.bundled import EXAMPLES, pulsed_enzyme
from gpu_rfd.kernels.controls.source import controls_source
from gpu_rfd.kernels.layouts import cuda_shape
from gpu_rfd.kernels.sums.source import sums_source
from gpu_rfd.lowering.drift import Drift
from gpu_rfd.lowering.lower import lower
from tests.emulated_gpu import nvrtc
from tests.support import group_of

pytestmark = pytest.mark.usefixtures("nvrtc")
DEFAULTS = {
    "gradient": {},
    "pilot": {"is_pilot": True},
    "simulate": {"parameters": []},
    "scout": {"parameters": [], "is_pilot": True},
}


@pytest.mark.parametrize("architecture", [80, 89, 90])
@pytest.mark.parametrize("kernel", DEFAULTS)
@pytest.mark.parametrize("name", [*EXAMPLES, "egfr"])
@pytest.mark.slow_in("-(89|90)$", "egfr|gene|simulate|scout")
def test_the_kernels_of_default_calls_stay_in_registers(name, kernel, architecture, request):
    if name == "egfr":
        request.getfixturevalue("data")
    shape = Flavour(egfr if name == "egfr" else lambda: rfd.load(name), **DEFAULTS[kernel]).shape
    binary = binary_of(shape, architecture)
    assert (binary.local_bytes, binary.spilled_bytes) == (0, 0)


@pytest.mark.parametrize(("version", "architecture"), [(12, 70), (12, 120), (13, 75), (13, 90)])
@pytest.mark.parametrize("name", [name for name, flavour in FLAVOURS.items() if flavour.model is not egfr])
@pytest.mark.slow
@pytest.mark.longest_in("-(75|120)$|lazy-12|single-13")
def test_both_versions_of_nvrtc_compile_each_flavour(name, version, architecture):
    assert nvrtc.FOLDERS[version].is_dir(), "`make test-all` installs it"
    assert binary_of(FLAVOURS[name].shape, architecture, version).spilled_bytes == 0


@pytest.mark.parametrize(("version", "architecture"), [(12, 70), (13, 90)])
@pytest.mark.parametrize("name", ["gene-expression", "rho-gtpase"])
@pytest.mark.slow
@pytest.mark.longest_in("rho")
def test_leaps_compile(name, version, architecture):
    assert binary_of(Flavour(lambda: rfd.load(name), method="leap").shape, architecture, version).cubin


@pytest.mark.parametrize("version", [12, 13])
@pytest.mark.slow
def test_draws_and_trackers_compile(version, fluctuation):
    draws = "normal(1, 2) + lognormal(1, 2) + uniform(1, 2) + exponential(1) + bernoulli(0.5) + poisson(3)"
    events = [rfd.Event("X > 5", {"X": "binomial(X, 0.5)", "y": draws})]
    model = rfd.Model({"X": 0}, {"k": "gamma(2, 1)", "y": 0}, [rfd.Reaction("-> X", rate="k")], events=events)
    group = group_of(model, observables=["average(X)", "highest(y)"], fluctuation=fluctuation)
    assert binary_of(cuda_shape(group), 80, version).spilled_bytes == 0


@pytest.mark.parametrize(("version", "architecture"), [(12, 80), (12, 120), (13, 75)])
@pytest.mark.slow_in("120|75")
def test_the_kernel_of_the_control_variates_stays_in_registers(version, architecture):
    source = controls_source(Drift(lower(pulsed_enzyme())), 5, TILING)
    assert nvrtc.binary(source, NVRTC_OPTIONS, architecture, version).spilled_bytes == 0


@pytest.mark.parametrize(("version", "architecture"), [(12, 80), (12, 120), (13, 75)])
@pytest.mark.slow_in("120|75")
def test_the_kernel_of_the_sums_does_not_spill(version, architecture):
    assert nvrtc.binary(sums_source(TILING.lanes), NVRTC_OPTIONS, architecture, version).spilled_bytes == 0


def test_a_small_model_leaps_in_local_memory():
    """There a warp's accesses coalesce, whereas each thread's part of the workspace lies by itself."""
    shape = cuda_shape(group_of(rfd.load("birth-death"), method="leap"))
    assert binary_of(shape, 80).local_bytes >= 8 * shape.local_variants * shape.variant_size > 0


def test_the_central_difference_of_one_rate_does_not_spill():
    assert binary_of(FLAVOURS["Rho, c1"].shape, min(ARCHITECTURES)).local_bytes == 0


def test_a_tight_trial_stores_nothing():
    counts = sass.counts(trial_of(FLAVOURS["Rho, all rates, tight"].shape, 80))
    assert counts["Stores"] == counts["Local"] == 0
    assert counts["Double"] > 23 * 2  # every law is evaluated and summed, so this is a whole trial


def test_a_formula_cannot_hold_a_warp_operation():
    source = cuda_source(Flavour(pulsed_enzyme).shape)
    before, after = source.split("INLINE Real op_not(Real a) { return indicator(a == 0); }")
    with pytest.raises(AssertionError, match='"lane_bits" is undefined'):
        nvrtc.binary(before + "INLINE Real op_not(Real a) { return lane_bits(a == 0); }" + after, NVRTC_OPTIONS, 80)
