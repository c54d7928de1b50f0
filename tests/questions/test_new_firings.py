"""`new_firings(J)`, in every question. The firings of an interval are a Poisson count, with the mean k × its length."""

import numpy as np
import pytest

import gpu_rfd as rfd
from tests.support import assert_within

MODEL = rfd.from_antimony("J: => X; k; X =>; X; X = 0; k = 6")
TIMES, LENGTHS = [0.5, 1, 3], np.array([0.5, 0.5, 2])
ASK = {"observables": "new_firings(J)", "runs": 2000, "seed": 1}


def test_they_are_the_differences_of_the_firings(backend):
    labels = ["firings(J)", "new_firings(J)", "2*new_firings(J) + X - X"]
    paths = rfd.simulate(MODEL, TIMES, observables=labels, runs=5, seed=1, paths=True, backend=backend).paths.values
    np.testing.assert_array_equal(paths[..., 1:], np.diff(paths[..., :1], axis=1, prepend=0) * [1, 2])


@pytest.mark.parametrize("options", [{}, {"burn_in": 3}, {"method": "leap"}], ids=str)
@pytest.mark.slow_in("leap")
def test_means_and_derivatives(options):
    result = rfd.sensitivity(MODEL, TIMES, "k", **ASK, **options).squeeze()
    assert_within(result.expectation, 6 * LENGTHS, result.expectation_stderr)
    assert_within(result.sensitivity, LENGTHS, result.stderr)


@pytest.mark.slow
def test_the_other_questions():
    compared = rfd.compare(MODEL, TIMES, {"more": {"k": 7}}, **ASK).squeeze()
    assert_within(compared.difference, LENGTHS, compared.stderr)
    swept = rfd.sweep(MODEL, TIMES, {"k": [1, 2]}, **ASK).squeeze()
    assert_within(swept.expectation, np.outer([1, 2], LENGTHS), swept.expectation_stderr)
    curved = rfd.hessian(MODEL, TIMES, "k", **ASK | {"observables": "new_firings(J)^2"}).squeeze()
    assert_within(curved.hessian, 2 * LENGTHS**2, curved.stderr)
    none = rfd.distribution(MODEL, TIMES[:2], "new_firings(J)", runs=2000, seed=1).sel(value=0)
    assert_within(none.probability, np.exp(-3), none.probability_stderr)
    data = {"time": TIMES, "y": 4 * LENGTHS, "y_SEM": 0.1 * LENGTHS}
    fit = rfd.fit(MODEL, data, {"k": (1, 10)}, observables={"y": "new_firings(J)"}, seed=1)
    assert fit.estimate.item() == pytest.approx(4, abs=0.03)


def test_it_is_refused_where_firings_are():
    with pytest.raises(rfd.RequestError, match="observable of the whole path"):
        rfd.simulate(MODEL, TIMES, observables="new_firings(J)", method="master")
    with pytest.raises(rfd.RequestError, match="another observable of the path"):
        rfd.simulate(MODEL, TIMES, observables="highest(new_firings(J))")
    with pytest.raises(rfd.ModelError, match="observable of the whole path"):
        rfd.Model({"X": 0}, {}, [rfd.Reaction("-> X", propensity="new_firings(J)", name="J")])


def test_a_negative_binomial_has_its_mean_and_variance():
    model = rfd.Model({"X": "negative_binomial(20, 4)"}, {}, [rfd.Reaction("X ->", rate=0)])
    result = rfd.simulate(model, [0], observables=["X", "(X - 20)^2"], runs=5000, seed=1).squeeze()
    assert_within(result.expectation, [20, 20 + 20**2 / 4], result.expectation_stderr)
