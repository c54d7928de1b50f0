import json

import numpy as np
import pytest

import gpu_rfd as rfd

BIRTH_DEATH = rfd.load("birth-death")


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
    monkeypatch.setattr("gpu_rfd.ensemble.batches._take_turn", pytest.fail)
    with pytest.raises(rfd.RfdError, match=message):
        rfd.sensitivity(**{"model": BIRTH_DEATH, "times": [1]} | options)


@pytest.mark.parametrize(
    "scenarios", [{}, {"a": 1}, {"a": {"c3": 1}}, {"a": {"S": 0.5}}, {"a": {"c1": -1}}, {"nominal": {}}]
)
def test_bad_scenarios_are_refused(scenarios):
    with pytest.raises(rfd.RequestError):
        rfd.compare(BIRTH_DEATH, [1], scenarios)


def test_an_undefined_observable_is_announced():
    with pytest.warns(rfd.RfdWarning, match="'P/M' is undefined"):
        result = rfd.simulate(rfd.load("gene-expression"), [0], observables=["P/M", "M"], runs=2)
    np.testing.assert_array_equal(result.expectation, [[np.nan, 0]])
