"""The search: many starts are screened, and the best descend in rounds of ever more runs until one is precise.

All that it does follows from the seed and from counts, so a search that resumes from its `State` ends the same.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpu_rfd.controls.outlook import OUTLOOK_RUNS
from gpu_rfd.controls.work import SURVEY_RUNS
from gpu_rfd.errors import FAILURES, RequestError, TrialLimitError
from gpu_rfd.fitting.descent import FEW_TRIALS, Candidate, Descent, Effort
from gpu_rfd.fitting.likelihood import Likelihood
from gpu_rfd.fitting.objective import Objective
from gpu_rfd.fitting.sampler import Sampler, Spent, Terms
from gpu_rfd.fitting.squares import CellSummaries, Means, RoughMeans
from gpu_rfd.fitting.verdict import runs_factor_needed

_FIRST_RUNS, _GROWTH = 8, 3  # coupled runs of the first round, and by how much each round has more
_ROUGH_RUNS = {"means": 16, "cells": 48}  # up to which a round takes the rough objective
_STARTS, _SCREENING_RUNS = 30, 4  # for each parameter with bounds, and at each start
_SCREENING_SHARE, _LAST_SHARE = 0.06, 0.25  # of the trajectories, for the starts and for the last round
_USUAL_STEPS, _MOST_STEPS = 5, 10  # of a candidate in one round. The last one that is left may take three times as many
_MOST_SLACK = 10  # in the variance of the runs, where the model does not fit
_LITTLE_WORK, _MOST_WORK = 1e10, 8e11  # without max_trajectories, in the units of `planning/work.py`
_MOST_RUNS = 2**19  # coupled ones of a round
RIVAL = 3  # the loss by which another optimum may be worse, and still fit as well
_APART = 8  # and by which the quadratic must rise on the way there


class State(NamedTuple):
    runs: int = 0  # the coupled ones of a step in this round, or 0 before the first
    candidates: tuple[Candidate, ...] = ()  # the best first
    waiting: tuple[Candidate, ...] = ()  # that have yet to be sampled in this round
    rivals: tuple[Candidate, ...] = ()  # that fitted as well as the best when they were given up
    allowance: float = 0  # the trajectories that may have been spent by the end of this round
    is_last_round: bool = False
    outcome: str = ""  # "precise", or "exhausted" if the trajectories or the work ran out first
    spent: Spent = Spent()


class Search:
    def __init__(self, sampler: Sampler, max_trajectories: int | None, least_runs: int) -> None:
        self.sampler, self.space, self.data = sampler, sampler.space, sampler.data
        self.most, self.least_runs = max_trajectories or math.inf, least_runs
        self._latest: tuple[tuple[int, bool], Descent] | None = None
        if self.most < (least := 4 * self._cost(_FIRST_RUNS) + self._for_controls):
            raise RequestError(
                f"max_trajectories={self.most:,} is too few for these parameters. Allow {least:,} or more."
            )

    def advanced(self, state: State) -> State:
        """After the next piece of work, which is at most one step of one candidate."""
        self.sampler.spent = state.spent
        self.sampler.watch.planned = int(self.most if self.most < math.inf else self._planned(state))
        if state.outcome == "exhausted":  # and now there is more to spend
            after = self._next_round(state._replace(outcome="", is_last_round=False))
        elif not state.runs:
            after = self._screened()
        elif state.waiting:
            candidates = (*state.candidates, self.descent(state).refreshed(state.waiting[0]))
            after = state._replace(candidates=_ranked(candidates), waiting=state.waiting[1:])
        elif (index := self._next_to_step(state)) is not None:
            others = list(state.candidates)
            is_alone = len(others) == 1 and not self.is_rough(state)
            improved = self.descent(state).improved(others.pop(index), is_alone, state.is_last_round)
            after = state._replace(candidates=_ranked([improved, *others]))
        else:
            after = self._next_round(state)
        return after._replace(spent=self.sampler.spent)

    def can_go_on(self, state: State) -> bool:
        """A search that ran out of trajectories can, if it now has enough for a larger round than its last."""
        self.sampler.spent = state.spent
        if state.outcome == "exhausted":
            return self._left() >= 3 * self._cost(state.runs) and state.runs < _MOST_RUNS
        return not state.outcome

    def is_rough(self, state: State) -> bool:
        return state.runs <= _ROUGH_RUNS["cells" if self.data.is_of_cells else "means"] and not state.is_last_round

    def descent(self, state: State) -> Descent:
        key = (state.runs, state.is_last_round)
        if not self._latest or self._latest[0] != key:
            effort = self._effort(state.runs, self.is_rough(state))
            self._latest = key, Descent(self.sampler, self._objective(state), effort, self.most)
        return self._latest[1]

    @functools.cached_property
    def _rough(self) -> Objective:
        return CellSummaries(self.data) if self.data.is_of_cells else RoughMeans(self.data)

    def _objective(self, state: State) -> Objective:
        if self.is_rough(state):
            return self._rough
        return Likelihood(self.data, self._effort(state.runs).single) if self.data.is_of_cells else Means(self.data)

    def _effort(self, runs: int, is_rough: bool = False) -> Effort:
        """In the end the residuals get as many trajectories as the slopes, and the last check only a few."""
        single = runs * (4 if is_rough else max(6, self.sampler.coupled_variants))
        return Effort(runs, single, _in_folds(single / 4), self.sampler.may_control and not is_rough)

    def _cost(self, runs: int, is_rough: bool = False) -> int:
        """The trajectories of one step."""
        return (runs * self.sampler.coupled_variants + self._effort(runs, is_rough).single) * self.data.shape[0]

    @property
    def _for_controls(self) -> int:
        """The trajectories that control variates may add to a round of one step."""
        surveys = SURVEY_RUNS * (self.sampler.coupled_variants + 2)
        return self.sampler.may_control * (OUTLOOK_RUNS + surveys) * self.data.shape[0]

    def _left(self) -> float:
        """The trajectories that can still be afforded."""
        spent = self.sampler.spent
        if self.most < math.inf or not spent.work:
            return self.most - spent.trajectories
        return (_MOST_WORK - spent.work) / spent.work * spent.trajectories

    def _reserve(self) -> float:
        """For the last round."""
        return _LAST_SHARE * (self._left() + self.sampler.spent.trajectories)

    def _allowance(self, runs: int) -> float:
        """The trajectories for a round: an equal share among those that can follow before the last."""
        free = self._left() - self._reserve() if self._left() < math.inf else math.inf
        further = math.log(max(1, min(free / (4 * self._cost(runs)), _MOST_RUNS)), _GROWTH)
        return free / (1 + further)

    def _planned(self, state: State) -> float:
        """A guess, for the progress."""
        return state.spent.trajectories + _USUAL_STEPS * self._cost(max(100, _GROWTH * state.runs))

    def _screened(self) -> State:
        """The best of many starts. One whose runs are long is left out, unless that would leave too few."""
        conditions, bounded = self.data.shape[0], int(self.space.is_bounded.sum())
        count = int(max(1, min(_STARTS * bounded, _SCREENING_SHARE * self.most / (_SCREENING_RUNS * conditions))))
        starts = list(self.space.starts(count, np.random.default_rng(self.sampler.seed)))
        affordable = self._allowance(_FIRST_RUNS) / (_USUAL_STEPS * self._cost(_FIRST_RUNS, is_rough=True))
        wanted = int(max(1, min(affordable, 4 + 2 * bounded, len(starts) / 4)))
        found: list[Candidate] = []
        failure: Exception | None = None
        limit, enough = float(FEW_TRIALS) if len(starts) > 1 else math.inf, len(starts) / 3
        while starts and len(found) < enough and (not found or self.sampler.spent.trajectories < self.most / 5):
            too_long = []
            for start in starts[: int(min(len(starts), self._left() / 2 / (_SCREENING_RUNS * conditions)))]:
                try:
                    sample = self.sampler.sample(self._rough, start, _SCREENING_RUNS, Terms(limit))
                    found.append(Candidate.at(start, sample, self._rough.fitness(sample.folds)))
                except FAILURES as error:
                    failure = failure or error
                    too_long += [start] if isinstance(error, TrialLimitError) else []
            starts, limit = too_long, 10 * limit
        if not found:
            assert failure is not None
            raise type(failure)(f"The fit found no start at which the model runs. {failure}") from None
        return self._round(State(), _FIRST_RUNS, _ranked(found)[:wanted])

    def _round(self, state: State, runs: int, candidates: tuple[Candidate, ...], is_last: bool = False) -> State:
        allowance = self.sampler.spent.trajectories + self._allowance(runs)
        return state._replace(runs=runs, candidates=(), waiting=candidates, allowance=allowance, is_last_round=is_last)

    def _next_to_step(self, state: State) -> int | None:
        """Each gets one step. They then take turns, while the round's allowance lasts."""
        most_steps = _MOST_STEPS * (3 if len(state.candidates) == 1 else 1)
        if state.is_last_round or self.sampler.spent.trajectories >= state.allowance:
            most_steps = 1
        quiet = 2 if self.is_rough(state) or len(state.candidates) > 1 else 1
        turns = [(c.steps, k) for k, c in enumerate(state.candidates) if c.steps < most_steps and c.quiet_steps < quiet]
        return min(turns)[1] if turns else None

    def _next_round(self, state: State) -> State:
        descent, best = self.descent(state), state.candidates[0]
        dispersion, left = descent.dispersion(best.fitness), self._left()
        contenders = self._contenders(state, dispersion)
        rivals = () if self.is_rough(state) else tuple(c for c in contenders[1:] if _fits_as_well(c, best, dispersion))
        has_runs = not self.is_rough(state) and descent.effort.checking >= self.least_runs
        shortfall = self._shortfall(best, descent.yardstick(best.fitness))
        if has_runs and best.is_settled and shortfall <= 1:
            return state._replace(candidates=(best,), rivals=state.rivals + rivals, outcome="precise")
        if state.is_last_round or left < 2 * self._cost(_FIRST_RUNS) + self._for_controls or state.runs >= _MOST_RUNS:
            return state._replace(candidates=(best,), rivals=state.rivals + rivals, outcome="exhausted")

        runs = 2 * state.runs if state.runs == _FIRST_RUNS else _GROWTH * state.runs
        if has_runs and shortfall < 2 * _GROWTH:  # one more round should do
            runs = _in_folds(state.runs * max(1.5, 1.5 * shortfall))
        if left - self._reserve() < 2.5 * self._cost(runs):
            each_run = self._cost(1) + self._effort(1).single / 4 * self.data.shape[0]
            runs = _in_folds((0.98 * left - self._for_controls) / each_run)
            return self._round(state._replace(rivals=state.rivals + rivals), runs, (best,), is_last=True)
        affordable = round(self._allowance(runs) / (2.5 * self._cost(runs, self.is_rough(State(runs)))))
        kept = contenders[: max(1, min(affordable, max(3, len(state.candidates) // 2)))]
        given_up = tuple(rival for rival in rivals if not any(rival is each for each in kept))
        return self._round(state._replace(rivals=state.rivals + given_up), runs, kept)

    def _shortfall(self, best: Candidate, dispersion: float) -> float:
        """How many times the runs it would take to be precise. Without a budget, a long search settles for less."""
        if not best.quadratic:
            return math.inf
        impatience = 1 if self.most < math.inf else max(1, self.sampler.spent.work / _LITTLE_WORK)
        if self.data.knows_its_noise:  # a model that does not fit is worth less precision
            impatience = max(impatience, min(dispersion, _MOST_SLACK))
        return runs_factor_needed(best.quadratic, dispersion) / impatience

    def _contenders(self, state: State, dispersion: float) -> tuple[Candidate, ...]:
        """The best, and those apart from it and from each other that may yet catch up."""
        best, *others = state.candidates
        kept = [best]
        for candidate in others:
            is_behind = not _fits_as_well(candidate, best, dispersion, errors=4)
            is_beaten = is_behind and (not self.is_rough(state) or (candidate.is_settled and state.runs > _FIRST_RUNS))
            if not is_beaten and all(lie_apart(each, candidate, dispersion) for each in kept):
                kept.append(candidate)
        return tuple(kept)


def _in_folds(runs: float) -> int:
    return 16 * int(runs / 16) or 8


def _ranked(candidates: list[Candidate] | tuple[Candidate, ...]) -> tuple[Candidate, ...]:
    return tuple(sorted(candidates, key=lambda candidate: candidate.fitness.loss))


def _fits_as_well(candidate: Candidate, best: Candidate, dispersion: float, errors: float = 2) -> bool:
    noise = math.hypot(candidate.fitness.stderr, best.fitness.stderr)
    by_chance = candidate.quadratic.gain_by_chance(dispersion) if candidate.quadratic else 0
    return candidate.fitness.loss - best.fitness.loss <= RIVAL * dispersion + errors * noise + 2 * by_chance


def lie_apart(first: Candidate, second: Candidate, dispersion: float) -> bool:
    """Whether the second lies outside the hollow of the first, as far as the data and the runs' noise blur that."""
    if not (first.quadratic and second.quadratic):
        return True
    way = second.position - first.position
    blur = first.quadratic.gain_by_chance(dispersion) + second.quadratic.gain_by_chance(dispersion)
    return bool(way @ first.quadratic.information @ way / 2 > _APART * dispersion + 4 * blur)
