"""The generators against the vectors of Blackman and Vigna's reference code, and the kernel's logarithm."""

import ctypes

import jax
import numpy as np
import pytest

from cpu_reference import Streams
from gpu_rfd.backends.jax import random as jax_random
from tests.kernels.probing import probed_kernel

FROM_1_2_3_4 = {
    "double": np.array(
        [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205, 9973669472204895162], "u8"
    ),
    "single": np.array([641, 1573767, 3222811527, 3517856514, 836907274, 4247214768], "u4"),
}
PROBES = """
extern "C" void words(word* out) {
    Stream<real, word> stream = {{1, 2, 3, 4}};
    for (int i = 0; i < 6; ++i, stream.advance()) out[i] = stream.output();
}
extern "C" void waits(real* values, int count, bool is_vector) {
    for (int i = 0; i < count; i += LANES) {
        Real r;
        __builtin_memcpy(&r, values + i, sizeof r);
        if (is_vector) r = negative_log<Real, Word>(r) / 3;
        else for (int k = 0; k < LANES; ++k) r[k] = negative_log<real, word>(r[k]) / 3;
        __builtin_memcpy(values + i, &r, sizeof r);
    }
}
"""


def test_reference():
    streams = Streams(0, [0])
    assert streams.state[:2, 0].tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]  # SplitMix64 from 0
    streams.state[:, 0] = 1, 2, 3, 4
    assert [streams.words()[0] for _ in range(6)] == list(FROM_1_2_3_4["double"])


@pytest.mark.parametrize("precision", FROM_1_2_3_4)
def test_kernel(precision):
    words = np.zeros_like(FROM_1_2_3_4[precision])
    probed_kernel(precision, PROBES).words(ctypes.c_void_p(words.ctypes.data))
    np.testing.assert_array_equal(words, FROM_1_2_3_4[precision])


@pytest.mark.parametrize(("precision", "bits"), [("double", 52), ("single", 23)])
def test_jax(precision, bits):
    words = FROM_1_2_3_4[precision]
    with jax.enable_x64(True):
        stream = tuple(jax.numpy.array([1, 2, 3, 4], words.dtype))
        for word in words:
            uniform, stream = jax_random.uniform(stream)
            assert float(uniform) == (int(word) >> (8 * words.itemsize - bits)) / 2**bits


@pytest.mark.parametrize("is_vector", [False, True])
@pytest.mark.parametrize(("precision", "dtype", "error"), [("double", "f8", 2e-13), ("single", "f4", 3e-7)])
def test_the_waiting_time_is_accurate(precision, dtype, error, is_vector):
    r = np.concatenate([np.linspace(0.25, 1, 4096), np.geomspace(1e-30, 1, 4096)]).astype(dtype)
    waits = r.copy()
    probed_kernel(precision, PROBES).waits(ctypes.c_void_p(waits.ctypes.data), len(r), is_vector)
    np.testing.assert_allclose(3 * waits, -np.log(r.astype(float)), atol=error, rtol=3 * np.finfo(dtype).eps)
