"""Finds the least loss of an exact objective.

Many starts are screened, and the best descend by `trust_region.py`: first on a rough loss, then on the true one. After
each step the worse half is dropped, and so is any that cannot catch up. The winner gets the true curvature, which
shows whether it is done, and looks along its weak directions for anything better.
"""

import numpy as np

from gpu_rfd.errors import TooManyStatesError
from gpu_rfd.fitting.neighbours import RIVAL, better_among, far_around
from gpu_rfd.fitting.objective import Effort, Objective
from gpu_rfd.fitting.optimiser import FAILS_NEARBY, STARTS, State, lie_apart, ranked
from gpu_rfd.fitting.solved import DESCENDING, POLISHING, SCORING, SCREENING
from gpu_rfd.fitting.trust_region import Candidate, TrustRegion

_MOST_STEPS = 5  # of a round, for each parameter and for two more
_MOST_POLISHINGS = 6
_ROUGH_GAIN, _SMALL_GAIN, _NO_GAIN = 0.3, 0.01, 1e-3  # not worth a step: roughly, among candidates, and in the end
_SLOW = 1  # the gain of a step, below which the curvature is learnt from the gradients
_TIMID = 1.7  # times its promise, above which the same is done. A step that is far too short gains twice that
_HOPE = 10  # times the gain that its next step promises, by which a candidate may trail and yet catch up
_FEWEST = 3  # candidates, that are kept however they rank
_SAME = 0.5  # the loss that parts two candidates in one hollow, at most, and their distance
_USUAL_SOLUTIONS = 20  # for each parameter


class Descent:
    def __init__(self, objective: Objective, seed: int) -> None:
        self.objective, self.space, self.seed = objective, objective.space, seed

    def can_go_on(self, state: State) -> bool:
        self.objective.spent = state.spent
        return not state.outcome

    def expected_work(self, state: State) -> int:
        """Guess how many solutions the whole search will take, for its progress."""
        return max(_USUAL_SOLUTIONS * self.space.size, int(1.3 * state.spent.ensembles))

    def advanced(self, state: State) -> State:
        """Do the next piece of work, which is at most one step of each candidate."""
        self.objective.spent = state.spent
        if not state.candidates:
            after = self._screened()
        elif state.effort == SCREENING:
            after = self._begun(state._replace(effort=DESCENDING))
        elif state.steps < _MOST_STEPS * (self.space.size + 2) and not all(c.is_settled for c in state.candidates):
            after = self._stepped(state)
        elif state.effort == DESCENDING:
            after = self._begun(state._replace(effort=SCORING))
        else:
            after = self._polished(state)
        return after._replace(spent=self.objective.spent)

    def _region(self, state: State, effort: Effort | None = None) -> TrustRegion:
        least_gain = _ROUGH_GAIN if state.effort.is_rough else _NO_GAIN if state.checks else _SMALL_GAIN
        return TrustRegion(self.objective, effort or state.effort, least_gain)

    def _screened(self) -> State:
        bounded = int(self.space.is_bounded.sum())
        starts = self.space.starts(max(1, STARTS * bounded), np.random.default_rng(self.seed))
        values = self.objective.values(starts, SCREENING)
        if not (candidates := ranked(Candidate.at(value) for value in values if value)):
            raise self.objective.failed("The fit found no start at which the model can be solved.")
        return State(SCREENING, candidates[: 2 + 2 * bounded])

    def _begun(self, state: State) -> State:
        region = self._region(state)
        again = region.resampled([each._replace(is_settled=False) for each in state.candidates])
        has_best = again and (again[0].value.position == state.candidates[0].value.position).all()
        if not again or (isinstance(self.objective.failure, TooManyStatesError) and not has_best):
            raise self.objective.failed("The model cannot be solved at the best values.")
        if not (candidates := [each for each in region.with_quadratics(again) if each.quadratic]):
            raise self.objective.failed(FAILS_NEARBY)
        return state._replace(candidates=self._contenders(ranked(candidates), state._replace(steps=0)), steps=0)

    def _stepped(self, state: State) -> State:
        region, movers = self._region(state), [each for each in state.candidates if not each.is_settled]
        candidates = [each for each in state.candidates if each.is_settled]
        for before, after in zip(movers, region.with_quadratics(region.stepped(movers), judges=False), strict=True):
            gain = before.value.loss - after.value.loss
            is_slow = gain < _SLOW * self.objective.unit(after.value) or gain > _TIMID * before.promised
            if before.quadratic and after.quadratic and after.value is not before.value and is_slow:
                learnt = before.quadratic.moved(after.value.position - before.value.position, after.quadratic.gradient)
                candidates.append(region.judged_by_promise(after._replace(quadratic=learnt)))
            else:
                candidates.append(region.judged_by_promise(after) if after.quadratic else after)
        state = state._replace(steps=state.steps + 1)
        return state._replace(candidates=self._contenders(ranked(candidates), state))

    def _contenders(self, candidates: tuple[Candidate, ...], state: State) -> tuple[Candidate, ...]:
        best, *others = candidates
        kept, unit = [best], self.objective.unit(best.value)
        for candidate in others:
            is_behind = candidate.value.loss - _HOPE * candidate.promised > best.value.loss + RIVAL * unit
            is_beaten = is_behind and state.steps > 1 and not (state.effort.is_rough and len(kept) < _FEWEST)
            if not is_beaten and not any(_coincide(candidate, each, unit) for each in kept):
                kept.append(candidate)
        return tuple(kept[: max(_FEWEST, len(kept) // 2)] if state.steps else kept)

    def _polished(self, state: State) -> State:
        """Give the best candidate its true curvature, and finish the search.

        It goes on instead if that promises more, or if something better lies along a weak direction.
        """
        best, *others = state.candidates
        rivals = (
            each for each in others if each.value.loss < best.value.loss + RIVAL * self.objective.unit(best.value)
        )
        state = state._replace(rivals=(*state.rivals, *rivals), checks=state.checks + 1, steps=0)
        region = self._region(state, POLISHING)
        [best] = region.with_quadratics([Candidate.at(best.value)._replace(quadratic=best.quadratic)])
        gain_left, has_time = region.gain_left(best), state.checks < _MOST_POLISHINGS
        if has_time and not best.is_settled and gain_left > 3 * _NO_GAIN:
            return state._replace(candidates=(best,))
        check = SCORING._replace(is_check=True)
        least = _SMALL_GAIN + 2 * best.value.stderr / self.objective.unit(best.value)  # two solutions have that error
        if better := better_among(self.objective, best.value, far_around(self.objective, best), check, least):
            if has_time:
                return self._begun(state._replace(candidates=(Candidate.at(better),)))
            gain_left = max(gain_left, (best.value.loss - better.loss) / self.objective.unit(better))
        if best.quadratic:
            [best] = self._region(state, check).stepped([best])
        return state._replace(candidates=(best,), outcome="precise", gain_left=gain_left)


def _coincide(first: Candidate, second: Candidate, unit: float) -> bool:
    is_near = np.linalg.norm(first.value.position - second.value.position) < _SAME
    return bool(is_near and not lie_apart(first, second, unit, _SAME))
