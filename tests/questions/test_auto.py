"""`method="auto"`, and a search for precision that spends its runs where they matter."""

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.ensemble import progress
from gpu_rfd.options import Options
from gpu_rfd.questions.choice import Demand, chosen_way_to_run
from tests.stiff_cases import STIFF
from tests.support import assert_within, birth_death_mean

BIRTH_DEATH = rfd.load("birth-death")


def of_size(size):
    return BIRTH_DEATH.replace(parameters={"c1": size}, species={"S": size})


@pytest.mark.parametrize(
    ("size", "options", "method"),
    [
        (100, {"runs": 100}, "rfd"),
        (100, {"rtol": 1e-4}, "master"),
        pytest.param(1e8, {}, "leap", marks=pytest.mark.slow),
        pytest.param(1e4, {"runs": 20, "precision": "single"}, "rfd", marks=pytest.mark.slow),
    ],
)
def test_it_takes_the_method_with_the_least_work_and_says_so(size, options, method):
    result = rfd.sensitivity(of_size(size), [3], "c2", method="auto", seed=1, **options)
    assert result.method == method and result.why_this_method
    exact = np.diff([birth_death_mean(3, size, 1 + side * 1e-5, size) for side in (-1, 1)]) / 2e-5
    assert_within(result.sensitivity.item(), exact, result.stderr.item() + 1e-7 * size)


def test_the_exact_method_then_gives_what_it_gives_when_asked_for():
    chosen, asked = (rfd.simulate(BIRTH_DEATH, [1], method=method, runs=50, seed=1) for method in ("auto", "rfd"))
    assert chosen.expectation.item() == asked.expectation.item() and "why_this_method" not in asked.attrs


@pytest.mark.slow
def test_the_other_questions_take_it_too():
    enzyme, options = STIFF["Five enzymes"].model, {"observables": "P", "method": "auto", "runs": 200, "seed": 1}
    results = [
        rfd.hessian(enzyme, [100], "kcat", step=0.1, **options),
        rfd.compare(enzyme, [100], {"slower": {"kcat": 0.5}}, **options),
        rfd.sweep(enzyme, [100], {"kcat": [0.5, 1]}, **options),
    ]
    assert [(result.method, result.leaps) for result in results] == [("leap", "stiff")] * 3


@pytest.mark.slow
def test_a_long_exact_run_names_it_only_if_it_would_help(monkeypatch):
    monkeypatch.setattr(progress, "_SETTLING_SECONDS", 0)
    with pytest.raises(rfd.RfdWarning, match=r"estimated .* keep its progress\.$"):
        rfd.simulate(of_size(3), [3], runs=10**11, seed=1)


@pytest.mark.slow
def test_a_search_starts_from_few_runs_where_runs_are_dear():
    assert rfd.simulate(of_size(1e6), [10], rtol=0.01, seed=1).runs == 64
    assert rfd.simulate(of_size(10), [10], rtol=0.5, seed=1).runs == 1000


def test_a_search_does_not_wait_for_what_is_slight_beside_an_observables_other_responses():
    """At the first time X is a thousandth of what it will be, and so are its responses."""
    model, options = BIRTH_DEATH.replace(species={"S": 0}), {"seed": 1, "variance_reduction": False, "step": 0.1}
    result = rfd.sensitivity(model, [1e-3, 5], "c1", rtol=0.02, **options).squeeze()
    assert result.runs < 5000 and result.negligible.values.tolist() == [True, False] and result.converged[1]


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(("law", "method"), [("1100*X/(X + 0.1)", "rfd"), ("1100*X/(X + 500)", "leap")])
def test_it_keeps_the_exact_method_where_leaps_would_gain_little_and_may_misjudge_a_count(law, method):
    model = rfd.from_antimony(f"=> X; 1000; X =>; {law}; A => B; 40*A; B => A; 40*B; X = 11; A = 100; B = 100")
    assert chosen_way_to_run(model, np.array([10.0]), Options(runs=40_000), Demand()).method == method
