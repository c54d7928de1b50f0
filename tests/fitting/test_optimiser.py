"""The optimiser by itself, on formulas whose minima are known, with noise that falls as the sample grows."""

import math

import numpy as np
import pytest

import gpu_rfd as rfd
from gpu_rfd.fitting.objective import Effort, Objective, Value
from gpu_rfd.fitting.optimiser import Optimiser, State
from gpu_rfd.fitting.quadratic import Quadratic
from gpu_rfd.fitting.space import Space
from gpu_rfd.fitting.trust_region import MOST_LEFT, Candidate, TrustRegion, agreement, next_radius
from gpu_rfd.fitting.verdict import PRECISION
from tests.support import assert_within


class NoisySquares(Objective):
    """Half a sum of squares. Each residual has the noise `sd` in one run, and `slopes` gives their exact slopes."""

    def __init__(self, residuals, size, sd, seed=0, budget=math.inf, bounds=(-4, 4)):
        self.residuals, self.sd, self.seed, self.budget = residuals, sd, seed, budget
        limits, no = np.repeat(np.array(bounds, float)[:, None], size, axis=1), np.zeros(size)
        self.space = Space([""] * size, [""] * size, no > 0, no + 1, no == 0, limits, given=no + 100, units=no)

    def slopes(self, position):
        return np.array([self.residuals(position + 1e-20j * axis).imag / 1e-20 for axis in np.eye(len(position))])

    def spend(self, trajectories):
        self.spent = self.spent._replace(
            ensembles=self.spent.ensembles + 1, trajectories=self.spent.trajectories + trajectories
        )
        return np.random.default_rng([self.seed, self.spent.ensembles])

    def values(self, positions, effort, near=()):
        random, sd = self.spend(len(positions) * effort.runs), self.sd / math.sqrt(effort.runs)
        self.failure, found = rfd.SimulationError("It is undefined."), []
        for position in positions:
            seen = random.normal(0, sd, len(self.residuals(position))) + self.residuals(position)
            loss, stderr = (seen @ seen - len(seen) * sd**2) / 2, sd * np.linalg.norm(seen)
            found.append(Value(position, loss, stderr, {"residuals": seen}) if np.isfinite(loss) else None)
        return found

    def quadratics(self, values, effort, earlier):
        self.spend(len(values) * effort.runs)
        self.failure, found = None, []
        for value in values:
            slopes = self.slopes(value.position)
            curvature = slopes @ slopes.T
            noise = curvature * self.sd**2 / effort.runs
            found.append(Quadratic(slopes @ value.details["residuals"], curvature, 0 * curvature, noise))
        return found

    def cost(self, effort):
        return effort.runs, effort.runs

    @property
    def left(self):
        return self.budget - self.spent.trajectories


def tilted_bowl(x):
    return np.array([[30, 29, 0], [29, 30, 0], [0, 1, 5], [1, 0, 0]]) @ (x - [1, -2, 0.5])


def rosenbrock(x):
    return 10 * np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def two_hollows(x, tilt=1):
    """The residuals vanish at (2, 1). There is another hollow near (-2, 1), which is as deep without the tilt."""
    return np.array([5 * (x[0] ** 2 - 4), 10 * (x[1] - 1), 2 * tilt * (x[0] - 2)])


PROBLEMS = {"bowl": (tilted_bowl, [1, -2, 0.5]), "valley": (rosenbrock, [1, 1]), "hollows": (two_hollows, [2, 1])}


def minimised(objective, state=None):
    optimiser, state = Optimiser(objective, objective.seed), state or State()
    while optimiser.can_go_on(state):
        state = optimiser.advanced(state)
    return state


def in_standard_errors(objective, position, minimum):
    """The distance along each principal axis of the curvature at the minimum."""
    slopes = objective.slopes(np.array(minimum, float))
    return np.linalg.cholesky(slopes @ slopes.T).T @ (position - minimum)


@pytest.mark.parametrize("name", PROBLEMS)
def test_without_noise_it_finds_the_minimum(name):
    residuals, minimum = PROBLEMS[name]
    state = minimised(objective := NoisySquares(residuals, len(minimum), sd=0))
    assert state.outcome == "precise"
    assert np.abs(in_standard_errors(objective, state.candidates[0].value.position, minimum)).max() < PRECISION / 4


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("sd", [1, 20])
def test_with_noise_it_is_as_precise_as_it_says(name, sd):
    (residuals, minimum), scores = PROBLEMS[name], []
    for seed in range(20):
        state = minimised(objective := NoisySquares(residuals, len(minimum), sd, seed))
        noise = sd / math.sqrt(state.effort.runs)
        assert state.outcome == "precise" and noise <= PRECISION
        scores += list(in_standard_errors(objective, state.candidates[0].value.position, minimum) / noise)
    assert_within(np.mean(np.square(scores)), 1, math.sqrt(2 / len(scores)))


def test_a_minimum_beyond_a_bound_is_sought_along_the_bound():
    state = minimised(NoisySquares(rosenbrock, 2, sd=0, bounds=(-2, 0.5)))
    np.testing.assert_allclose(state.candidates[0].value.position, [0.5, 0.25], atol=1e-3)


def test_an_equally_deep_hollow_becomes_a_rival():
    state = minimised(NoisySquares(lambda x: two_hollows(x, tilt=0), 2, sd=1))
    found = [each.value.position[0] for each in (*state.candidates, *state.rivals)]
    np.testing.assert_allclose([min(found), max(found)], [-2, 2], atol=0.1)


def from_position(objective, position):
    [value] = objective.values(np.array([position], float), Effort(16))
    return minimised(objective, State(Effort(16), (Candidate.at(value),), round_end=math.inf))


def bent_plateau(x):
    """The valley's floor is level down to x = -5, and a little beyond that it drops to 0."""
    return np.array([5 * (x[1] - x[0] ** 2 / 20), 2 / (1 + np.exp(-4 * (x[0] + 7)))])


@pytest.mark.parametrize("seed", range(5))
def test_a_level_valley_is_followed_round_its_bend(seed):
    state = from_position(NoisySquares(bent_plateau, 2, sd=3, seed=seed, bounds=(-10, 10)), [3, 0.45])
    residuals = bent_plateau(state.candidates[0].value.position)
    assert state.outcome == "precise" and residuals @ residuals / 2 < MOST_LEFT


def test_with_a_weak_direction_the_loss_itself_must_be_precise():
    """A large residual that no parameter changes leaves the gradient alone, but hides what a plateau may gain."""
    state = from_position(NoisySquares(lambda x: np.array([5 * x[1], 30 + 0 * x[0]]), 2, sd=1), [0, 0])
    assert state.gain_left <= MOST_LEFT and 30 / math.sqrt(state.effort.runs) < MOST_LEFT / 2


def test_it_keeps_out_of_where_the_objective_fails():
    def cut_off(x):
        return rosenbrock(x) + (np.nan if x[1].real < 0.2 else 0)

    state = minimised(NoisySquares(cut_off, 2, sd=1))
    np.testing.assert_allclose(state.candidates[0].value.position, [1, 1], atol=0.1)
    with pytest.raises(rfd.SimulationError, match="no start at which the model runs. It is undefined"):
        minimised(NoisySquares(lambda x: x * np.nan, 2, sd=1))


@pytest.mark.parametrize("budget", [300, 2000, 50_000])
def test_a_budget_is_used_and_kept_to_and_can_be_raised(budget):
    state = minimised(objective := NoisySquares(tilted_bowl, 3, sd=50, budget=budget))
    assert state.outcome == "exhausted" and 0.8 * budget < state.spent.trajectories <= budget
    objective.budget = math.inf
    assert minimised(objective, state).outcome == "precise"


def test_all_candidates_share_each_call():
    state = minimised(NoisySquares(rosenbrock, 2, sd=5))
    assert state.spent.ensembles < 60  # the starts alone are as many


def test_noise_alone_does_not_shrink_a_trust_region():
    """At the minimum, a classical ratio of gains would be negative half of the time."""
    objective, effort = NoisySquares(tilted_bowl, 3, sd=20), Effort(8)
    region, [start] = TrustRegion(objective, effort), objective.values(np.array([[1, -2, 0.5]]), effort)
    candidates = [Candidate.at(start)._replace(radius=0.05)]
    for _ in range(30):
        candidates = region.stepped([each._replace(is_settled=False) for each in region.with_quadratics(candidates)])
    assert candidates[0].radius >= 0.05


def test_a_step_that_is_evidently_worse_shrinks_it():
    assert next_radius(1, step_length=1, agreement=agreement(gained=-5, predicted=5, noise=1)) == 0.5
    assert next_radius(1, step_length=1, agreement=agreement(gained=-0.5, predicted=0.5, noise=1)) == 2
