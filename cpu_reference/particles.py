"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), which gives the likelihood of a single series.

Particles move on to the next observation, are weighed by how well they explain it, and are drawn anew by their weights.
The product of the mean weights estimates the likelihood without bias. Each particle carries the *score* of its path,
which is the slope of that path's log-probability by the parameters. Their mean is the slope of the log-likelihood.

Arrays begin with (case, island, particle). A *case* is one series under one set of parameter values. Its *islands* are
independent filters, whose differences show the noise. `xp` is NumPy or a library like it, and the particles stay in its
memory.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from cpu_reference.network import Flags, Floats, Indices

_MATCHING = 1 / 8  # of the particles, that should match an exact count
_MOST_COPIES = 256  # of each particle, that are moved to that end
MOST_AT_ONCE = 2**21  # particles


class Moved(NamedTuple):
    """Holds particles at an observation. Each array has a last axis of its own, but for the log-weights."""

    states: Any
    log_weights: Any
    scores: Any  # what the move and the observation add to them
    watched: Any  # any numbers of which the filtered mean is wanted


class Process(Protocol):
    """Moves the particles, and knows the observations."""

    @property
    def is_exact(self) -> Flags:
        """Say for each (observation, case) whether a count is measured without noise."""

    def moved(self, observation: int, cases: Indices, states: Any) -> Moved:
        """Move the particles of some cases on from the observation before, with new random numbers."""

    def essence(self, states: Any) -> Any:
        """Return a number for each particle, which is the same for those whose futures have the same law."""


class Filtered(NamedTuple):
    """Holds what a filter finds, on the host. A case ends at the first observation that no particle can explain."""

    log_likelihood: Floats  # (case, island)
    score: Floats  # (case, island, parameter)
    means: Floats  # (case, observation, watched)
    effective: Floats  # (case, observation): the particles that carried the weight. It is NaN after a case's end


class _Step(NamedTuple):
    """Holds some cases after an observation: their new particles, and on the host what that has shown."""

    states: Any
    scores: Any
    log_weight: Floats  # (case, island): that of the mean
    score: Floats
    means: Floats
    effective: Floats


class ParticleFilter:
    """`to_host` brings a small array to the host. `random` gives the few numbers that the resampling needs."""

    def __init__(
        self, process: Process, random: np.random.Generator, xp: Any = np, to_host: Callable[[Any], Any] = np.asarray
    ) -> None:
        self.process, self.random, self.xp, self.to_host = process, random, xp, to_host

    @np.errstate(all="ignore")
    def run(self, states: Any, parameters: int, watched: int) -> Filtered:
        """Filter all observations, from the first states of the particles, which are overwritten."""
        (observations, cases), islands = self.process.is_exact.shape, states.shape[1]
        scores, unknown = self.xp.zeros((*states.shape[:3], parameters)), np.full((cases, observations), np.nan)
        found = Filtered(
            np.zeros((cases, islands)), np.zeros((cases, islands, parameters)), np.dstack([unknown] * watched), unknown
        )
        for observation in range(observations):
            alive = np.flatnonzero((found.log_likelihood > -np.inf).any(axis=1))
            for some, step in list(self._steps(observation, alive, states, scores)):
                places = self.xp.asarray(some)
                states[places], scores[places] = step.states, step.scores
                found.log_likelihood[some] += step.log_weight
                found.score[some], found.means[some, observation] = step.score, step.means
                found.effective[some, observation] = step.effective
        return found

    def _steps(self, observation: int, cases: Indices, states: Any, scores: Any) -> Iterator[tuple[Indices, _Step]]:
        """Where a count is exact, the first try only shows how many copies of each particle it takes to match it.

        A number of copies that depended on their own matches would bias the likelihood.
        """
        if not cases.size:
            return
        first, size = self._step(observation, cases, states, scores, copies=1), math.prod(states.shape[1:3])
        is_done = ~self.process.is_exact[observation, cases] & (first.effective > 0)
        if is_done.all():
            yield cases, first
            return
        kept = np.flatnonzero(is_done)
        on_device = (array[self.xp.asarray(kept)] for array in first[:2])
        yield cases[kept], _Step(*on_device, *(array[kept] for array in first[2:]))
        most = np.clip(MOST_AT_ONCE // size, 1, _MOST_COPIES)
        copies = (2 ** np.ceil(np.log2(_MATCHING * size / first.effective))).clip(1, most).astype(int)
        for count in np.unique(copies[~is_done]).tolist():
            needy = cases[~is_done & (copies == count)]
            for some in np.array_split(needy, min(len(needy), math.ceil(len(needy) * count * size / MOST_AT_ONCE))):
                yield some, self._step(observation, some, states, scores, count)

    def _step(self, observation: int, cases: Indices, states: Any, scores: Any, copies: int) -> _Step:
        """Move, weigh, and draw as many particles as there were."""
        xp, particles = self.xp, states.shape[2]
        if len(cases) < len(states):
            states, scores = states[xp.asarray(cases)], scores[xp.asarray(cases)]
        if copies > 1:
            states, scores = xp.repeat(states, copies, axis=2), xp.repeat(scores, copies, axis=2)
        moved = self.process.moved(observation, cases, states)

        log_weights = xp.where(xp.isnan(moved.log_weights), -math.inf, moved.log_weights)
        greatest = log_weights.max(axis=2, keepdims=True)
        weights = xp.where(greatest > -math.inf, xp.exp(log_weights - greatest), 1.0)
        total = weights.sum(axis=2, keepdims=True)
        weights = weights / total
        scores = xp.where(weights[..., None] > 0, scores + moved.scores, 0.0)
        if scores.shape[3]:
            scores = shared_among_equals(xp, scores, weights, self.process.essence(moved.states))
        drawn = resampled(xp, weights, xp.asarray(self.random.random((*weights.shape[:2], 1))), particles)

        log_weight = self.to_host(greatest + xp.log(total / weights.shape[2]))[..., 0]
        lives, watched = log_weight > -np.inf, xp.where(weights[..., None] > 0, moved.watched, 0.0)
        score, means = (self.to_host(xp.matmul(weights[:, :, None], array)[:, :, 0]) for array in (scores, watched))
        means = np.where(lives[..., None], means, 0).sum(axis=1) / lives.sum(axis=1, keepdims=True)
        shares = np.nan_to_num(np.exp(log_weight - np.logaddexp.reduce(log_weight, axis=1, keepdims=True)))
        effective = np.nan_to_num(1 / (shares**2 * self.to_host((weights * weights).sum(axis=2))).sum(axis=1), posinf=0)
        states, scores = (_picked(xp, array, drawn) for array in (moved.states, scores))
        return _Step(states, scores, log_weight, score, means, effective)


def resampled(xp: Any, weights: Any, offsets: Any, count: int) -> Any:
    """Draw so many particles on each island, at even distances along their cumulative weights (Kitagawa, 1996).

    It returns their places among the particles of all islands.
    """
    islands, particles = _numbers(xp, weights.shape[:2])[..., None], weights.shape[2]
    cumulative = xp.cumsum(weights, axis=2)
    targets = islands + (offsets + xp.arange(count)) / count
    places = xp.searchsorted((islands + cumulative / cumulative[..., -1:]).reshape(-1), targets.reshape(-1), "right")
    return xp.minimum(places.reshape(targets.shape), (islands + 1) * particles - 1)


def shared_among_equals(xp: Any, scores: Any, weights: Any, essence: Any) -> Any:
    """Give the particles of an island that are in one state their mean score, which lowers the noise and adds no bias.

    Otherwise all scores would soon come from a few ancestors.
    """
    islands = _numbers(xp, weights.shape[:2])[..., None]
    _, state = xp.unique((essence + math.pi * islands).reshape(-1), return_inverse=True)
    weights, total = weights.reshape(-1), xp.bincount(state, weights.reshape(-1)) + 1e-300
    sums = (xp.bincount(state, weights * scores[..., p].reshape(-1)) for p in range(scores.shape[3]))
    return xp.stack([(each / total)[state] for each in sums], axis=1).reshape(scores.shape)


def _numbers(xp: Any, shape: tuple[int, ...]) -> Any:
    return xp.arange(math.prod(shape)).reshape(shape)


def _picked(xp: Any, array: Any, places: Any) -> Any:
    return xp.take(array.reshape(math.prod(array.shape[:3]), array.shape[3]), places, axis=0)
