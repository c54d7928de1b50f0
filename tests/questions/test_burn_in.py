"""A burn-in runs the model before time 0, with the time held there."""

import numpy as np
import pytest

import gpu_rfd as rfd
from tests.support import assert_mean, assert_within, run_command

EMPTY = rfd.load("birth-death").replace(species={"S": 0})
STIMULATED = rfd.from_antimony(
    "=> X; k*(1 + time); X =>; X; X = 0; k = 10; dosed = 0; at time >= 0.1: dosed = 1; at time > 0: X = X + 5"
)


def stimulated_mean(t, burn_in):
    return 10 * (1 - np.exp(-burn_in)) * np.exp(-t) + 10 * t + 5 * np.exp(-t) * (t > 0)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_runs_start_from_the_steady_state(precision):
    result = rfd.simulate(EMPTY, [0, 1], burn_in=20, precision=precision, seed=1).squeeze()
    assert_within(result.expectation, 100, result.expectation_stderr)
    assert_within(result.sd, 10, 10 / np.sqrt(2 * result.runs))
    assert result.burn_in == 20


def test_the_time_is_held_at_0(fluctuation):
    times = np.array([0, 0.1, 2])
    result = rfd.simulate(STIMULATED, times, observables=["X", "dosed"], burn_in=100.3, fluctuation=fluctuation, seed=1)
    assert_within(result.expectation[:, 0], stimulated_mean(times, 100.3), result.expectation_stderr[:, 0])
    assert result.expectation[:, 1].values.tolist() == [0, 1, 1]


@pytest.mark.slow
@pytest.mark.longest_in("reference|jax|emulated")
def test_every_back_end_takes_the_same_paths(backend, fluctuation):
    options = {"observables": ["X", "integral(X)"], "fluctuation": fluctuation, "runs": 5, "paths": True, "seed": 1}
    ours, reference = (
        rfd.simulate(STIMULATED, [0, 0.5], burn_in=2, backend=name, **options) for name in (backend, "reference")
    )
    np.testing.assert_allclose(ours.paths, reference.paths, rtol=1e-9)
    assert ours.paths[:, 0, 0].any()


def test_observables_of_the_path_start_at_time_0():
    observables = ["S", "lowest(S)", "integral(S)", "average(S)", "first_time(S > 20)"]
    result = rfd.simulate(EMPTY, [0, 2], observables=observables, burn_in=20, paths=True, seed=1)
    count, lowest, integral, _, first_time = result.paths.values[:, 0].T
    assert (lowest == count).all() and not integral.any() and not first_time.any()
    assert_within(result.expectation[1, 2:4], [200, 100], result.expectation_stderr[1, 2:4])


@pytest.mark.slow
def test_a_gradient_holds_the_shift_of_the_steady_state_and_has_control_variates():
    result = rfd.sensitivity(EMPTY, [0, 1], observables=["S", "average(S)"], burn_in=20, seed=1)
    assert_within(result.sensitivity, [1, -100], result.stderr)
    assert (result.variance_ratio[:, 0] > 30).all()

    times = np.array([0, 1.0])
    with pytest.warns(rfd.RfdWarning, match="burn_in=1 is too short"):
        result = rfd.sensitivity(STIMULATED, times, "k", observables="X", burn_in=1, seed=1).squeeze()
    assert_within(result.sensitivity, (1 - np.exp(-1)) * np.exp(-times) + times, result.stderr)
    assert (result.variance_ratio > 30).all()


def test_the_other_questions_take_it():
    options = {"burn_in": 20, "runs": 200, "seed": 1}
    results = [
        rfd.hessian(EMPTY, [0], **options),
        rfd.compare(EMPTY, [0], {"up": {"c1": 110}}, **options),
        rfd.sweep(EMPTY, [0], {"c1": [100]}, **options),
        rfd.distribution(EMPTY, [0], "S", **options),
    ]
    for result in results:
        assert_within(result.expectation, 100, result.expectation_stderr)


def test_the_flag_and_the_checkpoint(tmp_path):
    path = tmp_path / "saved"
    line = "simulate birth-death --set S=0 --times 0 --burn-in 20 --seed 1 --out - --checkpoint"
    printed = run_command(*line.split(), path).stdout
    assert_within(float(printed.splitlines()[1].split(",")[2]), 100, 10 / np.sqrt(1000))
    with pytest.raises(rfd.StorageError, match="burn_in"):
        rfd.simulate(EMPTY, [0], checkpoint=path)


@pytest.mark.parametrize("burn_in", [-1, np.inf, np.nan, "long", None])
def test_other_values_are_refused(burn_in):
    with pytest.raises(rfd.RequestError, match="burn_in must be a time"):
        rfd.simulate(EMPTY, [0], burn_in=burn_in)


def test_an_explosion_in_the_burn_in_is_foreseen():
    with pytest.raises(rfd.SimulationError, match="grows exponentially"):
        rfd.simulate(rfd.from_antimony("X => 2 X; X; X = 1"), [0], burn_in=100)


_DOSED = "=> X; 10; X => ; X; X = 0; n = 0; dose = 100; "


@pytest.mark.parametrize(
    "event",
    [
        "at (time >= 0), t0=false: X = X + dose",
        pytest.param("at (time == 0), t0=false: X = X + dose", marks=pytest.mark.longest),
        "at (time < 5), t0=false: X = X + dose",
        "at (dose > 0), t0=false: X = X + dose",
        "at (time >= 24*n), t0=false: X = X + dose, n = n + 1",
        "at (time >= 0 && X < 1000), t0=false: X = X + dose",
    ],
)
@pytest.mark.slow
def test_a_dose_at_time_0_comes_after_the_burn_in(event):
    options = {"burn_in": 6, "runs": 16, "seed": 1, "backend": "reference"}
    assert_mean(rfd.simulate(rfd.from_antimony(_DOSED + event), [0, 1], **options), 10 + 100 * np.exp([0, -1]))


@pytest.mark.slow
def test_on_every_back_end_it_sees_the_values_from_time_0_on(backend):
    model = rfd.from_antimony(_DOSED + "at (time >= 0), t0=false: X = X + floor(dose)")
    result = rfd.simulate(model, [0, 1], burn_in=10, before={"dose": 0, "X": 5}, runs=50, seed=1, backend=backend)
    assert result.expectation[0] == 100
    assert_mean(result.isel(time=[1]), 10 + 90 * np.exp(-1))


@pytest.mark.parametrize("method", ["rfd", "leap"])
@pytest.mark.slow
def test_a_steady_burn_in_is_not_misled_by_the_dose(method):
    model = rfd.from_antimony(_DOSED + "at (time >= 0), t0=false: X = X + dose")
    assert_mean(rfd.simulate(model, [1], burn_in="steady", runs=400, seed=1, method=method), 10 + 100 * np.exp(-1))


def test_an_event_on_counts_that_ends_at_some_time_fires_in_the_burn_in():
    model = rfd.from_antimony(_DOSED + "at (time < 5 && X > 3), t0=false: X = 0")
    assert (
        rfd.simulate(model, [0], observables="X <= 3", burn_in=3, runs=16, seed=1, backend="reference").expectation == 1
    )


@pytest.mark.parametrize("method", ["rfd", "leap"])
@pytest.mark.parametrize("rule", ["-D/4", "-D/4 + 1e-12*X"])
@pytest.mark.filterwarnings("ignore:The rate rule for 'D' runs during the burn-in", "ignore:burn_in=3 is too short")
@pytest.mark.slow
@pytest.mark.longest_in("^(jax|emulated|reference)")
def test_every_rate_rule_runs_during_it(backend, rule, method):
    if (backend, method) == ("jax", "leap"):
        pytest.skip("JAX refuses leaps")
    model = rfd.from_antimony(f"D' = {rule}; D = 10; => X; D; X => ; X")
    result = rfd.simulate(
        model, [1], observables=["D", "X"], burn_in=3, runs=64, seed=1, method=method, backend=backend
    )
    assert_within(result.expectation, [10 / np.e, 40 / 3 * (np.exp(-1) - np.exp(-4))], result.expectation_stderr + 1e-8)


@pytest.mark.filterwarnings("ignore:burn_in=10 is too short")
@pytest.mark.slow
def test_a_warning_says_how_to_hold_an_input_until_time_0():
    text = "D' = -D{}; D = 10; => X; D; X => ; X"
    with pytest.warns(rfd.RfdWarning, match=r"'D' runs during the burn-in.*multiply its rate by \(time > 0\)"):
        rfd.simulate(rfd.from_antimony(text.format("")), [1], observables="X", burn_in=10, runs=8, seed=1)
    held = rfd.from_antimony(text.format("*(time > 0)"))
    assert_mean(rfd.simulate(held, [1], observables="X", burn_in=10, seed=1), 20 / np.e)
