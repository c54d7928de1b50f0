"""Finds the least loss of a noisy objective.

Many starts are screened. The best then descend by `trust_region.py`, in rounds. A round ends when noise hides every
candidate's gradient, and the next has a larger sample (Byrd, Chin, Nocedal and Wu, 2012). The rounds get equal shares
of the budget, and each keeps the better half of the candidates (successive halving: Jamieson and Talwalkar, 2016).

All that it does follows from the seed and from counts, so a search that resumes from its `State` ends the same.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.fitting.neighbours import (
    RIVAL,
    along_valleys,
    better_among,
    gain_unseen,
    lowest,
    weak_directions,
    whole_units_away,
)
from gpu_rfd.fitting.objective import FIRST_RUNS, Effort, Objective, Spent
from gpu_rfd.fitting.trust_region import CHANCE_BOUND, MOST_LEFT, Candidate, TrustRegion
from gpu_rfd.fitting.verdict import runs_factor_needed

GROWTH = 4  # of the sample from round to round, which halves the noise
_MOST_RUNS = 2**19
STARTS = 30  # for each parameter with bounds
_SCREENING_SHARE = 0.06  # of the budget
_USUAL_STEPS = 5  # that a start needs to reach a hollow. A candidate from an earlier round needs half as many
_MOST_STEPS = 12  # of a round, which is enough to cross bounds of six decades
_LOOKING_STEPS = 3  # that a look along the weak directions costs about as much as, with a step from where it leads
_FINALISTS = 2  # of the positions that such a look finds, which get the whole effort
_APART = 8  # the loss that sets two optima apart, which is four standard errors
FAILS_NEARBY = "The model fails right beside the best values. Give bounds within which it runs."


class State(NamedTuple):
    effort: Effort = Effort(0)  # of this round
    candidates: tuple[Candidate, ...] = ()  # the best first
    rivals: tuple[Candidate, ...] = ()  # that fitted as well as the best when they were given up
    steps: int = 0  # in this round
    round_end: float = 0  # the trajectories that may have been spent by then
    is_last_round: bool = False
    outcome: str = ""  # "precise", or "exhausted" if the budget ran out first
    spent: Spent = Spent()
    checks: int = 0  # how often it has seemed to be done
    gain_left: float = math.inf  # in units of log-likelihood, as the last runs showed it


class Optimiser:
    def __init__(self, objective: Objective, seed: int) -> None:
        self.objective, self.space, self.seed = objective, objective.space, seed

    def can_go_on(self, state: State) -> bool:
        """One that ran out of its budget can, or that must now have more runs, if a larger round is affordable."""
        self.objective.spent = state.spent
        if state.outcome == "exhausted" or (state.outcome and state.effort.runs < self.objective.fewest_runs):
            return self.objective.left >= GROWTH * self.step_cost(state.effort) and state.effort.runs < _MOST_RUNS
        return not state.outcome

    def advanced(self, state: State) -> State:
        """Do the next piece of work, which is at most one step of each candidate."""
        self.objective.spent = state.spent
        if not state.candidates:
            after = self._screened()
        elif state.outcome:  # and now there is more to spend, or more is asked for
            shortfall = self.objective.fewest_runs / state.effort.runs if state.outcome == "precise" else math.inf
            after = self._next_round(state._replace(outcome=""), state.candidates, shortfall)
        elif self._is_round_over(state):
            after = self._after_round(state)
        else:
            after = self._stepped(state)
        return after._replace(spent=self.objective.spent)

    def expected_work(self, state: State) -> int:
        """Guess how many trajectories the whole search will take, for its progress."""
        return state.spent.trajectories + _USUAL_STEPS * self.step_cost(Effort(max(100, GROWTH * state.effort.runs)))

    def step_cost(self, effort: Effort) -> int:
        return sum(self.objective.cost(effort))

    def _effort(self, runs: int) -> Effort:
        return Effort(runs, is_rough=runs <= self.objective.rough_runs)

    def _allowance(self, effort: Effort) -> float:
        """Share what is left equally among this round and those that it could still pay for."""
        one_round = _USUAL_STEPS / 2 * self.step_cost(effort)
        later_rounds = math.log(min(max(GROWTH, self.objective.left / one_round), _MOST_RUNS), GROWTH)
        return self.objective.left / (1 + later_rounds)

    def _screened(self) -> State:
        """Look at many starts with the least effort, and keep as many of the best as the first round can afford."""
        objective, bounded = self.objective, int(self.space.is_bounded.sum())
        effort = Effort(objective.first_runs // FIRST_RUNS, is_rough=True)
        count = max(1, int(min(STARTS * bounded, _SCREENING_SHARE * objective.left / objective.cost(effort)[0])))
        values = objective.values(self.space.starts(count, np.random.default_rng(self.seed)), effort)
        if not (starts := ranked(Candidate.at(value) for value in values if value)):
            raise self.objective.failed("The fit found no start at which the model runs.")
        first = self._effort(objective.first_runs)
        affordable = self._allowance(first) / (_USUAL_STEPS * self.step_cost(first))
        return State(effort, starts[: max(1, int(min(affordable, 4 + 2 * bounded, count / 4)))], steps=_MOST_STEPS)

    def _is_round_over(self, state: State) -> bool:
        movers = sum(not candidate.is_settled for candidate in state.candidates)
        is_spent = state.spent.trajectories + movers * self.step_cost(state.effort) > state.round_end
        return not movers or state.steps >= _MOST_STEPS or (state.steps > 0 and (is_spent or state.is_last_round))

    def _stepped(self, state: State) -> State:
        region = TrustRegion(self.objective, state.effort)
        candidates = region.with_quadratics(state.candidates)
        if self.objective.failure and not any(candidate.quadratic for candidate in candidates):
            raise self.objective.failed(FAILS_NEARBY)
        if not state.is_last_round:
            movers = region.stepped([candidate for candidate in candidates if not candidate.is_settled])
            candidates = [*(candidate for candidate in candidates if candidate.is_settled), *movers]
        return state._replace(candidates=ranked(candidates), steps=state.steps + 1)

    def _after_round(self, state: State) -> State:
        best, contenders, shortfall = state.candidates[0], self._contenders(state), self._shortfall(state)
        if best.is_settled and shortfall <= 1:
            return self._looked_around(state, contenders)
        if state.is_last_round or state.effort.runs >= _MOST_RUNS:
            return self._finished(state, contenders, "exhausted")
        return self._next_round(state, contenders, shortfall)

    def _looked_around(self, state: State, contenders: tuple[Candidate, ...]) -> State:
        """Finish, unless something better lies along a weak direction. Without the budget to look, that is unknown."""
        objective, best = self.objective, contenders[0]
        neighbours = whole_units_away(objective, best)
        if len(neighbours) or len(weak_directions(objective, best)):
            if objective.left < _LOOKING_STEPS * self.step_cost(state.effort):
                return self._finished(state, contenders, "exhausted")._replace(gain_left=math.inf)
            rivals = self._rivals(state, kept=())
            finalists = self._most_promising(best, rivals, neighbours, state.effort.runs)
            if better := better_among(objective, best.value, finalists, state.effort, least=0):
                again = Candidate.at(better)._replace(quadratic=best.quadratic)
                return state._replace(candidates=(again,), rivals=rivals, steps=0, round_end=math.inf)
        return self._finished(state, contenders, "precise")

    def _most_promising(self, best: Candidate, rivals: Iterable[Candidate], neighbours: Floats, runs: int) -> Floats:
        """Walk the valleys with few runs, and judge the best of what was passed with more, beside some neighbours."""
        walking, judging = Effort(_in_folds(runs / GROWTH**2), is_glance=True), Effort(_in_folds(runs / GROWTH))
        passed = along_valleys(self.objective, best, rivals, walking)[: GROWTH * _FINALISTS]
        values = lowest(self.objective, best.value, np.vstack([passed, neighbours]), judging)
        return np.array([value.position for value in values[:_FINALISTS]])

    def _shortfall(self, state: State) -> float:
        """Return how many times the runs it would take for the best candidate to be precise."""
        best, objective = state.candidates[0], self.objective
        if not best.quadratic or state.effort.is_rough:
            return math.inf
        dispersion = objective.dispersion(best.value)
        promised = best.promised if best.is_settled else 0
        hidden = max(CHANCE_BOUND * best.quadratic.gain_by_chance(dispersion), promised) / objective.unit(best.value)
        for_precision = runs_factor_needed(best.quadratic, dispersion) / objective.tolerance_factor(best.value)
        for_convergence = max(hidden / MOST_LEFT, (gain_unseen(objective, best) / MOST_LEFT) ** 2) / objective.weariness
        return max(for_precision, for_convergence, objective.fewest_runs / state.effort.runs)

    def _next_round(self, state: State, contenders: tuple[Candidate, ...], shortfall: float) -> State:
        """If one more round should do, it gets half as many runs again as seem needed, as that figure is noisy too."""
        growth = 1.5 * max(1, shortfall) if shortfall < 2 * GROWTH else GROWTH
        effort = self._effort(max(_in_folds(growth * state.effort.runs), self.objective.first_runs))
        candidate_cost = _USUAL_STEPS / 2 * self.step_cost(effort)
        count = round(min(self._allowance(effort) / candidate_cost, max(3, len(state.candidates) // 2)))
        if is_last := self.objective.left < 2 * candidate_cost:
            effort, count = self._last_effort(), 1
        elif state.effort.runs < self.objective.first_runs:  # the starts were chosen for this round
            count = len(contenders)
        kept, round_end = contenders[: max(1, count)], state.spent.trajectories + self._allowance(effort)
        if not (candidates := TrustRegion(self.objective, effort).resampled(_guided(kept, state.effort))):
            if self.objective.failure:
                raise self.objective.failed("The model fails at the best values. Give bounds within which it runs.")
            return self._finished(state, contenders, "exhausted")
        rivals = self._rivals(state, kept)
        return State(effort, ranked(candidates), rivals, round_end=round_end, is_last_round=is_last)

    def _last_effort(self) -> Effort:
        """Return the largest for which the budget pays one value, its quadratic, and the check of its step."""

        def cost(runs: int) -> int:
            return self.step_cost(Effort(runs)) + self.objective.cost(Effort(runs, is_check=True))[0]

        each_run = (cost(2 * _MOST_RUNS) - cost(_MOST_RUNS)) / _MOST_RUNS
        return Effort(_in_folds(min(_MOST_RUNS, _MOST_RUNS + (self.objective.left - cost(_MOST_RUNS)) / each_run)))

    def _finished(self, state: State, contenders: tuple[Candidate, ...], outcome: str) -> State:
        best, region = contenders[0], TrustRegion(self.objective, state.effort._replace(is_check=True))
        gain_left = max(region.gain_left(best), gain_unseen(self.objective, best))
        rivals = self._rivals(state, kept=())
        if best.quadratic and best.is_current:
            [best] = region.stepped([best])
        return state._replace(candidates=(best,), rivals=rivals, outcome=outcome, gain_left=gain_left)

    def _contenders(self, state: State) -> tuple[Candidate, ...]:
        """Return the best, and those apart from it and from each other that may yet catch up.

        A rough loss only ranks. It rules a candidate out only once that has settled in more than the first round.
        """
        best, *others = state.candidates
        dispersion, kept = self.objective.dispersion(best.value), [best]
        for candidate in others:
            is_judged = not state.effort.is_rough or (
                candidate.is_settled and state.effort.runs > self.objective.first_runs
            )
            is_beaten = is_judged and not _fits_as_well(candidate, best, dispersion, standard_errors=4)
            if not is_beaten and all(lie_apart(each, candidate, dispersion) for each in kept):
                kept.append(candidate)
        return tuple(kept)

    def _rivals(self, state: State, kept: tuple[Candidate, ...]) -> tuple[Candidate, ...]:
        """Add those that are given up although they fit as well as the best. Noise may have ranked them wrongly."""
        best, *others = state.candidates
        given_up = [each for each in others if not any(each is one for one in kept)]
        dispersion = self.objective.dispersion(best.value)
        new = () if state.effort.is_rough else (each for each in given_up if _fits_as_well(each, best, dispersion))
        return (*state.rivals, *new)


def least_budget(objective: Objective) -> int:
    """Count the trajectories of three steps with the least effort: one to start, and a last round with its check."""
    return 3 * sum(objective.cost(Effort(FIRST_RUNS)))


def ranked(candidates: Iterable[Candidate]) -> tuple[Candidate, ...]:
    return tuple(sorted(candidates, key=lambda candidate: candidate.value.loss))


def _guided(candidates: Iterable[Candidate], effort: Effort) -> list[Candidate]:
    """Note that the settled ones are about to take a step that this effort has found."""
    return [each._replace(guiding_runs=effort.runs) if each.is_settled else each for each in candidates]


def _in_folds(runs: float) -> int:
    """Round down to a sample size that 16 folds share equally, or else take the first."""
    return max(FIRST_RUNS, 16 * int(runs / 16))


def _fits_as_well(candidate: Candidate, best: Candidate, dispersion: float, standard_errors: float = 2) -> bool:
    noise = math.hypot(candidate.value.stderr, best.value.stderr)
    by_chance = candidate.quadratic.gain_by_chance(dispersion) if candidate.quadratic else 0
    return candidate.value.loss - best.value.loss <= RIVAL * dispersion + standard_errors * noise + 2 * by_chance


def lie_apart(first: Candidate, second: Candidate, dispersion: float, least: float = _APART) -> bool:
    """Say whether either lies outside the hollow of the other, as far as the data and the runs' noise blur that."""
    if not (first.quadratic and second.quadratic):
        return True
    way = second.value.position - first.value.position
    blur = first.quadratic.gain_by_chance(dispersion) + second.quadratic.gain_by_chance(dispersion)
    rise = max(way @ quadratic.information @ way / 2 for quadratic in (first.quadratic, second.quadratic))
    return bool(rise > least * dispersion + 4 * blur)
