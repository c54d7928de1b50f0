"""Leaps take the reference's paths on every kernel, and are refused by name elsewhere."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import cpu_reference
import gpu_rfd as rfd
from cpu_reference.poisson import poisson_quantile
from gpu_rfd import Event, Model, Reaction
from gpu_rfd.backends.choice import open_backend
from gpu_rfd.backends.verification import completed
from gpu_rfd.planning.design import Step, gradient
from gpu_rfd.planning.methods import Leaping, LeapingWithTwins
from tests.leap_cases import driven, seir
from tests.random_networks import random_network
from tests.support import assert_sample, assert_within, group_of

BURSTING_GENE = Model(
    {"On": 1, "Off": 0, "M": 0, "P": 0},
    {"k": 20, "v": 5e4},
    [
        *(Reaction(equation, rate=1) for equation in ("Off -> On", "On -> Off", "M ->", "P ->")),
        Reaction("On -> On + geometric(2) M", rate="k"),
        Reaction("M -> M + P", rate="v"),
    ],
)
EVERYTHING = Model(
    {"X": 700, "Y": 0},
    {"k": "uniform(1, 1.5)", "K": 500, "V": 0},
    [
        Reaction("X -> 2 X", propensity="k*X*(1 + 0.5*sin(time))"),
        Reaction("-> Y", propensity="1e4*X^2/(K^2 + X^2)*(time < 0.3)"),
        Reaction("2 Y ->", rate=1e-3),
    ],
    rate_rules={"V": "Y/100 - V"},
    events=[Event("X >= 900", {"X": "binomial(X, 0.5)"}), Event("V > 3", {"V": 0}), Event("time > 0.1", {"k": 2})],
)
# A dose is ordered at each of 50 ticks, and many are on their way at once.
DOSES = """
    X =>; X; X = 0; tick = 0.01; lag = 0.405
    at time >= tick && tick < 0.505: tick = tick + 0.01
    at lag after (time >= tick && tick < 0.505), fromTrigger = false: X = X + 10000
"""
CASES = {  # a model, the end, and further options
    "an epidemic": (lambda: rfd.from_antimony(seir(5_000_000)), 25, {"accuracy": 0.15}),
    "bursts": (lambda: BURSTING_GENE, 1, {}),
    "a rate rule": (lambda: driven(300).model, 2, {"burn_in": 1}),
    "a given length": (
        lambda: rfd.from_antimony("2 A => B; 0.01*A*(A - 1); B => A; k*B; A = 900; k = 3"),
        4,
        {"tau": 1},
    ),
    "everything": (lambda: EVERYTHING, 0.4, {"observables": ["X", "V", "integral(Y)", "first_time(Y > 900)"]}),
    "delayed events": (lambda: rfd.from_antimony(DOSES), 1, {}),
    "a network that is not unrolled": (lambda: rfd.load("rho-gtpase"), 0.01, {}),
}


def assert_same_leaps(model, parameter, end, backend_name, has_twins, runs=5, accuracy=0.05, **options):
    if backend_name == "jax":
        pytest.skip("JAX refuses leaps")
    value = model.parameters[parameter]
    design, method = gradient([Step(parameter, value, 0.05 * value)]), LeapingWithTwins if has_twins else Leaping
    group = group_of(model, [0, end / 2, end], design, {"method": method(options.get("tau"), accuracy)}, **options)
    found = []
    for [backend] in (open_backend(backend_name), open_backend("reference")):
        with backend.activated():
            batch = completed(group, backend, runs)
            found.append([backend.memory.download(array) for array in (batch.records, batch.tallies)])
    (ours, our_tallies), (expected, tallies) = found
    np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-10)
    np.testing.assert_array_equal(our_tallies, tallies)
    assert (ours[:, -1] != ours[:, 0]).any()


@pytest.mark.parametrize("has_twins", [False, True], ids=["plain", "twins"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_in("twins", "everything|unrolled|epidemic|delayed")
@pytest.mark.longest_in("emulated.*(twins|epidemic|given)|everything-plain")
def test_the_kernels_take_the_paths_of_the_reference(name, has_twins, fast_backend):
    build, end, options = CASES[name]
    model = build()
    parameter = list(model.parameters)[1 if name == "everything" else -1]
    assert_same_leaps(model, parameter, end, fast_backend, has_twins, **options)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
@pytest.mark.longest_in("emulated|-[2-46]$")
def test_random_networks(fast_backend, seed):
    model = random_network(seed)
    # Large enough to leap, beside scarce species. Three runs leave some lanes empty.
    counts = {name: 30 * count for name, count in model.species.items()}
    model = model.replace(species=counts, parameters={"k": 5000})
    assert_same_leaps(model, "K", 0.9, fast_backend, has_twins=seed % 4 < 2, runs=3)


@pytest.mark.parametrize("method", ["leap", "rfd"])
@pytest.mark.parametrize("runs", [1, 3])
def test_lanes_without_a_run_take_no_event_from_the_others(method, runs):
    """Their counts are all 0, at which this law is undefined."""
    model = Model(
        {"X": 5000, "Y": 0, "Doses": 0},
        {"k": 1000},
        [Reaction("-> Y", propensity="k*X/(X + Y)")],
        events=[Event("time > 0.5", {"Doses": "Doses + 1"}), Event("Y >= 100", {"Doses": "Doses + 1"})],
    )
    result = rfd.simulate(model, [1], observables=["Doses"], method=method, runs=runs, seed=1, backend="cpu")
    assert result.expectation.item() == 2


@pytest.mark.parametrize(("kind", "text"), [("plain", ""), ("stiff", "A => B; 1e7*A; B => A; 1e7*B; A = 1000")])
@pytest.mark.slow
def test_delayed_events_come_on_time(kind, text):
    model = rfd.from_antimony(DOSES + text)
    result = rfd.sensitivity(model, [1], "lag", observables="X", method="leap", runs=200, seed=1)
    left = 10_000 * np.exp(0.01 * np.arange(1, 51) + 0.405 - 1).sum()  # which is also its derivative
    assert result.leaps == kind
    assert_within(result.expectation, left, result.expectation_stderr)
    assert_within(result.sensitivity, left, result.stderr)


def test_threads_and_batches_change_nothing():
    ask = {"model": BURSTING_GENE, "times": [1], "method": "leap", "runs": 50, "seed": 1, "paths": True}
    first, second = rfd.simulate(**ask, threads=1), rfd.simulate(**ask, threads=2, batch_size=7)
    np.testing.assert_array_equal(first.paths, second.paths)


@pytest.mark.parametrize("mean", [0, 1e-3, 0.7, 9.99, 10, 35, 1e3, 1e6])
def test_the_poisson_quantile_is_scipys(mean):
    u = np.append(np.random.default_rng(1).random(20_000), [1e-6, 1 - 1e-6])
    gaps = np.abs(poisson_quantile(u, np.array(mean, float)) - scipy.stats.poisson.ppf(u, mean))
    assert gaps.max() <= (mean >= 10) and gaps.mean() < 1e-3


@given(st.floats(1e-9, 1 - 1e-9), st.floats(0, 1e9), st.floats(1.001, 2))
def test_a_larger_mean_never_gives_fewer_firings(u, mean, factor):
    fewer, more = poisson_quantile(np.array(u), np.array([mean, factor * mean]))
    assert 0 <= fewer <= more


@settings(max_examples=15)
@given(st.integers(0, 3000), st.floats(0.01, 30), st.integers(0, 99))
def test_no_count_goes_negative_and_molecules_are_conserved_however_long_the_leaps(start, tau, seed):
    network = cpu_reference.mass_action([[2, 0], [0, 1]], [[0, 1], [2, 0]], [[0.02, 1]], [start, 100])
    paths = cpu_reference.leap(network, [0.05, 0.2], cpu_reference.Streams(seed, range(4)), tau=tau).paths
    assert (paths >= 0).all() and (paths[:, :, 0] + 2 * paths[:, :, 1] == start + 200).all()


def test_the_reference_by_itself_gives_a_poisson_count():
    network = cpu_reference.mass_action([[0], [1]], [[1], [0]], [[1e4, 1]], [0])
    paths = cpu_reference.leap(network, [1], cpu_reference.Streams(1, range(2000)), accuracy=0.02).paths
    assert_sample(paths.ravel(), mean := 1e4 * (1 - np.exp(-1)), np.sqrt(mean))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (BURSTING_GENE, {"backend": "jax"}, '"jax" back end has no leaps. Use "cpu", "cupy" or "reference"'),
        (BURSTING_GENE, {"precision": "single"}, 'does not support method="leap"'),
        (BURSTING_GENE, {"fluctuation": 0.1}, 'Leave them out for method="leap"'),
        (BURSTING_GENE, {"tau": 0}, "tau must be a positive number"),
        (BURSTING_GENE, {"method": "rfd", "tau": 1}, 'Give method="leap" too'),
        (BURSTING_GENE, {"leap_accuracy": 1}, "Unknown argument"),
        (
            Model({"X": 0}, {}, [Reaction("->", rate=1, delay=1, then="-> X", name="J")]),
            {},
            "the delay of reaction 'J'",
        ),
    ],
)
def test_what_leaps_cannot_do_is_refused_by_name(model, options, message):
    with pytest.raises(rfd.RfdError, match=message):
        rfd.simulate(model, [1], **{"method": "leap"} | options)
