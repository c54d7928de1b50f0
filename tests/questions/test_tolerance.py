import pytest

import gpu_rfd as rfd

BIRTH_DEATH = rfd.load("birth-death")
SMALL = BIRTH_DEATH.replace(parameters={"c1": 20}, species={"S": 0})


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
