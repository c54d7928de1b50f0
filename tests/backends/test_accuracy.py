"""Means and variances against closed forms and the master equation."""

import numpy as np
import pytest
import scipy.stats

import cpu_reference
import gpu_rfd as rfd
from gpu_rfd.planning.planner import stream_key
from tests.support import assert_mean, assert_sample, assert_within, birth_death_mean, exact_means, sfc32

# Birth-death with c2 raised by 10%, from the master equation of the coupled pair. time: (mean, sd of one pair)
PAIR = {1: (-60.6481, 14.7360), 5: (-90.5376, 8.8438), 100: (-90.9091, 8.8273)}


def assert_pair(estimates, times):
    assert_sample(estimates, *np.transpose([PAIR[t] for t in times]))


def pair_estimates(times, **options):
    options |= {"difference": "forward", "step": 0.1, "seed": 1, "paths": True}
    paths = rfd.sensitivity(rfd.load("birth-death"), times, ["c2"], **options).paths.values[..., 0]
    return (paths[:, 1] - paths[:, 0]) / 0.1


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("fluctuation", [0, 0.01, 0.1, 0.9])
@pytest.mark.slow
def test_the_coupled_pair_whatever_the_bounds(fluctuation, precision):
    assert_pair(pair_estimates([1, 5], runs=10_000, fluctuation=fluctuation, precision=precision), [1, 5])
    assert_pair(
        pair_estimates([100], runs=500 if fluctuation else 10_000, fluctuation=fluctuation, precision=precision), [100]
    )


@pytest.mark.longest_in("jax")
def test_single_precision(fast_backend, fluctuation):
    runs = 150 if fast_backend == "cupy" and fluctuation else 2000  # emulating a warp is slow
    assert_pair(pair_estimates([1], runs=runs, backend=fast_backend, precision="single", fluctuation=fluctuation), [1])


@pytest.mark.parametrize("backend", ["cpu", "jax"])
@pytest.mark.longest_in("tight-jax")
def test_the_single_precision_clock_resolves_a_billionth(backend, fluctuation):
    """At time 1, steps of 1e-9 are far below a float's spacing. A plain float clock would stop."""
    reactions = [rfd.Reaction("Off -> On", rate=1), rfd.Reaction("On + Fuel -> On", rate=1e8 / 100)]
    model = rfd.Model({"Off": 1, "On": 0, "Fuel": 100}, {}, reactions)
    options = {
        "runs": 1,
        "seed": 1,
        "paths": True,
        "backend": backend,
        "precision": "single",
        "fluctuation": fluctuation,
    }
    start, end = 0.0, 30.0
    while end - start > 1e-9:  # find when the switch flips, by the independence from the output grid
        grid = np.linspace(start, end, 33)
        first = int(rfd.simulate(model, grid, **options).paths.sel(observable="On").argmax("time")[0])
        start, end = grid[first - 1], grid[first]
    fuel = rfd.simulate(model, end + np.arange(3000) * 1e-9, **options).paths.sel(observable="Fuel").values[0]
    assert len(np.unique(fuel)) > 70
    assert_within(fuel[1000], 100 / np.e, np.sqrt(100 / np.e * (1 - 1 / np.e)))


class SeparateUniforms(cpu_reference.Rfd):
    def accept(self, candidate, residual, floor, is_candidate):
        bound = self.propensity_bounds()[1][candidate, np.arange(len(candidate))]
        nominal = super().accept(candidate, residual, floor, is_candidate)
        perturbed = super().accept(candidate, bound * self.streams.uniform(), floor, is_candidate)
        return np.array([nominal[0], perturbed[1]])


class ListingsWaitingTime(cpu_reference.Rfd):
    def waiting_time(self, total):
        return np.log(1 / total) / (1 - self.streams.uniform())


def reference_estimates(algorithm):
    network = cpu_reference.mass_action([[0], [1]], [[1], [0]], [[100, 1], [100, 1.1]], [100])
    ensemble = algorithm(network, [1], cpu_reference.Streams(1, range(2000)), 0.1)
    for _ in range(500):  # twice what time 1 takes
        ensemble.step()
    return np.diff(ensemble.recorder.paths[:, :, 0], axis=-1)[..., 0] / 0.1


def test_the_reference_passes_and_wrong_algorithms_fail():
    assert_pair(reference_estimates(cpu_reference.Rfd), [1])
    for wrong in (SeparateUniforms, ListingsWaitingTime):
        with pytest.raises(AssertionError, match="is not"):
            assert_pair(reference_estimates(wrong), [1])


@pytest.mark.parametrize(("difference", "below", "above"), [("forward", 0, 1), ("backward", -1, 0), ("central", -1, 1)])
def test_each_difference_and_expression_observables(difference, below, above):
    model = rfd.load("birth-death").replace(species={"S": 0})
    options = {"difference": difference, "step": 0.2, "observables": ["S", "S^2", "S > 60"], "runs": 20_000, "seed": 1}
    result = rfd.sensitivity(model, [1], ["c2"], **options)

    def exact(c2):
        mean = birth_death_mean(1, c2=c2, start=0)
        return np.array([mean, mean + mean**2, scipy.stats.poisson.sf(60, mean)])

    slope = (exact(1 + 0.2 * above) - exact(1 + 0.2 * below)) / (0.2 * (above - below))
    assert_within(result.sensitivity.squeeze(), slope, result.stderr.squeeze())
    assert_mean(result, exact(1))


@pytest.mark.slow
def test_rho_against_the_published_table():
    table = {  # mean, d/dc1 and d/dc3 with forward steps of 20%, each followed by its standard error
        "RD": (428.36, 0.10, -0.0217, 0.0036, 113.93, 0.12),
        "RT": (308.47, 0.11, 0.0296, 0.0040, -152.04, 0.13),
        "RDE": (202.10, 0.09, -0.0089, 0.0022, 38.64, 0.09),
        "RE": (23.676, 0.037, 0.0006, 0.0011, 4.420, 0.036),
    }
    options = {"observables": list(table), "difference": "forward", "step": 0.2, "runs": 1024, "seed": 1}
    result = rfd.sensitivity(rfd.load("rho-gtpase"), [10], ["c1", "c3"], **options).isel(time=0)
    ours = np.column_stack([result.expectation, result.sensitivity])
    errors = np.column_stack([result.sd / np.sqrt(1024), result.stderr])
    theirs = np.array(list(table.values()))
    assert_within(ours, theirs[:, ::2], np.hypot(errors, theirs[:, 1::2]))


@pytest.mark.slow
def test_gene_expression_against_its_exact_derivatives():
    options = {"observables": ["P"], "difference": "richardson", "runs": 40_000, "seed": 1}
    result = rfd.sensitivity(rfd.load("gene-expression"), [20, 100], **options)
    exact = [[83.8749, 29.0409, -121.2225, -439.6011], [435.1026, 150.6501, -733.1006, -12213.868]]
    assert_within(result.sensitivity.squeeze(), exact, result.stderr.squeeze())
    assert_mean(result, [50.3249, 261.0615])


NONLINEAR = {
    "repression": ("k*A/(1 + B)", lambda k, a, b: k * a / (1 + b)),
    "substrate inhibition": ("k*A/(2 + A + A^2/4)", lambda k, a, b: k * a / (2 + a + a**2 / 4)),
    "a divisor that spans 0": ("k*A/abs(2*B - 5)", lambda k, a, b: k * a / abs(2 * b - 5)),
}


@pytest.mark.parametrize("fluctuation", [0, 0.1, 0.9])
@pytest.mark.parametrize("name", NONLINEAR)
@pytest.mark.slow
def test_laws_that_are_not_monotone(name, fluctuation):
    """B is in two of the laws without being a reactant, so bounds must follow it too."""
    text, law = NONLINEAR[name]
    reactions = [rfd.Reaction("A ->", propensity=text), rfd.Reaction("-> B", rate=3), rfd.Reaction("2 B ->", rate=0.2)]
    model = rfd.Model({"A": 15, "B": 0}, {"k": 2}, reactions)

    def exact(k):
        jumps = [
            ((-1, 0), lambda a, b: law(k, a, b)),
            ((0, 1), lambda a, b: 3),
            ((0, -2), lambda a, b: 0.1 * b * (b - 1)),
        ]
        return exact_means((15, 0), jumps, [0.5, 2], most=25)

    result = rfd.sensitivity(model, [0.5, 2], step=0.2, runs=20_000, seed=1, fluctuation=fluctuation)
    assert_mean(result, exact(2))
    slopes = np.round((exact(2.4) - exact(1.6)) / 0.8, 12)  # as B's is exactly 0, but for the oracle's rounding
    assert_within(result.sensitivity[..., 0], slopes, result.stderr[..., 0])


@pytest.mark.slow_in("fixed|self-sizing")
def test_a_slow_reaction_keeps_its_frequency_beside_a_fast_one(fluctuation):
    reactions = [rfd.Reaction("->", rate=1e3), rfd.Reaction("-> Rare", rate=1e-3)]
    assert_mean(
        rfd.simulate(rfd.Model({"Rare": 0}, {}, reactions), [1e3], runs=100, seed=1, fluctuation=fluctuation), 1
    )


def test_selection_resolves_a_trillionth(backend, fluctuation):
    """No run could wait for 1e12 steps. Instead the slow reaction is put just where the first draw will fall."""
    streams = cpu_reference.Streams(stream_key(1, 0), [0])
    [exponential], [draw] = streams.trial()
    wait = exponential / 1e3

    def fired(offset):
        before = 1e3 * draw - 0.5e-9 + offset
        reactions = [rfd.Reaction("->", rate="a"), rfd.Reaction("-> Rare", rate=1e-9), rfd.Reaction("->", rate="b")]
        model = rfd.Model({"Rare": 0}, {"a": before, "b": 1e3 - before - 1e-9}, reactions)
        options = {"runs": 1, "seed": 1, "backend": backend, "fluctuation": fluctuation}
        return rfd.simulate(model, [wait * 1.001], **options).expectation.item()

    assert [fired(offset) for offset in (-0.6e-9, -0.4e-9, 0.4e-9, 0.6e-9)] == [0, 1, 1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 1, 2])
def test_single_precision_keeps_the_frequency_of_a_slow_reaction(place):
    """Its share of 5e-8 is below a float's resolution."""
    reactions = [rfd.Reaction("A -> B", rate=2e7), rfd.Reaction("B -> A", rate=2e7)]
    reactions.insert(place, rfd.Reaction("-> X", rate=1))
    model = rfd.Model({"A": 1, "B": 0, "X": 0}, {}, reactions)
    result = rfd.simulate(model, [0.005], observables="X", runs=12_000, seed=1, precision="single")
    assert_within(result.expectation, 0.005, np.sqrt(0.005 / 12_000))


def test_single_precision_resolves_a_billionth(fast_backend, fluctuation):
    """A reaction of that share is moved, by the rates around it, to just where the first draw falls."""
    words = [int(word) >> 32 for word in cpu_reference.Streams(stream_key(1, 0), [0]).state[:, 0]]
    first, second = sfc32(words, 2)
    draw, wait = (second + (first >> 29) / 8) / 2**32, -np.log(1 - first % 2**23 / 2**23)
    rates = [rfd.Reaction("->", rate="a"), rfd.Reaction("-> Rare", rate="slow"), rfd.Reaction("->", rate="b")]

    def fires(slow, before):
        model = rfd.Model(
            {"Rare": 0}, {"a": before, "slow": slow, "b": 1 - 2**-13 - before}, rates
        )  # the total rounds to 1
        options = {"runs": 1, "seed": 1, "backend": fast_backend, "fluctuation": fluctuation, "precision": "single"}
        return rfd.simulate(model, [wait * 1.001], **options).expectation.item()

    # The sums are rounded up, so where the share begins is found by widening it until it holds the draw.
    before = float(np.float32(draw - 2**-19))
    low, high = 0.0, 2**-18
    while high - low > 1e-9:
        low, high = (low, (low + high) / 2) if fires((low + high) / 2, before) else ((low + high) / 2, high)
    assert (
        abs((draw - high + 2**-26) % 2**-25 - 2**-26) < 2e-9 and low > 0
    )  # it begins at a float, and ends at the draw
