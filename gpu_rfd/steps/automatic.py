"""Automatic steps: which ladders the pilot runs, and in what order. `rule.py` says what follows from each."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from gpu_rfd.ensemble.checkpoint import Notes
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.lowering.lower import lower
from gpu_rfd.planning import costs
from gpu_rfd.planning.design import Design, Step, derivative
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.steps import rule
from gpu_rfd.steps.aims import Aim
from gpu_rfd.steps.attempts import Attempts
from gpu_rfd.steps.cycles import Cycles, cycles_by_name
from gpu_rfd.steps.ladder import RATIOS, Evidence, Ladder, Readings
from gpu_rfd.steps.leeway import Leeway
from gpu_rfd.steps.pilot import MOST_ENTRIES, Pilot, pilot_runs
from gpu_rfd.steps.roles import Roles
from gpu_rfd.steps.trust import Trust, trust_in
from gpu_rfd.steps.whole_units import Amounts, whole_units

FREE_WORK = 1e7  # that a pilot may spend on further runs: some 10 ms, which the rest of a call takes anyway
_HEIGHT = 4  # rungs of a first ladder, whose lowest is then 3% of an ordinary rate constant
_EXTENSION = 3  # rungs that are added at a time below it
_OVERESTIMATE = 3  # that a guess of the runs for a tolerance often is
_MOST_EXTENSIONS = {"double": 4, "single": 1}  # to 7e-8 or 1e-3 of the top, near where rounding would show

Aims = Callable[[Design, int, str], Aim]  # from a design, its runs and a parameter


class Wanted(NamedTuple):
    """Holds the derivatives that steps are to be chosen for."""

    asked: list[Step]  # one of size 0 is left to the pilot
    amounts: Amounts
    order: int
    variance: bool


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
        """A checkpoint of format version 2 knows nothing of rare differences."""
        steps, *others = notes.facts
        trust = Trust.unknown(notes.arrays["bias"].shape)._replace(**notes.arrays)
        return cls([Step(*step) for step in steps], trust, *others)


def derivatives(count: int, order: int) -> list[tuple[int, ...]]:
    """Return the parameters of each: for a Hessian, its upper triangle row by row."""
    return list(itertools.combinations_with_replacement(range(count), order))


class _Finding:
    """Holds a ladder as far down as it has been measured, and the rule's verdict on it.

    One of a single rung needs none.
    """

    def __init__(self, ladder: Ladder, readings: Readings, pilot: Pilot, aim: Aim) -> None:
        self.ladder, self.pilot, self.evidence = ladder, pilot, Evidence.of(ladder, readings, pilot.runs)
        self.aim = aim
        self.verdict = rule.judge(self.evidence, pilot.main_runs, aim) if len(ladder.rungs) > 1 else None

    @property
    def needs_lower(self) -> bool:
        return bool(self.verdict and self.verdict.needs_lower.any())

    def extended(self, extension: Ladder, readings: Readings) -> "_Finding":
        ladder = self.ladder._replace(rungs=[*extension.rungs, *self.ladder.rungs])
        return _Finding(ladder, readings.under(self.evidence.readings), self.pilot, self.aim)

    @property
    def step(self) -> Step:
        if not self.verdict:
            return self.ladder.lowest
        if self.needs_lower and self.evidence.unit:
            return self.ladder.lowest._replace(size=self.evidence.unit)
        return self.ladder.lowest._replace(size=rule.chosen_size(self.evidence, self.verdict))

    def trust(self, steps: Sequence[Step]) -> Trust:
        """Say how far to trust the derivative with these steps.

        Of two, the one that stands higher on the ladder bounds the bias.
        """
        if not self.verdict:
            return Trust.exact(self.evidence.readings.value.shape[1:])
        shares = [step.size / a.size for step, a, b in zip(steps, *self.ladder.rungs[:2], strict=True) if a != b]
        return trust_in(self.ladder.lowest.size * max(shares), self.evidence, self.verdict, self.aim)


class Chooser:
    """Chooses steps for the derivatives of one order. It remembers which ways to move a parameter have failed."""

    def __init__(self, engine: Engine, experiment: Experiment, wanted: Wanted, aims: Aims, free_work: float) -> None:
        """A pilot may spend `free_work` on further runs, in the units of `planning/work.py`."""
        self.engine, self.experiment, self.free_work = engine, experiment, free_work
        asked, self.amounts, self.order, variance = wanted
        self.asked = asked
        self._attempts: dict[int, Attempts] | None = None
        self._obstacles = {i: "it is infinite" for i, step in enumerate(asked) if math.isinf(step.nominal)}
        self._aims = aims
        self._cycles: dict[str, Cycles] = {}
        self._roles = Roles(experiment.model, experiment.labels)
        movable = [step for i, step in enumerate(asked) if not step.obstacle and i not in self._obstacles]
        stand_ins = [step._replace(size=1, difference=step.difference or "central") for step in movable]
        self._like = self._design(stand_ins, variance)

    def choose(self, runs: int, is_a_guess: bool = False) -> Choice:
        """If the runs are a guess, the search may well end sooner, and so the pilot is smaller."""
        pilot, shape = Pilot(self.engine, self.experiment, runs, self._like), self.experiment.shape
        pilot.runs = pilot_runs(math.ceil(runs / _OVERESTIMATE)) if is_a_guess else pilot.runs
        steps = list(self.asked)
        positions = {entry: k for k, entry in enumerate(derivatives(len(steps), self.order))}
        trust = Trust.unknown((*shape, len(positions)))
        for findings in self._findings(pilot, steps):
            for entry, finding in findings.items():
                for whole, part in zip(trust, self._trust(finding, [steps[i] for i in entry]), strict=True):
                    # The variances' derivatives have had their say in the steps, and get no entries of their own.
                    whole[..., positions[entry]] = part[:, : shape[1]]
        return Choice(steps, trust, runs)

    def _findings(self, pilot: Pilot, steps: list[Step]) -> Iterator[dict[tuple[int, ...], _Finding]]:
        """Yield them by derivative, once the steps that they belong to are filled in.

        They take far more memory than the result, so those of a large gradient come a few at a time.
        """
        self._scouted(pilot)
        at_once = max(1, MOST_ENTRIES // math.prod(self.experiment.shape)) if self.order == 1 else len(steps) + 1
        for first in range(0, len(steps), at_once):
            some = range(len(steps))[first : first + at_once]
            single = self._single_findings(pilot, some)
            for i in some:
                steps[i] = self._step(i, single.get(i))
            findings = {(i,) * self.order: finding for i, finding in single.items()}
            yield findings | self._mixed_findings(pilot, steps) if self.order == 2 else findings

    def _trust(self, finding: _Finding, steps: Sequence[Step]) -> Trust:
        """An entry is rough too if a step reaches a kink that the count of cycles has shown."""
        trust = finding.trust(steps)
        for step in (step for step in steps if step.name in self._cycles):
            trust = trust._replace(is_rough=trust.is_rough | (step.size > self._cycles[step.name].clear)[:, None])
        return trust

    def retreat(self, choice: Choice, runs: int, failure: Exception) -> None:
        """The main ensemble failed where the pilot had not. Give up the steps that are to blame, or else raise."""
        pilot = Pilot(self.engine, self.experiment, runs, self._like)
        pilot.require_nominal(runs)
        attempts = self._scouted(pilot)

        def culprits(suspects: list[int]) -> list[int]:
            if len(suspects) == 1:
                return suspects
            halves = [suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]]
            failing = [
                half for half in halves if not pilot.survives(self._design([choice.steps[i] for i in half]), runs)
            ]
            return [i for half in failing for i in culprits(half)] or suspects

        suspects = [i for i, ways in attempts.items() if ways.top]
        if not suspects:
            raise failure
        for i in culprits(suspects):
            attempts[i].give_up(choice.steps[i])
            self._obstacles[i] = _obstacle(failure)

    def _design(self, steps: Sequence[Step], variance: bool = False) -> Design:
        entries = derivatives(len(steps), self.order)
        return Design([derivative(*(steps[i] for i in entry)) for entry in entries], variance)

    def _scouted(self, pilot: Pilot) -> dict[int, Attempts]:
        """Return the ways to move each parameter whose step is left to the pilot."""
        visits, model = pilot.scout(self.free_work), self.experiment.model
        if self._attempts is None:
            leeway = Leeway(model, self.experiment.labels, visits, self._roles)
            free = {i: step for i, step in enumerate(self.asked) if not step.size and i not in self._obstacles}
            units = whole_units(model, self.amounts, {step.name: step.nominal for step in free.values()})
            self._attempts = {i: Attempts(free[i], leeway, its, self.order) for i, its in zip(free, units, strict=True)}
        return self._attempts

    def _single_findings(self, pilot: Pilot, some: range) -> dict[int, _Finding]:
        """Measure each of some parameters by itself, if it can be moved."""
        attempts, findings = {i: its for i, its in (self._attempts or {}).items() if i in some}, dict[int, _Finding]()
        if attempts:
            pilot.main_cost = self._aims(self._like, pilot.main_runs, self.asked[min(attempts)].name).cost
        # Variants that drift apart take much longer. So the top rung is left out where that would be felt.
        left_out = int(pilot.is_dear or costs.is_large(lower(self.experiment.model)))
        while tops := {i: top for i, ways in attempts.items() if i not in findings and (top := ways.top)}:
            tops = {i: top._replace(size=top.size / RATIOS[self.order] ** left_out) for i, top in tops.items()}
            new = [top for top in tops.values() if top.name not in self._cycles]
            self._cycles |= cycles_by_name(pilot, self.experiment, new, left_out)
            sizes = {i: min(top.size, self._cycles[top.name].widest) for i, top in tops.items()}
            lowered = {i: top._replace(size=max(top.unit, sizes[i])) for i, top in tops.items()}
            for i, outcome in self._measure(pilot, lowered, _HEIGHT - left_out).items():
                if isinstance(outcome, _Finding):
                    findings[i] = outcome
                else:
                    attempts[i].give_up_top()
                    self._obstacles[i] = _obstacle(outcome)
        return dict(zip(findings, self._descended(pilot, list(findings.values())), strict=True))

    def _measure(self, pilot: Pilot, tops: dict[int, Step], height: int) -> dict[int, _Finding | Exception]:
        ladders = [self._ladder(top, height) for top in tops.values()]
        return {
            i: self._finding(ladder, outcome, pilot) if isinstance(outcome, Readings) else outcome
            for i, ladder, outcome in zip(tops, ladders, pilot.measure(ladders), strict=True)
        }

    def _finding(self, ladder: Ladder, readings: Readings, pilot: Pilot) -> _Finding:
        return _Finding(ladder, readings, pilot, self._aims(self._like, pilot.main_runs, ladder.lowest.name))

    def _ladder(self, top: Step, height: int) -> Ladder:
        return Ladder.below(top, height, self.order)._replace(
            may_kink=not top.unit and self._roles.may_kink(top.name),
            may_lose_phase=self.experiment.method.is_coupled and not self._roles.sets_a_time(top.name),
        )

    def _descended(self, pilot: Pilot, findings: list[_Finding]) -> list[_Finding]:
        """Add rungs below, until each ladder stands in the linear range."""
        findings = list(findings)
        for _ in range(_MOST_EXTENSIONS[self.experiment.precision]):
            extensions = {
                k: found.ladder.extension(_EXTENSION) for k, found in enumerate(findings) if found.needs_lower
            }
            extensions = {k: extension for k, extension in extensions.items() if extension.rungs}
            for k, outcome in zip(extensions, pilot.measure(list(extensions.values())), strict=True):
                if isinstance(outcome, Readings):
                    findings[k] = findings[k].extended(extensions[k], outcome)
        return findings

    def _step(self, i: int, finding: _Finding | None) -> Step:
        if finding:
            return _rounded(finding.step)
        if self.asked[i].size:
            return self.asked[i]
        obstacle = self._obstacles.get(i, "a rate or an initial amount is negative or undefined on both sides of it")
        return self.asked[i]._replace(size=math.nan, difference="central", obstacle=obstacle)

    def _mixed_findings(self, pilot: Pilot, steps: list[Step]) -> dict[tuple[int, ...], _Finding]:
        """A mixed derivative has a bias and a noise of its own, so it may shrink the steps of both its parameters."""
        movable = [i for i, step in enumerate(steps) if not step.obstacle]
        free = {i for i in movable if not self.asked[i].size and not steps[i].unit}
        ladders = {
            (i, j): Ladder.around((steps[i], steps[j]), moves=(i in free, j in free))
            for i, j in itertools.combinations(movable, 2)
            if i in free or j in free
        }
        measured = {
            pair: self._finding(ladders[pair], outcome, pilot)
            for pair, outcome in zip(ladders, pilot.measure(list(ladders.values())), strict=True)
            if isinstance(outcome, Readings)
        }
        findings: dict[tuple[int, ...], _Finding] = {}
        shares = dict.fromkeys(free, 1.0)
        for pair, finding in zip(measured, self._descended(pilot, list(measured.values())), strict=True):
            findings[pair] = finding
            share = finding.step.size / steps[pair[finding.ladder.measure]].size
            shares |= {i: min(shares[i], share) for i in free.intersection(pair)}
        for i, share in shares.items():
            steps[i] = _rounded(steps[i]._replace(size=share * steps[i].size))
        return findings


def _rounded(step: Step) -> Step:
    """Round a step down to two digits or whole units, which also keeps the last bits of a sum from changing it."""
    grain = step.unit or 10.0 ** (math.floor(math.log10(step.size)) - 1)
    return step._replace(size=float(f"{grain * max(1, math.floor(step.size / grain + 1e-6)):.12g}"))


def _obstacle(failure: Exception) -> str:
    return f"every step that was tried fails. {str(failure).split('. ')[0].removesuffix('.')}"
