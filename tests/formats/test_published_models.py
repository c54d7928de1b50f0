"""The Discrete Stochastic Model Test Suite, curated BioModels files, and BioNetGen networks."""

import json

import numpy as np
import pytest
import scipy.stats

import gpu_rfd as rfd
from tests.support import assert_same_paths, assert_within, variance_with_error

pytestmark = pytest.mark.filterwarnings("ignore:The model's amounts are declared in moles", "ignore:Left out")

CASES = [1, 2, 3, 6, 7, 8, 9, 10, 12, 13, 15, 17, 19, 20, 21, 23, 24, 26, 27, 28, 30, 31, 33, 34, 36, 37, 39]
BIOMODELS = [12, 35, 87, 91, 101, 105, 188, 293, 405, 504, 559, 662]


@pytest.mark.parametrize(("version", "method"), [("l2v4", "rfd"), ("l3v1", "rfd"), ("l3v1", "leap")])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_in("l2v4", r"^(?!(1|21|33)-)", "^(21|33)-.*leap")
@pytest.mark.longest_in(r"^(?!(1|21|23|33)-).*leap")
def test_dsmts(data, case, version, method):
    """The suite asks for |Z| < 3 and |Y| < 5 at all but a few times, taken here as 3 of the 50.

    A model's times are strongly correlated, so one excursion past 3 can span many of them, and
    among 54 tests a correct simulator would show some. As the suite's guide advises, such a case is
    repeated: once, with fresh runs. A true bias fails twice. Nothing may pass Z = 5 either time.
    """
    model = rfd.load(data / "dsmts" / f"{case:05}-sbml-{version}.xml")
    exact = np.genfromtxt(data / "dsmts" / f"{case:05}-results.csv", delimiter=",", names=True, deletechars="")
    names = [column.removesuffix("-mean") for column in exact.dtype.names if column.endswith("-mean")]
    mean, sd = (np.column_stack([exact[f"{name}-{kind}"] for name in names]) for kind in ("mean", "sd"))
    random, n = sd > 0, 10_000

    def passes(seed):
        options = {"observables": names, "runs": n, "seed": seed, "paths": True, "method": method}
        paths = rfd.simulate(model, exact["time"], **options).paths.values
        assert (paths[:, ~random] == mean[~random]).all()
        scale = np.where(random, sd, np.nan)
        z = np.sqrt(n) * (paths.mean(axis=0) - mean) / scale
        variance, error = variance_with_error(paths)
        # Y's factor is the standard error of a normal sample's variance. Case 3 dies out in most runs and
        # has a kurtosis near 100, so it takes the standard error from its fourth moment instead.
        y = (variance - scale**2) / (np.where(random, error, 1) if case == 3 else scale**2 * np.sqrt(2 / n))
        assert np.nanmax(np.abs(z)) < 5
        return ((np.abs(z) > 3).sum(axis=0) <= 3).all() and ((np.abs(y) > 5).sum(axis=0) <= 3).all()

    seed = 10 * case + 2 * (version == "l3v1")
    assert passes(seed) or passes(seed + 1)


@pytest.mark.filterwarnings("ignore:The rate law of 're32?', 're32?' does not vanish")  # k*X^2 in model 559
@pytest.mark.parametrize("number", BIOMODELS)
@pytest.mark.slow
@pytest.mark.longest_in("^(87|12)$")
def test_biomodels(data, number):
    path = data / "biomodels" / f"BIOMD{number:010}.xml"
    model, expected = rfd.load(path), json.loads(path.with_name("expected.json").read_text())[path.name]
    mean, sd = np.transpose(list(expected["mean_sd"].values()))
    result = rfd.simulate(
        model, [expected["t_end"]], observables=list(expected["mean_sd"]), runs=1000, seed=1, paths=True
    )
    # Their figures are samples too. Over some 200 means, 4.5 standard errors leave a chance of 1 in 700.
    inflation = np.sqrt(1 + 1000 / expected["runs"])
    assert_within(result.expectation[0], mean, sd / np.sqrt(1000) * inflation, limit=4.5)
    variance, error = variance_with_error(result.paths.values[:, 0])
    assert_within(variance, sd**2, np.maximum(error, sd**2 * np.sqrt(2 / 1000)) * inflation, limit=5)

    gradient = rfd.sensitivity(model, [expected["t_end"] / 10], runs=8, seed=1)
    assert list(gradient.parameter) == [name for name, value in model.parameters.items() if value]
    assert np.isfinite(gradient.sensitivity).all() and gradient.differed.any()


# By number: the system size, the end, a species, and its amount there from libRoadRunner's ODE solver.
ODE_MODELS = {
    23: (3000, 10, "HexP", 2.92981),  # reversible enzyme laws
    203: (90_000, 0.01, "OCT4", 0.108321),  # a net rate that is not marked as reversible
    296: (400, 1, "C1", 11.1777),  # laws that turn negative
    384: (2000, 10, "PGA", 5.72027),  # fractional stoichiometry
    805: (10_000, 1e-4, "He", 0.354297),
}


@pytest.mark.filterwarnings("ignore::gpu_rfd.RfdWarning")
@pytest.mark.parametrize("number", ODE_MODELS)
@pytest.mark.slow_in("^(?!384$)")
def test_the_means_of_an_ode_model_follow_it(data, number):
    size, t_end, species, amount = ODE_MODELS[number]
    model = rfd.load(data / "corpus" / f"BIOMD{number:010}.xml.gz", system_size=size)
    result = rfd.simulate(model, [t_end], observables=species, runs=16, seed=2)
    assert_within(result.expectation, size * amount, result.expectation_stderr)


def test_a_published_model_with_events_takes_the_same_paths(data, fast_backend):
    assert_same_paths(rfd.load(data / "dsmts" / "00033-sbml-l3v1.xml"), [10, 30], fast_backend, rfd.simulate)


def test_a_published_network_takes_the_same_paths(data, fast_backend):
    model = rfd.load(data / "networks" / "multisite2.net")
    assert_same_paths(model, [0.0005], fast_backend, parameters=["kOnR", "Ltot"], runs=2)


def test_one_network_in_two_formats(data):
    groups = ["A_P", "A_unbound_P", "A_bound_P", "RLA_P"]
    net, sbml = (
        rfd.sensitivity(
            rfd.load(data / "networks" / f"multistate.{kind}"), [2], ["kAp", "kon"], observables=groups, seed=seed
        )
        for seed, kind in enumerate(["net", "xml"])
    )
    assert_within(net.expectation, sbml.expectation, np.hypot(net.sd, sbml.sd) / np.sqrt(1000))
    assert_within(net.sensitivity, sbml.sensitivity, np.hypot(net.stderr, sbml.stderr))


@pytest.mark.parametrize(("source", "t_end"), [("networks/multisite2.net", 0.02), ("biomodels/BIOMD0000000035.xml", 1)])
@pytest.mark.slow
def test_each_entry_of_a_gradient_is_as_if_perturbed_alone(data, source, t_end):
    model = rfd.load(data / source)
    options = {"difference": "forward", "runs": 1000, "paths": True, "observables": model.default_observables[1:3]}
    whole = rfd.sensitivity(model, [t_end], seed=1, **options).paths
    for name in model.parameters:
        alone = rfd.sensitivity(model, [t_end], [name], seed=2, **options).paths
        a, b = ((paths.sel(variant=f"{name}+") - paths.sel(variant="nominal")).values for paths in (whole, alone))
        for a_moment, b_moment in [(a, b), (a**2, b**2)]:
            error = np.hypot(scipy.stats.sem(a_moment), scipy.stats.sem(b_moment))
            assert_within(a_moment.mean(axis=0), b_moment.mean(axis=0), error)
