"""The main test: one seed gives the same integer paths on every back end, however the work is cut up."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_rfd as rfd
from gpu_rfd.examples.bundled import pulsed_enzyme, ring
from gpu_rfd.kernels.forms import forms_of
from gpu_rfd.lowering.lower import lower
from tests.random_networks import every_function, long_reversible_law, random_network
from tests.support import assert_same_paths

BOUNDS = {"tight": 0, "fixed": 0.1, "self-sizing": 0.001}
BUNDLED = {"birth-death": (1, None), "gene-expression": (8, None), "rho-gtpase": (0.002, ["c1", "c4"])}


@pytest.mark.parametrize("name", BUNDLED)
@pytest.mark.quick_everywhere
@pytest.mark.slow_in("(jax|emulated).*(fixed|gene|rho)")
@pytest.mark.longest_in("jax.*rho|jax-fixed|jax.*birth-death")
def test_bundled_models(name, fast_backend, fluctuation):
    t_end, parameters = BUNDLED[name]
    options = {"parameters": parameters, "difference": "forward", "fluctuation": fluctuation}
    result = assert_same_paths(rfd.load(name), np.linspace(0, t_end, 4), fast_backend, **options)
    assert result.differed.any()


@pytest.mark.quick_everywhere
@pytest.mark.slow_in("jax|emulated.*fixed")
@pytest.mark.longest_in("jax-(fixed|tight)")
def test_rate_laws_time_and_events(fast_backend, fluctuation):
    options = {"difference": "forward", "observables": ["S", "P*K + time", "S > 3"], "fluctuation": fluctuation}
    assert_same_paths(pulsed_enzyme(), [0.5, 1, 3], fast_backend, **options)


@pytest.mark.parametrize("fluctuation", ["auto", 0])
def test_a_large_network(fast_backend, fluctuation):
    options = {"observables": ["H", "X0 + 2*X8", "X1"], "runs": 3, "fluctuation": fluctuation}
    assert assert_same_paths(ring(70), [0.1, 0.3], fast_backend, **options).attrs["layout"] == "variants across lanes"


def test_intervals_collapse_alike(fast_backend):
    """A bound of one Rare makes thousands of candidates for each firing."""
    reactions = [rfd.Reaction("-> Rare", rate="k"), rfd.Reaction("Rare -> Done", rate=2000)]
    result = assert_same_paths(
        rfd.Model({"Rare": 0, "Done": 0}, {"k": 1}, reactions), [4], fast_backend, fluctuation=0.1
    )
    assert 256 < result.steps < 2000


def test_more_variants_than_lanes(fast_backend):
    scenarios = {str(i): {"c1": 50 + 3 * i, "S": 80 + i} for i in range(36)}
    assert_same_paths(
        rfd.load("birth-death"), [0.3], fast_backend, rfd.compare, scenarios=scenarios, fluctuation=0.1, runs=2
    )


@pytest.mark.parametrize("runs", [1, 7, 1001])
@pytest.mark.parametrize("name", BUNDLED)
@pytest.mark.slow_in("rho")
def test_any_runs_threads_and_batch_size(name, runs, fluctuation):
    t_end, parameters = BUNDLED[name]
    model, times = rfd.load(name), [t_end / 8, t_end / 4]
    options = {"parameters": parameters, "difference": "forward", "runs": runs, "fluctuation": fluctuation}
    whole = assert_same_paths(model, times, "cpu", **options)
    for threads, batch_size in [(1, None), (3, None), (2, 5), (5, 333)]:
        cut = rfd.sensitivity(model, times, seed=3, paths=True, threads=threads, batch_size=batch_size, **options)
        np.testing.assert_array_equal(cut.paths, whole.paths)
        for variable in ("sensitivity", "stderr", "expectation", "sd", "scaled_stderr"):
            np.testing.assert_allclose(cut[variable], whole[variable], rtol=1e-12, atol=1e-12)
        assert batch_size or cut.identical(whole)


def test_any_output_grid(backend, fluctuation):
    def paths(times):
        options = {"runs": 7, "seed": 1, "difference": "forward", "backend": backend, "fluctuation": fluctuation}
        return rfd.sensitivity(rfd.load("birth-death"), times, paths=True, **options).paths.values

    fine = paths(np.arange(101) / 100)
    np.testing.assert_array_equal(paths(np.arange(11) / 10), fine[:, :, ::10])
    np.testing.assert_array_equal(paths([0.2, 0.5]), fine[:, :, [20, 50]])  # runs start at 0 all the same


@pytest.mark.parametrize(("compiler", "width"), [("g++", None), ("g++", 16), ("", 32), ("", 16)])
@pytest.mark.slow_in("16|(fixed|sizing)-g")
@pytest.mark.longest_in("tight-g..-None")
def test_other_compilers_and_vector_widths(compiler, width, fluctuation, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    if width:
        monkeypatch.setattr("gpu_rfd.backends.cpu.backend.vector_bytes", lambda: width)
    assert_same_paths(pulsed_enzyme(), [1, 2], "cpu", fluctuation=fluctuation, runs=19)


def test_every_function_computes_alike(fast_backend):
    assert_same_paths(every_function(), [3], fast_backend, rfd.simulate)


@pytest.mark.filterwarnings("ignore::gpu_rfd.RfdWarning")
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.longest_in(r"-([3-9]|1\d)$|jax-[12]")
@pytest.mark.slow
@pytest.mark.longest_in("cpu-[12]")
def test_random_networks_with_general_laws(fast_backend, seed):
    for fluctuation in BOUNDS.values() if fast_backend == "cpu" else [list(BOUNDS.values())[seed // 2 % 3 - 1]]:
        options = {"difference": "forward", "step": 0.1, "fluctuation": fluctuation, "runs": 5}
        assert assert_same_paths(random_network(seed), [0.5, 2], fast_backend, **options).differed.any()


@pytest.mark.filterwarnings("ignore:The rate law")
@pytest.mark.parametrize("rate", [0.001, 0.2])
@pytest.mark.slow
@pytest.mark.longest_in("jax")
def test_the_two_directions_of_a_long_law_share_their_code(fast_backend, rate):
    model = long_reversible_law()
    assert (len(lower(model).laws), len(forms_of(lower(model)).forms)) == (2, 1)
    result = assert_same_paths(model, np.linspace(0, 9, 19), fast_backend, step=0.1, fluctuation=rate, runs=5)
    assert {-1, 1} <= set(np.sign(result.paths.sel(observable="A").diff("time")).values.flat)


@st.composite
def networks(draw):
    names = st.sampled_from("ABCD")
    laws = (
        "k*{0}/(1 + {1})",
        "k*{0}/(2 + {0} + {0}^2/9)",
        "k*abs({0} - {1})",
        "k/(({0} - 2.5)^2)",
        "k*(1 + cos(time))",
    )
    reactions = []
    for _ in range(draw(st.integers(1, 7))):
        left, right = draw(st.lists(names, max_size=3)), draw(st.lists(names, max_size=2))
        equation = f"{' + '.join(left)} -> {' + '.join(right)}"
        if draw(st.booleans()) and len(left) >= len(right):  # so that nothing explodes
            reactions.append(
                rfd.Reaction(equation, rate=f"{draw(st.sampled_from(['k', 'k*q']))}/15^{max(0, len(left) - 1)}")
            )
        else:
            law = draw(st.sampled_from(laws[1:2] + laws[3:] if len(right) > len(left) else laws))
            reactions.append(rfd.Reaction(equation, propensity=law.format(draw(names), draw(names))))
    events = [rfd.Event(f"{draw(names)} > 6 || time > q", {draw(names): 2, "k": "k/2"})] * draw(st.booleans())
    return rfd.Model({name: draw(st.integers(0, 30)) for name in "ABCD"}, {"k": 2, "q": 0.7}, reactions, events=events)


@pytest.mark.filterwarnings("ignore:The rate law")
@settings(max_examples=20)
@given(
    networks(),
    st.sampled_from([0, 0.001, 0.05, 0.5, 1]),
    st.integers(0, 2**64 - 1),
    st.integers(1, 3),
    st.integers(1, 9),
)
@pytest.mark.slow
@pytest.mark.longest
def test_random_networks(model, fluctuation, seed, threads, batch_size):
    options = {"fluctuation": fluctuation, "seed": seed, "threads": threads, "batch_size": batch_size + 6}
    assert (assert_same_paths(model, [0, 0.4, 1.5], "cpu", runs=13, **options).paths >= 0).all()


@pytest.mark.filterwarnings("ignore:The rate law")
@settings(max_examples=4)
@given(networks(), st.sampled_from([0.2, 0]))
@pytest.mark.slow
@pytest.mark.longest
def test_random_networks_in_jax(model, fluctuation):
    assert_same_paths(model, [0.4, 1.5], "jax", fluctuation=fluctuation)
