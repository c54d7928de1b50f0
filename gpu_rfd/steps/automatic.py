"""Automatic steps: for each parameter the largest whose bias is small beside the noise of the runs asked for."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.ensemble.checkpoint import Notes
from gpu_rfd.lowering.lower import lower
from gpu_rfd.planning import costs
from gpu_rfd.planning.design import Design, Step, derivative
from gpu_rfd.steps.attempts import Attempts, efficiency
from gpu_rfd.steps.ladder import Descent, Ladder, Sample, Trust
from gpu_rfd.steps.leeway import Leeway
from gpu_rfd.steps.pilot import Pilot
from gpu_rfd.steps.question import Question
from gpu_rfd.steps.whole_units import Amounts, whole_units

_HEIGHT = 4  # rungs of a ladder
_MOST_LADDERS = {"double": 5, "single": 2}  # the last reaches 6e-8 or 1e-3 of the first one's top
# On a large network, variants that drift apart cost more time than their wider step saves. So a parameter
# first gets a short, low ladder, and a higher one only if that moved few runs.
_LOW_HEIGHT, _LOW_TOP = 3, 0.2
_FEW_MOVED = {False: 0.8, True: 0.3}  # the share of runs, on a small network and on a large one


class Choice(NamedTuple):
    steps: list[Step]
    trust: Trust  # over (time, observable, derivative)
    runs: int  # that the steps were chosen for
    is_provisional: bool = False  # they are to be chosen again, for more runs
    anchors: Sequence[int] = ()  # in a sweep, the points whose steps follow each other here; `trust` has that axis too

    def as_notes(self) -> Notes:
        return Notes([self.steps, self.runs, self.is_provisional, self.anchors], self.trust._asdict())

    @classmethod
    def from_notes(cls, notes: Notes) -> "Choice":
        steps, *others = notes.facts
        return cls([Step(*step) for step in steps], Trust(**notes.arrays), *others)


def derivatives(count: int, order: int) -> list[tuple[int, ...]]:
    """The parameters of each: for a Hessian, its upper triangle row by row."""
    return list(itertools.combinations_with_replacement(range(count), order))


def _rounded(step: Step, size: float) -> Step:
    """Down to two digits or whole units, which also keeps the last bits of a sum from changing it."""
    grain = step.unit or 10.0 ** (math.floor(math.log10(size)) - 1)
    return step._replace(size=float(f"{grain * max(1, math.floor(size / grain + 1e-6)):.12g}"))


class Chooser:
    """For the derivatives of one order. It remembers which ways to move a parameter have failed."""

    def __init__(self, question: Question, asked: list[Step], amounts: Amounts, order: int, variance: bool) -> None:
        self.question, self.asked, self.amounts, self.order, self.variance = question, asked, amounts, order, variance
        self._attempts: dict[int, Attempts] | None = None
        self._obstacles = {i: "it is infinite" for i, step in enumerate(asked) if math.isinf(step.nominal)}

    def choose(self, runs: int) -> Choice:
        pilot = Pilot(self.question, runs, self.variance)
        descents = {(i,) * self.order: descent for i, descent in self._single_descents(pilot).items()}
        steps = [self._step(i, descents.get((i,) * self.order)) for i in range(len(self.asked))]
        if self.order == 2:
            descents |= self._mixed_descents(pilot, steps)
        trusts = [
            descents[entry].trust(self._size_on(descents[entry], [steps[i] for i in entry]))
            if entry in descents
            else Trust.unknown(self.question.shape)
            for entry in derivatives(len(steps), self.order)
        ]
        stacked = (
            np.stack([part[:, : self.question.shape[1]] for part in parts], axis=2)
            for parts in zip(*trusts, strict=True)
        )
        return Choice(steps, Trust._make(stacked), runs)

    def retreat(self, choice: Choice, runs: int, failure: Exception) -> None:
        """The main ensemble failed where the pilot had not. Give up the steps that are to blame, or else raise."""
        pilot = Pilot(self.question, runs, False)
        pilot.require_nominal(runs)
        attempts = self._scouted(pilot)

        def culprits(suspects: list[int]) -> list[int]:
            halves = [suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]] if len(suspects) > 1 else []
            failing = [half for half in halves if not pilot.survives(design(half), runs)]
            return [i for half in failing for i in culprits(half)] or suspects

        def design(chosen: list[int]) -> Design:
            steps = [choice.steps[i] for i in chosen]
            return Design([derivative(*(steps[i] for i in entry)) for entry in derivatives(len(steps), self.order)])

        if not (suspects := [i for i, ways in attempts.items() if ways.tops]):
            raise failure
        for i in culprits(suspects):
            failed, tops = choice.steps[i], attempts[i].tops
            attempts[i].tops = [
                top for top in tops if top.difference != failed.difference or top.size < 2 * failed.size
            ]
            if failed.difference == tops[0].difference and attempts[i].tops[:1] == tops[:1]:
                del attempts[i].tops[0]
            self._obstacles[i] = _obstacle(failure)

    def _scouted(self, pilot: Pilot) -> dict[int, Attempts]:
        visits, model = pilot.scout(), self.question.model
        pilot.enlarge_if_cheap(visits, len(self.asked))
        if self._attempts is None:
            leeway = Leeway(model, self.question.labels, visits)
            free = {i: step for i, step in enumerate(self.asked) if not step.size and i not in self._obstacles}
            units = whole_units(model, self.amounts, {step.name: step.nominal for step in free.values()})
            self._attempts = {
                i: Attempts(step, leeway, its_units, self.order)
                for (i, step), its_units in zip(free.items(), units, strict=True)
            }
        return self._attempts

    def _single_descents(self, pilot: Pilot) -> dict[int, Descent]:
        """Of each parameter that can be moved, by itself."""
        attempts, is_large = self._scouted(pilot), costs.is_large(lower(self.question.model))
        descents: dict[int, Descent] = {}
        while tops := {i: ways.tops[0] for i, ways in attempts.items() if ways.tops and i not in descents}:
            tops = {i: top._replace(size=_LOW_TOP * top.size) for i, top in tops.items()} if is_large else tops
            for i, outcome in self._try(pilot, tops, _LOW_HEIGHT if is_large else _HEIGHT).items():
                if isinstance(outcome, Descent):
                    descents[i] = outcome
                else:
                    attempts[i].tops, self._obstacles[i] = attempts[i].tops[1:], _obstacle(outcome)
        weak = [
            i for i, descent in descents.items() if descent.is_weak(_FEW_MOVED[is_large]) and i not in self._obstacles
        ]
        tops = {i: top for i in weak if (top := attempts[i].bolder() or (attempts[i].tops[0] if is_large else None))}
        for i, outcome in self._try(pilot, tops, _HEIGHT).items():
            # A step beyond the parameter's usual room needs evidence that the effect goes on growing.
            if isinstance(outcome, Descent) and (outcome.is_evident or tops[i] == attempts[i].tops[0]):
                better = efficiency(outcome.step) > 2 * efficiency(descents[i].step) and not outcome.is_open.any()
                descents[i] = outcome if better else descents[i]
        self._descend(pilot, list(descents.values()))
        return descents

    def _try(self, pilot: Pilot, tops: dict[int, Step], height: int) -> dict[int, Descent | Exception]:
        ladders = [Ladder.below(top, height, self.order) for top in tops.values()]
        return {
            i: Descent(ladder, sample, pilot.main_runs) if isinstance(sample, Sample) else sample
            for i, ladder, sample in zip(tops, ladders, pilot.sample(ladders), strict=True)
        }

    def _descend(self, pilot: Pilot, descents: list[Descent]) -> None:
        for _ in range(_MOST_LADDERS[self.question.options.precision] - 1):
            if not (descents := [descent for descent in descents if descent.is_open.any()]):
                return
            ladders = [_lower_ladder(descent.ladder) for descent in descents]
            for descent, ladder, sample in zip(descents, ladders, pilot.sample(ladders), strict=True):
                if isinstance(sample, Sample):
                    descent.take(ladder, sample)

    def _step(self, i: int, descent: Descent | None) -> Step:
        if descent:
            return _rounded(descent.step, descent.size)
        if self.asked[i].size:
            return self.asked[i]
        obstacle = self._obstacles.get(i, "a rate or an initial amount is negative or undefined on both sides of it")
        return self.asked[i]._replace(size=math.nan, difference="central", obstacle=obstacle)

    def _mixed_descents(self, pilot: Pilot, steps: list[Step]) -> dict[tuple[int, ...], Descent]:
        """A mixed derivative has a bias and a noise of its own, so it may shrink the steps of both its parameters."""
        free = [i for i, step in enumerate(steps) if not self.asked[i].size and not step.obstacle and not step.unit]
        movable = [i for i, step in enumerate(steps) if not step.obstacle]

        def ladder(pair: tuple[int, ...]) -> Ladder:
            return Ladder(
                [
                    tuple(steps[i]._replace(size=steps[i].size * 3.0**k) if i in free else steps[i] for i in pair)
                    for k in (-1, 0, 1)
                ]
            )

        ladders = {
            pair: ladder(pair) for pair in itertools.combinations(movable, 2) if pair[0] in free or pair[1] in free
        }
        samples = pilot.sample(list(ladders.values()))
        descents: dict[tuple[int, ...], Descent] = {
            pair: Descent(mixed, sample, pilot.main_runs)
            for (pair, mixed), sample in zip(ladders.items(), samples, strict=True)
            if isinstance(sample, Sample)
        }
        shares = {pair: descent.ladder.scaled[1].size for pair, descent in descents.items()}
        self._descend(pilot, list(descents.values()))
        for i in free:
            share = min((descent.size / shares[pair] for pair, descent in descents.items() if i in pair), default=1)
            steps[i] = _rounded(steps[i], steps[i].size * share)
        return descents

    @staticmethod
    def _size_on(descent: Descent, steps: Sequence[Step]) -> float:
        """Where on its ladder a derivative's steps lie. Of two, the higher one bounds the bias."""
        lowest, second = descent.ladder.rungs[0], descent.ladder.rungs[:2][-1]
        shares = [step.size / a.size for step, a, b in zip(steps, lowest, second, strict=True) if a != b]
        return descent.ladder.scaled[0].size * max(shares, default=1)


def _lower_ladder(ladder: Ladder) -> Ladder:
    lowest, second = ladder.rungs[:2]
    if lowest[0].name == lowest[-1].name:
        return Ladder.below(lowest[0]._replace(size=max(lowest[0].size, 3 * lowest[0].unit)), _HEIGHT, len(lowest))
    return Ladder(
        [
            tuple(a._replace(size=a.size * 3.0**k) if a != b else a for a, b in zip(lowest, second, strict=True))
            for k in range(1 - _HEIGHT, 1)
        ]
    )


def _obstacle(failure: Exception) -> str:
    return f"every step that was tried fails. {str(failure).split('. ')[0].removesuffix('.')}"
