"""The search: many starts are screened, and the best descend in rounds of ever more runs until one is precise.

All that it does follows from the seed and from counts, so a search that resumes from its `State` ends the same.
"""

import functools
import math
from typing import NamedTuple

from gpu_rfd.fitting.budget import FIRST_RUNS, GROWTH, MOST_RUNS, Budget, in_folds
from gpu_rfd.fitting.descent import Candidate, Descent, ranked
from gpu_rfd.fitting.likelihood import Likelihood
from gpu_rfd.fitting.objective import Objective
from gpu_rfd.fitting.sampler import Sampler, Spent
from gpu_rfd.fitting.screening import screened
from gpu_rfd.fitting.squares import CellSummaries, Means, RoughMeans
from gpu_rfd.fitting.verdict import runs_factor_needed

_ROUGH_RUNS = {"means": 16, "cells": 48}  # up to which a round takes the rough objective
_FEWEST_STEPS = 2.5  # that a round must be able to afford for each candidate
_MOST_STEPS = 10  # of a candidate in one round. The last one that is left may take three times as many
_MOST_SLACK = 10  # in the variance of the runs, where the model does not fit
_RIVAL = 3  # the loss by which another optimum may be worse, and still fit as well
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
        self.budget, self.least_runs = Budget(sampler, max_trajectories), least_runs
        self._latest: tuple[tuple[int, bool], Descent] | None = None

    def advanced(self, state: State) -> State:
        """After the next piece of work, which is at most one step of one candidate."""
        self.sampler.spent = state.spent
        self.sampler.watch.planned = self.budget.planned(state.runs)
        if state.outcome == "exhausted":  # and now there is more to spend
            after = self._next_round(state._replace(outcome="", is_last_round=False))
        elif not state.runs:
            after = self._round(State(candidates=screened(self.sampler, self._rough, self.budget)), FIRST_RUNS)
        elif state.waiting:
            candidates = (*state.candidates, self.descent(state).refreshed(state.waiting[0]))
            after = state._replace(candidates=ranked(candidates), waiting=state.waiting[1:])
        elif (index := self._next_to_step(state)) is not None:
            others = list(state.candidates)
            is_alone = len(others) == 1 and not self.is_rough(state)
            improved = self.descent(state).improved(others.pop(index), is_alone, state.is_last_round)
            after = state._replace(candidates=ranked([improved, *others]))
        else:
            after = self._next_round(state)
        return after._replace(spent=self.sampler.spent)

    def can_go_on(self, state: State) -> bool:
        """A search that ran out of trajectories can, if it now has enough for a larger round than its last."""
        self.sampler.spent = state.spent
        if state.outcome == "exhausted":
            return self.budget.left >= 3 * self.budget.cost(state.runs) and state.runs < MOST_RUNS
        return not state.outcome

    def is_rough(self, state: State) -> bool:
        return state.runs <= _ROUGH_RUNS["cells" if self.data.is_of_cells else "means"] and not state.is_last_round

    def descent(self, state: State) -> Descent:
        key = (state.runs, state.is_last_round)
        if not self._latest or self._latest[0] != key:
            effort = self.budget.effort(state.runs, self.is_rough(state))
            self._latest = key, Descent(self.sampler, self._objective(state), effort, self.budget.most)
        return self._latest[1]

    @functools.cached_property
    def _rough(self) -> Objective:
        return CellSummaries(self.data) if self.data.is_of_cells else RoughMeans(self.data)

    def _objective(self, state: State) -> Objective:
        if self.is_rough(state):
            return self._rough
        if self.data.is_of_cells:
            return Likelihood(self.data, self.budget.effort(state.runs).single)
        return Means(self.data)

    def _round(self, state: State, runs: int) -> State:
        """A new one, for the state's candidates."""
        allowance = self.budget.spent + self.budget.allowance(runs)
        return state._replace(runs=runs, candidates=(), waiting=state.candidates, allowance=allowance)

    def _next_to_step(self, state: State) -> int | None:
        """Each gets one step. They then take turns, while the round's allowance lasts."""
        most_steps = _MOST_STEPS * (3 if len(state.candidates) == 1 else 1)
        if state.is_last_round or self.budget.spent >= state.allowance:
            most_steps = 1
        quiet = 2 if self.is_rough(state) or len(state.candidates) > 1 else 1
        turns = [(c.steps, k) for k, c in enumerate(state.candidates) if c.steps < most_steps and c.quiet_steps < quiet]
        return min(turns)[1] if turns else None

    def _next_round(self, state: State) -> State:
        """Or the end. Candidates that go no further, but fit as well as the best, are kept as rivals."""
        descent, best, budget = self.descent(state), state.candidates[0], self.budget
        dispersion = descent.dispersion(best.fitness)
        contenders, shortfall = self._contenders(state, dispersion), self._shortfall(state)

        def keeping(count: int) -> State:
            given_up = () if self.is_rough(state) else contenders[count:]
            rivals = tuple(candidate for candidate in given_up if _fits_as_well(candidate, best, dispersion))
            return state._replace(candidates=contenders[:count], rivals=state.rivals + rivals)

        if best.is_settled and shortfall <= 1:
            return keeping(1)._replace(outcome="precise")
        if state.is_last_round or budget.is_exhausted or state.runs >= MOST_RUNS:
            return keeping(1)._replace(outcome="exhausted")

        runs = 2 * FIRST_RUNS if state.runs == FIRST_RUNS else GROWTH * state.runs
        if shortfall < 2 * GROWTH:  # one more round should do
            runs = in_folds(1.5 * state.runs * max(1, shortfall))
        if budget.free < _FEWEST_STEPS * budget.cost(runs):
            return self._round(keeping(1), budget.last_runs)._replace(is_last_round=True)
        affordable = round(budget.allowance(runs) / (_FEWEST_STEPS * budget.cost(runs, self.is_rough(State(runs)))))
        return self._round(keeping(max(1, min(affordable, max(3, len(state.candidates) // 2)))), runs)

    def _shortfall(self, state: State) -> float:
        """How many times the runs it would take for the best to be precise."""
        descent, best = self.descent(state), state.candidates[0]
        if not best.quadratic or self.is_rough(state) or descent.effort.checking < self.least_runs:
            return math.inf
        yardstick, slack = descent.yardstick(best.fitness), self.budget.impatience
        if self.data.knows_its_noise:  # a model that does not fit is worth less precision
            slack = max(slack, min(yardstick, _MOST_SLACK))
        return runs_factor_needed(best.quadratic, yardstick) / slack

    def _contenders(self, state: State, dispersion: float) -> tuple[Candidate, ...]:
        """The best, and those apart from it and from each other that may yet catch up."""
        best, *others = state.candidates
        kept = [best]
        for candidate in others:
            is_behind = not _fits_as_well(candidate, best, dispersion, errors=4)
            is_beaten = is_behind and (not self.is_rough(state) or (candidate.is_settled and state.runs > FIRST_RUNS))
            if not is_beaten and all(lie_apart(each, candidate, dispersion) for each in kept):
                kept.append(candidate)
        return tuple(kept)


def _fits_as_well(candidate: Candidate, best: Candidate, dispersion: float, errors: float = 2) -> bool:
    noise = math.hypot(candidate.fitness.stderr, best.fitness.stderr)
    by_chance = candidate.quadratic.gain_by_chance(dispersion) if candidate.quadratic else 0
    return candidate.fitness.loss - best.fitness.loss <= _RIVAL * dispersion + errors * noise + 2 * by_chance


def lie_apart(first: Candidate, second: Candidate, dispersion: float) -> bool:
    """Whether the second lies outside the hollow of the first, as far as the data and the runs' noise blur that."""
    if not (first.quadratic and second.quadratic):
        return True
    way = second.position - first.position
    blur = first.quadratic.gain_by_chance(dispersion) + second.quadratic.gain_by_chance(dispersion)
    return bool(way @ first.quadratic.information @ way / 2 > _APART * dispersion + 4 * blur)
