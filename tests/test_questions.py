"""Precision, bias, curvature, scenarios, and the statistics that people report."""

import json

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd import questions
from tests.support import assert_within, birth_death_mean, exact_means

BIRTH_DEATH = rfd.load("birth-death")
SMALL = BIRTH_DEATH.replace(parameters={"c1": 20}, species={"S": 0})  # its count is Poisson
MEAN, SLOPE = birth_death_mean(1, 20, start=0), np.diff(birth_death_mean(1, 20, np.array([0.8, 1.2]), 0))[0] / 0.4


@pytest.mark.parametrize(
    "options", [{"runs": 400, "variance": True}, {"runs": 100, "rtol": 0.06}], ids=["runs", "rtol"]
)
def test_95_percent_intervals_cover_the_exact_value(options):
    """1,200 seeds give a standard error of 0.63%, so the limits are three of those from 95%."""
    exact = {("sensitivity", "stderr"): SLOPE, ("scaled", "scaled_stderr"): SLOPE / MEAN}
    exact |= {("variance_sensitivity", "variance_stderr"): SLOPE} if "variance" in options else {}
    options = options | {"step": 0.2, "backend": "cpu", "threads": 1}
    results = [questions.sensitivity(SMALL, [1], "c2", seed=seed, **options) for seed in range(1200)]
    for (name, error), value in exact.items():
        assert 0.93 <= np.mean([abs(result[name] - value) <= 1.96 * result[error] for result in results]) <= 0.97


def test_reported_statistics_equal_those_of_the_paths():
    model = BIRTH_DEATH.replace(species={"S": 10**9}, parameters={"c2": 1e-7})  # a mean far above its spread
    result = rfd.sensitivity(model, [1], "c2", runs=500, seed=1, variance=True, paths=True, batch_size=37).squeeze()
    nominal, below, above = (result.paths.values - 1e9).T
    difference, squares = (above - below) / 1e-8, ((above - above.mean()) ** 2 - (below - below.mean()) ** 2) / 1e-8
    expected = {
        "sd": nominal.std(ddof=1),
        "sensitivity": difference.mean(),
        "stderr": difference.std(ddof=1) / np.sqrt(500),
        "variance_sensitivity": (above.var(ddof=1) - below.var(ddof=1)) / 1e-8,
        "variance_stderr": squares.std(ddof=1) / np.sqrt(500),
        "differed": (above != below).sum(),
    }
    assert {name: result[name].item() for name in expected} == pytest.approx(expected, rel=1e-6)


def test_rtol_is_met_and_entries_near_zero_do_not_hold_it_up():
    model = rfd.from_antimony("A => B; k*A; B => A; k*B; C =>; idle*C; A = 20; B = 20; k = 1; idle = 1")
    near_zero = rfd.sensitivity(model, [1], observables="A", rtol=0.1, seed=1).squeeze()  # by symmetry
    assert near_zero.runs < 10_000
    assert near_zero.converged.values.tolist() == [True, False]
    assert near_zero.unresolved.values.tolist() == [False, True]

    real = rfd.sensitivity(SMALL, [1], rtol=0.01, seed=1)
    assert real.runs > 1000 and real.converged.all()
    assert (1.96 * real.stderr <= 0.01 * abs(real.sensitivity)).all()


@pytest.mark.parametrize("limit", [{"max_runs": 1500}, {"max_seconds": 0.3}])
def test_limits_end_a_search_for_precision(limit):
    with pytest.warns(rfd.RfdWarning, match="2 of 2 entries are not yet as precise"):
        result = rfd.sensitivity(BIRTH_DEATH, [20], rtol=1e-6, seed=1, **limit)
    assert not result.converged.any()
    assert result.runs == 1500 if "max_runs" in limit else result.partial


def test_atol_alone():
    result = rfd.sensitivity(SMALL, [1], "c2", atol=0.2, seed=1)
    assert result.converged.all() and 0.1 < 1.96 * result.stderr.item() <= 0.2


def test_richardson_removes_the_bias_and_reports_it():
    ask = {"parameters": "c2", "step": 0.1, "runs": 8000, "seed": 1}
    result = rfd.sensitivity(BIRTH_DEATH, [100], difference="richardson", **ask)
    assert_within(result.sensitivity, -100, result.stderr)
    assert_within(result.bias, -100 / 0.99 - (-400 / 0.99 + 100 / 0.96) / 3, result.bias_stderr)
    assert abs(result.bias) > 10 * result.bias_stderr
    with pytest.warns(rfd.RfdWarning, match="too coarse for 'c2'"):
        rfd.sensitivity(BIRTH_DEATH, [20], "c2", difference="richardson", step=0.35, seed=1)


def test_the_hessian_of_birth_death():
    result = rfd.hessian(BIRTH_DEATH, [100], runs=6000, seed=1)
    assert result.hessian.dims == ("time", "observable", "parameter", "parameter2")
    assert_within(result.hessian.squeeze(), [[0, -1], [-1, 200]], result.stderr.squeeze())
    assert result.stderr.max() < 5


def test_hessian_richardson_and_scenarios_on_a_nonlinear_model():
    model = rfd.Model({"X": 0}, {"a": 10, "b": 0.5}, [rfd.Reaction("-> X", rate="a"), rfd.Reaction("2 X ->", rate="b")])

    def mean(a=10, b=0.5, start=0):
        return exact_means((start,), [((1,), lambda x: a), ((-2,), lambda x: b * x * (x - 1) / 2)], [2], most=40).item()

    options = {"runs": 50_000, "seed": 1}
    curved = rfd.hessian(model, [2], step=0.2, **options).squeeze()
    mixed = (mean(12, 0.6) - mean(12, 0.4) - mean(8, 0.6) + mean(8, 0.4)) / 0.8
    exact = [
        [(mean(a=12) - 2 * mean() + mean(a=8)) / 4, mixed],
        [mixed, (mean(b=0.6) - 2 * mean() + mean(b=0.4)) / 0.01],
    ]
    assert_within(curved.hessian, exact, curved.stderr)

    sloped = rfd.sensitivity(model, [2], "b", difference="richardson", step=0.1, **options)
    assert_within(sloped.sensitivity, (mean(b=0.5001) - mean(b=0.4999)) / 0.0002, sloped.stderr)

    compared = rfd.compare(model, [2], {"both": {"a": 5, "b": 0.6}, "head start": {"X": 30}, "same": {}}, **options)
    assert compared.difference.dims == ("time", "observable", "scenario")
    assert_within(
        compared.difference.squeeze(), [mean(5, 0.6) - mean(), mean(start=30) - mean(), 0], compared.stderr.squeeze()
    )


def test_a_result_says_how_to_repeat_it():
    first = rfd.sensitivity(BIRTH_DEATH, [1], step={"c1": 0.2}, runs=20)
    options = {
        name: first.attrs[name] for name in ("runs", "seed", "method", "fluctuation", "group_size", "difference")
    }
    again = rfd.sensitivity(BIRTH_DEATH, first.time, absolute_step=json.loads(first.absolute_step), **options)
    assert again.identical(first)
    assert first["step"].values.tolist() == [20, 0.05]
    assert rfd.simulate(BIRTH_DEATH, [1], runs=2).seed != rfd.simulate(BIRTH_DEATH, [1], runs=2).seed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["cc2"]}, "Did you mean 'c2'"),
        ({"parameters": ["c1", "c1"]}, "twice"),
        ({"parameters": []}, "one or more"),
        ({"observables": ["s^2"]}, "Did you mean 'S'"),
        ({"observables": ["S +"]}, "column 4"),
        ({"times": [2, 1]}, "increasing"),
        ({"times": [1, np.inf]}, "finite"),
        ({"times": [-1]}, "not negative"),
        ({"times": []}, "one or more"),
        ({"times": "soon"}, "one or more"),
        ({"runs": 0}, "runs must be a whole number of at least 1"),
        ({"runs": 2.5}, "runs must be"),
        ({"seed": -1}, "seed must be"),
        ({"threads": 0}, "threads must be"),
        ({"step": 0}, "positive"),
        ({"step": 1e-20}, "too small"),
        ({"step": 1.5}, "rate c1 .* is -50 in the variant 'c1-'.*smaller step"),
        ({"step": {"c3": 0.1}}, "'c3' is not a parameter"),
        ({"parameters": "S", "absolute_step": 101}, "'S' is -1"),
        ({"difference": "centre"}, "Did you mean 'central'"),
        ({"method": "cnr"}, "one of rfd, cfd"),
        ({"method": "cfd", "fluctuation": 0.1}, "Leave them out"),
        ({"fluctuation": 2}, "from 0 to 1"),
        ({"backend": "gpu"}, "one of auto, cupy"),
        ({"backend": "cpu", "devices": [0]}, "selects GPUs"),
        ({"backend": "reference", "precision": "single"}, '"reference" back end has no single'),
        (
            {"model": rfd.Model({"X": 0}, {"k": 1}, [rfd.Reaction("-> X", "k*time")]), "precision": "single"},
            "depend on time",
        ),
        ({"rusn": 5}, "Did you mean 'runs'"),
        ({"rtol": -1}, "positive"),
        ({"max_runs": 10}, "Give rtol"),
        ({"model": "birth-death"}, "gpu_rfd.load"),
        ({"client": "localhost"}, "distributed.Client"),
        ({"paths": True, "runs": 10**12}, r"would need [\d,.]+ GB.*leave out paths"),
    ],
)
def test_a_bad_request_is_refused_before_any_simulation(options, message, monkeypatch):
    monkeypatch.setattr("gpu_rfd.batching._take_turn", pytest.fail)
    with pytest.raises(rfd.RfdError, match=message):
        rfd.sensitivity(**{"model": BIRTH_DEATH, "times": [1]} | options)


@pytest.mark.parametrize(
    "scenarios", [{}, {"a": 1}, {"a": {"c3": 1}}, {"a": {"S": 0.5}}, {"a": {"c1": -1}}, {"nominal": {}}]
)
def test_bad_scenarios_are_refused(scenarios):
    with pytest.raises(rfd.RequestError):
        rfd.compare(BIRTH_DEATH, [1], scenarios)
