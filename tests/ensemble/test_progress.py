import itertools
import re

import numpy as np
import pytest
import xarray

import gpu_rfd as rfd
from gpu_rfd.ensemble.forecast import Forecast, Load
from tests.support import assert_within, birth_death_mean

MODEL = rfd.load("birth-death")


def test_a_run_of_1e15_steps_is_refused(monkeypatch):
    monkeypatch.setattr("gpu_rfd.ensemble.batches._PATIENCE", 3)
    with pytest.raises(rfd.SimulationError, match=r"would take \de\+1[45] steps, and the limit is 1e\+13"):
        rfd.simulate(rfd.load("birth-death"), [5e12])


def test_a_long_request_gets_an_early_estimate(monkeypatch):
    monkeypatch.setattr("gpu_rfd.ensemble.progress._SETTLING_SECONDS", 0.2)
    with pytest.raises(rfd.RfdWarning, match="an estimated .* hours. No run has ended"):  # as warnings are errors here
        rfd.simulate(rfd.load("birth-death"), [1e9])


def test_progress_moves_within_one_long_run(backend, fluctuation):
    seen = []

    def watch(done, planned):
        seen.append(done)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rfd.simulate(rfd.load("birth-death"), [1e7], runs=1, backend=backend, fluctuation=fluctuation, progress=watch)
    assert 0 <= seen[0] < seen[1] < seen[2] < 1


def forecast_after(forecast, seconds, done_at, planned):
    for now in np.arange(0.1, seconds + 0.05, 0.1):
        forecast.observe(now, done_at(now), planned)
    return forecast.seconds_left(seconds)


def test_a_forecast_forgets_a_slow_start():
    forecast = Forecast()
    forecast.begin(3, Load(0, 3))
    assert forecast_after(forecast, 10, lambda now: max(1e-3 * now, 10 * (now - 4)), 1060) == pytest.approx(100)


def test_a_pilot_forecasts_the_runs_that_it_serves_and_a_narrow_one_does_not_overrule_that():
    forecast = Forecast()
    forecast.begin(40, Load(1000, 10), planning_seconds=1)
    left = forecast_after(forecast, 5, lambda now: 10 * now, 100)
    assert left == pytest.approx(5 + 2 + 25)  # the rest of the pilot, planning, and runs that take a quarter as long
    forecast.begin(1, Load(1000, 10))
    assert forecast_after(forecast, 5, lambda now: now / 10, 4) == left


def test_a_pilot_counts_on_every_point_of_a_sweep_and_on_control_variates(monkeypatch):
    loads = []
    monkeypatch.setattr(Forecast, "begin", lambda self, variants, to_come, **more: loads.append(to_come or Load(0, 1)))
    rfd.sweep(MODEL, [1], {"c1": np.arange(50, 80)}, "c2", runs=100, variance_reduction=False, seed=1)
    assert max(loads).runs == 30 * 100
    loads.clear()
    rfd.sensitivity(MODEL, [1], "c2", runs=100, variance_reduction=True, seed=1)
    assert max(loads).runs > 100


def test_a_log_gets_a_line_now_and_then(monkeypatch, capsys):
    rfd.sensitivity(MODEL, [1], runs=50, progress=True)
    assert "After" not in capsys.readouterr().err
    monkeypatch.setattr("gpu_rfd.ensemble.bars._FIRST_LINE_SECONDS", 0)
    rfd.sensitivity(MODEL, [1], runs=50, progress=True)
    assert re.search(r"(?m)^After 1 s: \d+% of 4 runs to choose the steps\.$", capsys.readouterr().err)


def test_a_pilot_shows_progress_as_less_than_one_run():
    seen = []
    rfd.sensitivity(MODEL, [1], runs=200, seed=1, batch_size=20, progress=lambda *both: seen.append(both))
    in_pilot = [done for done, planned in itertools.takewhile(lambda both: both[0] < 1, seen) if planned == 200]
    assert len(set(in_pilot)) > 5 and in_pilot == sorted(in_pilot) and seen[-1] == (200, 200)


@pytest.mark.parametrize(
    "question",
    [
        lambda **options: rfd.sensitivity(MODEL, [1], **options),
        lambda **options: rfd.sweep(MODEL, [1], {"c2": [1, 2]}, "c1", **options),
        lambda **options: rfd.distribution(MODEL, [1], "S", "c1", **options),
    ],
    ids=["sensitivity", "sweep", "distribution"],
)
@pytest.mark.slow
def test_a_pilot_that_is_interrupted_resumes(question, tmp_path):
    options = {"runs": 200, "batch_size": 10, "variance_reduction": False, "checkpoint": tmp_path / "saved"}
    whole_turns, resumed_turns, turns = [], [], itertools.count()

    def interrupt(done, planned):
        if next(turns) == 8:
            assert done < 1
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        question(progress=interrupt, **options)
    resumed = question(progress=lambda *both: resumed_turns.append(both), **options)
    options |= {"checkpoint": None, "seed": resumed.seed}
    xarray.testing.assert_allclose(resumed, question(progress=lambda *both: whole_turns.append(both), **options))
    assert len(resumed_turns) < len(whole_turns)
    with np.load(tmp_path / "saved") as saved:
        assert not [name for name in saved if name.startswith("pilot")]


def clock_that_jumps(monkeypatch, *readings):
    """A function for `progress`, after each call of which the clock has the next reading."""
    now, readings = [0], iter(readings)
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    return lambda done, planned: now.__setitem__(0, next(readings, now[0]))


def test_a_time_limit_that_falls_in_the_pilot_gives_a_result_with_the_usual_steps(monkeypatch):
    progress = clock_that_jumps(monkeypatch, 60, 60, 60, 200)
    with pytest.warns(rfd.RfdWarning, match="before the steps were chosen"):
        result = rfd.sensitivity(MODEL, [1], "c2", seed=1, max_seconds=100, progress=progress).squeeze()
    exact = (birth_death_mean(1, c2=1.05) - birth_death_mean(1, c2=0.95)) / 0.1
    assert result.partial and result.runs == 16 and result["step"] == 0.05 and result.biased and result.bias.isnull()
    assert_within(result.sensitivity, exact, result.stderr)


def test_a_pilot_that_pauses_for_a_stopgap_goes_on_to_the_same_result(monkeypatch):
    whole = rfd.sensitivity(MODEL, [1], seed=1, runs=100)
    progress = clock_that_jumps(monkeypatch, 0, 0, 60)
    assert rfd.sensitivity(MODEL, [1], seed=1, runs=100, max_seconds=100, progress=progress).identical(whole)
