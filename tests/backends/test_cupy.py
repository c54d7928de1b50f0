"""The CuPy back end's own logic, on the stand-in. The comparisons of paths are with those of the other back ends."""

import os
import subprocess
import sys

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.backends import kernel_corrections
from gpu_rfd.backends.base import Pace
from gpu_rfd.backends.cupy import backend as cupy_backend
from tests.emulated_gpu.stand_in import CudaError, OutOfMemoryError
from tests.support import assert_same_paths

MODEL = rfd.load("birth-death")
FORWARD = {"difference": "forward"}


@pytest.fixture
def verified(stand_in, monkeypatch):
    """Without the launches of the first-use check."""
    for check in ("verify_kernel", "verify_sums"):
        monkeypatch.setattr(cupy_backend, check, lambda *kernel: None)
    return stand_in


@pytest.mark.slow
def test_ragged_blocks_refilled_threads_and_resumed_launches(verified, fluctuation, monkeypatch):
    monkeypatch.setattr(cupy_backend, "_first_trials", lambda group: 16)
    assert_same_paths(MODEL, [0.01, 0.05], "cupy", runs=203, fluctuation=fluctuation, **FORWARD)
    verified.launches.clear()
    assert_same_paths(MODEL, [8], "cupy", runs=2, fluctuation=fluctuation, **FORWARD)
    assert len(verified.launches) > 1


def test_several_devices(verified):
    options = {"runs": 101, "seed": 1, "paths": True, **FORWARD}
    shared = rfd.sensitivity(MODEL, [1], devices=[1, 0], batch_size=30, **options)
    np.testing.assert_array_equal(shared.paths, rfd.sensitivity(MODEL, [1], backend="reference", **options).paths)
    assert [launch.device for launch in verified.launches[:2]] == [1, 0]
    with pytest.raises(rfd.BackendError, match="no GPU 2"):
        rfd.simulate(MODEL, [1], devices=[2])


def test_only_the_devices_that_are_asked_for_get_a_context(stand_in):
    rfd.simulate(MODEL, [0.1], runs=2, devices=[1])
    assert stand_in.with_context == {1}


def test_a_thread_that_has_a_device_keeps_it(verified):
    verified.cuda.Device(0).use()
    rfd.simulate(MODEL, [0.1], runs=2, devices=[1])
    assert verified.current == 0


def test_a_pascal_card_is_refused(stand_in):
    stand_in.__init__(stand_in.card._replace(architecture=61))
    with pytest.raises(rfd.BackendError, match=r'sm_61.*needs sm_70.*backend="cpu"'):
        rfd.simulate(MODEL, [1], backend="cupy")


@pytest.mark.parametrize("shortage", [OutOfMemoryError(), CudaError(2)], ids=["pool", "driver"])
def test_batches_shrink_when_memory_runs_out(verified, shortage):
    verified.largest_allocation, verified.shortage = 3000, shortage
    assert_same_paths(MODEL, [0.1, 0.2], "cupy", runs=300, **FORWARD)
    assert max(launch.runs for launch in verified.launches) < 75
    verified.largest_allocation = 8
    with pytest.raises(rfd.BackendError, match="too little free memory"):
        rfd.simulate(MODEL, [1], backend="cupy")


def test_only_moments_cross_to_the_host(verified):
    options = {"runs": 8000, "seed": 1, "variance": True, "observables": ["S^2 + c1", "S > 100"], **FORWARD}
    ours, theirs = (
        rfd.sensitivity(MODEL, np.linspace(0, 0.1, 21), backend=name, batch_size=2000, **options)
        for name in ("cupy", "cpu")
    )
    for name in ("sensitivity", "stderr", "variance_sensitivity", "sd"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-12)
    assert verified.downloaded_bytes < 8000 * 21 * 3 * 8 / 10


def test_launches_grow_cautiously_towards_their_time():
    pace = Pace(0.1)
    for _ in range(30):
        assert pace.trials <= 101_000
        pace.observe(pace.trials * 1e-6)
    assert pace.trials == pytest.approx(100_000, rel=0.01)


def test_the_kernel_of_the_control_variates_is_checked(stand_in, monkeypatch):
    source = kernel_corrections.controls_source
    monkeypatch.setattr(
        kernel_corrections, "controls_source", lambda *a: source(*a).replace("(1 - share)", "(2 - share)")
    )
    with pytest.raises(rfd.BackendError, match="disagrees with the reference on the control variates"):
        rfd.simulate(MODEL, [1], runs=16, backend="cupy", variance_reduction=True)


def test_the_kernel_that_is_about_to_run_is_checked(stand_in, monkeypatch):
    """The fault is in the sum tree, which the first model's kernel lacks."""
    source = cupy_backend.cuda_source
    monkeypatch.setattr(cupy_backend, "cuda_source", lambda shape: source(shape).replace("= first - 1;", "= first;"))
    rfd.simulate(MODEL, [1], runs=2, backend="cupy")
    with pytest.raises(rfd.BackendError, match="disagrees with the reference on this model.*Please report"):
        rfd.simulate(MODEL, [1], runs=2, backend="cupy", fluctuation=0.1)


@pytest.mark.parametrize(("others", "fluctuation"), [(0, 0.1), (70, "auto")])
@pytest.mark.filterwarnings("ignore:The rate law")
def test_a_law_whose_bounds_fail_in_only_some_variants(verified, others, fluctuation):
    """Those with the smaller N take another branch, in which a power is evaluated."""
    reactions = [rfd.Reaction("-> X", propensity="k*(N - X)*X^2/(K^2 + X^2)"), rfd.Reaction("X ->", rate=0.1)]
    reactions += [rfd.Reaction("-> Y", rate=0.01)] * others
    model = rfd.Model({"X": 90, "Y": 0}, {"N": 100, "K": 20, "k": 1}, reactions)
    assert_same_paths(model, [0.5, 1], "cupy", parameters=["N"], absolute_step=4, fluctuation=fluctuation)


def test_cuda_13_is_refused_for_a_card_that_it_has_dropped(stand_in):
    stand_in.__init__(stand_in.card._replace(architecture=70))
    stand_in.nvrtc_version = (13, 0)
    with pytest.raises(rfd.BackendError, match=r"CUDA 13 cannot compile.*sm_70.*gpu-rfd\[cuda12\]"):
        rfd.simulate(MODEL, [1], backend="cupy")


def test_the_emulation_notices_a_missing_synchronisation(verified, monkeypatch):
    source = cupy_backend.cuda_source
    monkeypatch.setattr(
        cupy_backend, "cuda_source", lambda shape: source(shape).replace("__syncwarp(team())", "team()")
    )
    with pytest.raises(AssertionError):
        assert_same_paths(MODEL, [1], "cupy", fluctuation=0.1, **FORWARD)


SANITISED = """
from gpu_rfd.backends.cupy import backend as cupy, device
from gpu_rfd.backends.sums import Sums
from gpu_rfd.examples.bundled import pulsed_enzyme, ring
from gpu_rfd.questions.sensitivity import sensitivity
from tests.emulated_gpu import stand_in

emulated = stand_in.StandIn(flags=("-fsanitize=address",), checks_ptx=False)
device.import_cupy, cupy.verify_kernel = lambda: emulated, lambda *kernel: None
# Arrays that shared a block could overflow into each other unseen.
memory, make_sums = cupy._DeviceMemory, Sums.__init__
memory.allocated = lambda self, layout: {name: self.zeros(*form) for name, form in layout.items()}
memory.uploaded = lambda self, arrays, types: {k: self.upload(a.astype(types[k], order="C")) for k, a in arrays.items()}


def make_sums_apart(self, *arguments):
    make_sums(self, *arguments)
    self.totals = self.totals._make(self.memory.allocated(self._layout).values())


Sums.__init__, cupy.CupyBackend.busy_cells = make_sums_apart, 0
Sums.on_host = lambda self, slots: self.totals._make(map(self.memory.download, self.totals))
sensitivity(pulsed_enzyme(), [0.5, 1.1], runs=170, step=0.1, fluctuation=0, backend="cupy")
sensitivity(pulsed_enzyme(), [0.5, 1.1], runs=20, step=0.1, backend="cupy")
sensitivity(ring(40), [0.02, 0.05], runs=3, step=0.1, backend="cupy")
print("clean", flush=True)
zeros = cupy._DeviceMemory.zeros
cupy._DeviceMemory.zeros = lambda self, shape, dtype: zeros(self, (shape[0] - 64,) if shape[0] > 999 else shape, dtype)
sensitivity(ring(40), [0.02, 0.05], runs=3, step=0.1, backend="cupy")
"""


@pytest.mark.slow
def test_under_address_sanitizer(pytestconfig):
    """The last call has too small a workspace, which shows that the sanitizer is at work."""
    library = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    environment = os.environ | {"LD_PRELOAD": library, "ASAN_OPTIONS": "detect_leaks=0"}
    result = subprocess.run(
        [sys.executable, "-c", SANITISED], env=environment, cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert result.stdout == "clean\n", result.stderr
    assert "heap-buffer-overflow" in result.stderr
