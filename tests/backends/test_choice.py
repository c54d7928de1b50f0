import importlib.util
import sys

import pytest

import gpu_rfd as rfd
from gpu_rfd.backends import choice
from tests.emulated_gpu.stand_in import A100, T4

pytestmark = pytest.mark.skipif(choice.has_nvidia_driver(), reason="these describe a machine without a GPU")


def chosen(**options):
    return rfd.simulate(rfd.load("birth-death"), [0.001], **{"runs": 70, "threads": 2} | options).backend


@pytest.fixture(autouse=True)
def forget_announcements():
    choice._announce.cache_clear()
    choice._passed_over.clear()


@pytest.fixture
def driver(monkeypatch):
    monkeypatch.setattr(choice, "has_nvidia_driver", lambda: True)


def test_without_a_gpu_the_kernel_is_chosen_in_silence():
    assert chosen() == "cpu"


def test_a_gpu_is_taken_for_a_job_that_fills_it(driver, stand_in):
    stand_in.__init__(A100)
    assert [chosen(runs=runs, threads=1) for runs in (100, 2000)] == ["cpu", "cupy"]


def test_a_gpu_that_is_slow_in_double_precision_gives_way_to_many_cores_and_says_so_once(driver, stand_in):
    stand_in.__init__(T4)
    with pytest.warns(rfd.RfdWarning, match=r'worth \d+\.\d cores.*there are 32.*backend="cupy"') as caught:
        assert [chosen(runs=30_000, threads=32) for _ in range(2)] == ["cpu", "cpu"]
    assert len(caught) == 1
    assert chosen(runs=30_000, threads=32, precision="single") == "cupy"


def test_a_job_too_small_for_a_gpu_stays_on_the_cores(driver, stand_in):
    assert chosen(runs=64) == "cpu"
    assert chosen(runs=64, backend="cupy") == "cupy"


def test_the_kernel_comes_before_jax_on_an_accelerator(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    assert chosen() == "cpu"


def test_a_driver_without_cupy_is_announced_once(driver, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.warns(rfd.RfdWarning, match=r"gpu-rfd\[cuda12\]") as caught:
        assert [chosen(), chosen()] == ["cpu", "cpu"]
    assert len(caught) == 1
    with pytest.raises(rfd.BackendError, match=r"gpu-rfd\[cuda12\]"):
        chosen(backend="cupy")


def test_cupy_without_a_driver(nvrtc):
    with pytest.raises(rfd.BackendError, match="no usable GPU.*nvidia-smi"):
        chosen(backend="cupy")


@pytest.mark.parametrize("compiler", ["", "no-such-compiler", "/bin/false"])
def test_without_a_working_compiler_jax_is_announced_once(compiler, monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: None if name == "ziglang" else find_spec(name, *rest)
    )
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(rfd.RfdWarning, match=r"slower.*gpu-rfd\[compiler\]") as caught:
        assert [chosen(), chosen()] == ["jax", "jax"]
    assert len(caught) == 1
    with pytest.raises(rfd.BackendError, match=r"gpu-rfd\[compiler\]"):
        chosen(backend="cpu")
