"""The kernel's own exp, log, sin, cos and powers, against the library's in extended precision."""

import ctypes

import numpy as np
import pytest

from tests.kernels.probing import probed_kernel

UNIFORM = np.random.default_rng(1).uniform(-1, 1, (2, 2**14))
ODD = np.repeat([0, -0.0, 1, -1, 5e-324, 1e-310, 1e308, 710, -800, 1e22, np.inf, -np.inf, np.nan, 0.5, 2, 3], 16)
CASES = {
    "exp": (np.exp, [700 * UNIFORM[0], UNIFORM[0]]),
    "log": (np.log, [10 ** (300 * UNIFORM[0]), 1 + UNIFORM[0] / 2]),
    "sin": (np.sin, [4 * UNIFORM[0], 9e5 * UNIFORM[0], np.pi * np.arange(2**14)]),
    "tanh": (np.tanh, [UNIFORM[0], 30 * UNIFORM[0], 1e-8 * UNIFORM[0]]),
    "cos": (np.cos, [4 * UNIFORM[0], 9e5 * UNIFORM[0]]),
}
PROBE = """
extern "C" void apply_{name}(real* x, const real* y, int count) {{
    for (int i = 0; i < count; i += LANES) {{
        Real a, b;
        __builtin_memcpy(&a, x + i, sizeof a), __builtin_memcpy(&b, y + i, sizeof b);
        a = op_{name}({arguments});
        __builtin_memcpy(x + i, &a, sizeof a);
    }}
}}
"""
PROBES = "".join(PROBE.format(name=name, arguments="a") for name in CASES)
PROBES += "".join(PROBE.format(name=name, arguments="a, b") for name in ("power", "quick_power"))


@np.errstate(all="ignore")
def assert_close(name, exact, *arguments, ulps):
    ours, last = arguments[0].astype(float), arguments[-1].astype(float)
    function = getattr(probed_kernel("double", PROBES), f"apply_{name}")
    function(ctypes.c_void_p(ours.ctypes.data), ctypes.c_void_p(last.ctypes.data), len(ours))
    expected = exact(*(argument.astype(np.longdouble) for argument in arguments)).astype(float)
    np.testing.assert_allclose(ours, expected, rtol=ulps * np.finfo(float).eps, atol=1e-300)


@pytest.mark.parametrize("name", CASES)
def test_functions_of_one_argument(name):
    exact, arguments = CASES[name]
    assert_close(name, exact, np.concatenate([*arguments, ODD]), ulps=2)


def test_powers():
    counts = np.round(10 ** (4 + 4 * UNIFORM[0]))
    assert_close("power", np.power, counts, 8 * UNIFORM[1], ulps=3)
    assert_close("power", np.power, 1 + UNIFORM[0], 8 * UNIFORM[1], ulps=3)
    assert_close("power", np.power, counts * np.sign(UNIFORM[1]), np.round(15 * np.abs(UNIFORM[1])), ulps=8)
    assert_close("power", np.power, ODD, np.tile(ODD[::16], 16), ulps=3)


def test_quick_powers():
    ulps = 2e-13 / np.finfo(float).eps
    assert_close("quick_power", np.power, 10 ** (30 * UNIFORM[0]), 4 + 4 * UNIFORM[1], ulps=ulps)
    assert_close("quick_power", np.power, np.round(2 + 2 * UNIFORM[0]), 2 + UNIFORM[1], ulps=ulps)
    assert_close("quick_power", np.power, 10 ** (300 * UNIFORM[0]), 9 * UNIFORM[1], ulps=ulps)
    assert_close("quick_power", np.power, ODD, np.tile(ODD[::16], 16), ulps=ulps)
    assert_close("quick_power", np.power, ODD, np.full(ODD.shape, 1.5), ulps=ulps)
