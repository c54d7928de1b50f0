import pytest

import gpu_rfd as rfd
from gpu_rfd.backends.support import SUPPORT, Feature
from gpu_rfd.options import BACKENDS
from gpu_rfd.planning.steppers import FixedIntervals, SelfSizingIntervals, TightBounds

PLAIN = rfd.load("birth-death")
DOSED = rfd.Model({"X": 0}, events=[rfd.Event("time > 1", {"X": "poisson(3)"})])
NEEDS = [
    (TightBounds, "tight bounds", PLAIN, {"fluctuation": 0}),
    (SelfSizingIntervals, "self-sizing intervals", PLAIN, {"fluctuation": 0.0049}),
    (FixedIntervals, "fixed intervals", PLAIN, {"fluctuation": 0.005}),
    (Feature.EVENTS, "events", DOSED, {}),
    (Feature.DRAWS_IN_EVENTS, "random values in events", DOSED, {}),
    (Feature.LAWS_OF_TIME, "rates that depend on time", rfd.from_antimony("X = 0; => X; time"), {}),
    (Feature.TRACKERS, "observables of the whole path", PLAIN, {"observables": "average(S)"}),
    (Feature.SINGLE_PRECISION, "single precision", PLAIN, {"precision": "single"}),
]


def test_every_back_end_says_what_it_has():
    assert set(SUPPORT) == set(BACKENDS)


@pytest.mark.parametrize(("need", "name", "model", "options"), NEEDS, ids=[case[1] for case in NEEDS])
def test_what_a_back_end_lacks_is_refused_by_name_with_those_that_have_it(need, name, model, options, monkeypatch):
    for backend in ("reference", "cupy"):
        monkeypatch.setitem(SUPPORT, backend, SUPPORT[backend] - {need})
    with pytest.raises(rfd.BackendError, match=f'"reference" back end has no {name}. Use "cpu" or "jax".'):
        rfd.simulate(model, [2], backend="reference", **options)


def test_a_back_end_is_not_refused_for_what_the_question_does_not_need(monkeypatch):
    monkeypatch.setitem(SUPPORT, "reference", frozenset({TightBounds}))
    assert rfd.simulate(PLAIN, [0.01], runs=2, backend="reference").backend == "reference"
