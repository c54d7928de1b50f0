import subprocess
import sys

import jax
import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.backends.jax.backend import JaxBackend, initial_lanes
from gpu_rfd.backends.jax.trial import Clock, advance
from gpu_rfd.backends.reference import ReferenceBackend
from gpu_rfd.backends.verification import completed
from gpu_rfd.examples.bundled import pulsed_enzyme, ring
from gpu_rfd.planning.design import Variant, differences_from_nominal
from tests.support import group_of


@pytest.mark.slow
def test_new_values_runs_and_times_do_not_recompile_and_x64_stays_off():
    model = rfd.load("birth-death")
    rfd.sensitivity(model, [0.1], runs=3, backend="jax")
    compiled = advance._cache_size()
    rfd.sensitivity(model.replace(parameters={"c1": 7}, species={"S": 2}), [0.1, 0.3], runs=1500, backend="jax")
    assert advance._cache_size() == compiled
    assert jax.numpy.ones(1).dtype == np.float32


def pilot_group(values):
    reactions = [rfd.Reaction("-> X", propensity="k*(9 + sin(time))/(1 + X/50)"), rfd.Reaction("X ->", rate=0.3)]
    design = differences_from_nominal(Variant(f"k={k}", (("k", k),)) for k in values)
    model = rfd.Model({"X": 20}, {"k": 1}, reactions)
    return group_of(model, [1, 9], design, {"stream": (0,)}, fluctuation=0.001)


@pytest.mark.slow
def test_a_later_round_of_a_pilot_borrows_the_wider_kernel_and_keeps_its_paths():
    completed(pilot_group([2, 3, 4, 5, 6]), JaxBackend(), runs=5)
    compiled, narrower = advance._cache_size(), pilot_group([0.5, 4])
    ours, reference = (completed(narrower, backend, runs=5) for backend in (JaxBackend(), ReferenceBackend()))
    assert advance._cache_size() == compiled
    np.testing.assert_array_equal(ours.records, reference.records)
    np.testing.assert_array_equal(ours.tallies, reference.tallies)


@pytest.mark.parametrize(
    ("model", "options"),
    [(pulsed_enzyme(), {}), (ring(40), {}), (rfd.load("rho-gtpase"), {"precision": "single"})],
    ids=["events", "large", "single"],
)
def test_lowers_for_cuda_and_tpu(model, options):
    group = group_of(model, **options)
    with jax.enable_x64(not options):
        inputs, lanes = initial_lanes(group, range(8), 8, group.variants)
        until = Clock(lanes.now.high[0], lanes.now.low[0])
        leaves, tree = jax.tree.flatten((inputs, lanes, until, np.int32(1)))
        step = jax.jit(lambda *flat: jax.tree.leaves(advance(group.network, *jax.tree.unflatten(tree, flat))))
        module = jax.export.export(step, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    assert "stablehlo.while" in module
    assert ("f64" in module) == (not options)


def test_importing_is_light_and_the_reference_needs_only_numpy():
    code = """if True:
        import sys
        before = set(sys.modules)
        import cpu_reference
        added = {name.split(".")[0] for name in set(sys.modules) - before}
        assert added - sys.stdlib_module_names <= {"numpy", "cpu_reference"}
        import gpu_rfd
        assert not {"jax", "xarray", "libsbml", "matplotlib", "cupy", "distributed"} & set(sys.modules)
    """
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
