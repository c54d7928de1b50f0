import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.backends.cpu import backend as cpu
from gpu_rfd.kernels import forms
from tests.support import assert_same_paths


def cycle(law, size):
    """Each species turns into the next."""
    names = [f"S{i}" for i in range(size)]
    reactions = [
        rfd.Reaction(f"{a} -> {b}", propensity=law.format(a=a, b=b, i=i))
        for i, (a, b) in enumerate(zip(names, [*names[1:], names[0]], strict=True))
    ]
    return rfd.Model(dict.fromkeys(names, 30), {f"{p}{i}": 1 + i for p in "kK" for i in range(size)}, reactions)


SATURATING = "k{i}*{a}/(K{i} + {a})"
CROWDED = "k{i}*{a}/(K{i} + (S0 - S1)*(S0 - S1) + (S2 - S3)*(S2 - S3))"  # intervals cannot tell that it has no pole


@pytest.mark.parametrize(("law", "layout"), [(SATURATING, "variants"), (CROWDED, "runs")])
def test_many_variants_get_lazy_bounds_unless_those_are_bound_to_fail(law, layout):
    assert rfd.sensitivity(cycle(law, 12), [0.1], step=0.05, runs=2, backend="reference").layout.startswith(layout)


@pytest.mark.slow
@pytest.mark.longest
def test_a_large_network_whose_intervals_fail_takes_the_same_paths(fast_backend):
    assert_same_paths(cycle(CROWDED, 70), [0.2], fast_backend, parameters=["k0", "K1"], runs=3)


@pytest.fixture
def compiled(monkeypatch):
    """The distinct kernels that were asked for."""
    kernels, load = set(), cpu.load_library
    monkeypatch.setattr(cpu, "load_library", lambda units, compiler: kernels.add(tuple(units)) or load(units, compiler))
    return lambda: [units for units in kernels if "advance_team" in units[0]]


def test_a_pilot_needs_one_kernel_even_where_a_constant_hardly_matters(compiled):
    result = rfd.sensitivity(cycle("k{i}*{a}/(1 + 1e-6*K{i}*{a})", 12), [5], runs=16, seed=1, backend="cpu")
    assert len(compiled()) == 1 and np.isfinite(result.sensitivity).all()


def test_unrolled_groups_share_a_kernel_and_each_entry_keeps_its_place(compiled):
    rates = {f"k{i}": 1 + i for i in range(17)}
    birth = rfd.Reaction("-> X", rate=" + ".join(f"{name}^2" for name in rates))
    result = rfd.sensitivity(rfd.Model({"X": 0}, rates, [birth]), [1], step=0.1, fluctuation=0, seed=1, backend="cpu")
    assert result.groups == 2 and len(compiled()) == 1
    assert (np.abs(result.sensitivity - 2 * result.value) < 4 * result.stderr).all()


def test_forms_that_are_compiled_in_several_units_take_the_same_paths(compiled, monkeypatch):
    monkeypatch.setattr(forms, "_UNIT", 1)
    monkeypatch.setattr(cpu, "usable_cores", lambda: 2)
    laws = ["3*X/(2 + X)", "X^1.5/9", "20*exp(-X/30)"]
    reactions = [rfd.Reaction("-> X" if "exp" in law else "X ->", propensity=f"k*{law}") for law in laws]
    assert_same_paths(rfd.Model({"X": 9}, {"k": 1}, reactions), [2], "cpu", fluctuation=0.1)
    assert max(map(len, compiled())) == 3
