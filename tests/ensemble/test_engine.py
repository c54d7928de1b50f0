"""What the engine offers to questions: runs from given states, and parameter sets that fail by themselves."""

import dataclasses

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.ensemble.progress import Watch
from gpu_rfd.errors import UnsupportedError
from gpu_rfd.options import Options
from gpu_rfd.planning.design import NOMINAL, Design, Variant
from gpu_rfd.planning.experiment import Experiment, Folding
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.planning.starts import Points
from gpu_rfd.summaries.statistics import POINT_TALLIES
from tests.support import assert_sample, assert_within

DECAY = rfd.from_antimony("X =>; g*X; X = 1000; g = 1")
FASTER = Design([{NOMINAL: -1, Variant("faster", (("g", 2.0),)): 1}])


def engine_and_experiment(model, end, seed=1, **keywords):
    options = Options.checked(keywords)
    return Engine(options, Watch(options)), Experiment.of(model, np.array([float(end)]), options, seed)


def last_states(model, end, runs, design=FASTER, start=None, seed=1, **keywords):
    """(run, row, variant). `start` may hold a time and the states then."""
    engine, experiment = engine_and_experiment(model, end, seed, **keywords)
    plan = make_plan(experiment, design).recording_states(experiment.times)
    summaries = engine.evaluate(plan.starting_from(*start) if start else plan, runs)
    return np.concatenate(summaries.paths)[:, -1]


@pytest.mark.quick_everywhere
def test_each_run_and_variant_starts_from_its_own_state(backend, fluctuation):
    """Each molecule is left with the chance exp(-g t), so the count is binomial."""
    starts = np.random.default_rng(1).integers(20, 60, (40, 1, 2)).astype(float)
    ends = last_states(DECAY, 3.25, 40, start=(3, starts), backend=backend, fluctuation=fluctuation, batch_size=25)
    chance = np.exp(-0.25 * np.array([1, 2]))
    assert_sample(((ends - starts * chance) / np.sqrt(starts * chance * (1 - chance)))[:, 0, 0], 0, 1)
    assert_within(ends.sum(axis=0), starts.sum(axis=0) * chance, np.sqrt(starts.sum(axis=0) * chance * (1 - chance)))
    reference = last_states(DECAY, 3.25, 40, start=(3, starts), backend="reference", fluctuation=fluctuation)
    np.testing.assert_array_equal(ends, reference)


@pytest.mark.parametrize("method", ["rfd", "leap", "independent"])
def test_a_run_goes_on_from_its_last_state(method):
    """The dose comes once, and the rate of birth is that of the later times."""
    model = rfd.from_antimony("=> X; g*time; X = 0; g = 1; at time > 1: X = X + 100")
    halfway = last_states(model, 2, 2000, method=method)
    ends = last_states(model, 4, 2000, start=(2, halfway), seed=2, method=method)
    assert (ends[:, 0] >= halfway[:, 0]).all()
    for variant, births in enumerate([8, 16]):
        assert_sample(ends[:, 0, variant], 100 + births, np.sqrt(births))


def test_a_model_with_delays_cannot_start_from_a_state():
    model = rfd.Model({"X": 0}, {}, [rfd.Reaction("->", rate=1, then="-> X", delay=1)])
    with pytest.raises(UnsupportedError, match="with delays cannot start from a given state"):
        last_states(model, 2, 1, Design(), start=(1, last_states(model, 1, 1, Design())))


def test_only_the_parameter_set_whose_runs_explode_is_abandoned(backend, fluctuation):
    growth = rfd.from_antimony("X => 2 X; g*X; X = 5; g = 1")
    engine, experiment = engine_and_experiment(growth, 1, backend=backend, fluctuation=fluctuation)
    points = Points({"g": np.array([0.5, 100, 1])}, ["g"])
    experiment = dataclasses.replace(experiment, points=points, folding=Folding(2), trial_limit=200)
    summary = engine.evaluate(make_plan(experiment, Design()), runs=20).summary
    trials, *_, abandoned = summary[POINT_TALLIES].T
    assert abandoned.tolist() == [0, 20, 0] and trials[1] == 20 * 201
    growths = np.exp([0.5, 1])
    assert_within(summary.nominal.mean[0, [0, 2], 0, 0], 5 * growths, np.sqrt(5 * growths * (growths - 1) / 20))
