"""What `sensitivity` and `hessian` share: from wishes to steps, and from steps to an ensemble that answers."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpu_rfd.arguments import name_list
from gpu_rfd.arrays import Floats
from gpu_rfd.ensemble.checkpoint import DESIGN
from gpu_rfd.ensemble.progress import OutOfTimeError
from gpu_rfd.errors import FAILURES, RequestError, warn
from gpu_rfd.planning.design import Design, Step
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.plan import Plan
from gpu_rfd.questions.aiming import MOST_GROWTH, Aiming, runs_needed
from gpu_rfd.questions.derivatives import Derivatives
from gpu_rfd.questions.request import Request
from gpu_rfd.questions.tolerance import Search, Tolerance
from gpu_rfd.results.result import Result
from gpu_rfd.steps.automatic import FREE_WORK, Choice, Chooser, Wanted
from gpu_rfd.steps.given import DEFAULT_STEP, Wishes, asked_steps, in_whole_units
from gpu_rfd.steps.rule import without_noise
from gpu_rfd.steps.trust import Trust
from gpu_rfd.steps.whole_units import find_amounts
from gpu_rfd.summaries.summary import Summary

_FEWEST_RUNS = 16

Describe = Callable[[Derivatives, Search | None, Summary, Plan, Result], None]


class Choosing(Protocol):
    def choose(self, runs: int, is_a_guess: bool = False) -> Choice: ...

    def retreat(self, choice: Choice, runs: int, failure: Exception) -> None: ...


@dataclass
class Differentiation:
    request: Request
    order: int
    describe: Describe
    variance: bool = False
    tolerance: Tolerance | None = None

    def answer(self, wishes: Wishes) -> Result:
        request, checkpoint = self.request, self.request.checkpoint
        has_given_steps = bool(checkpoint and checkpoint.resumable and not checkpoint.notes)
        automatic = wishes.says_auto or (wishes.says_nothing and not request.options.paths and not has_given_steps)
        if wishes.parameters is not None:
            request.parameter_labels = name_list(wishes.parameters, "parameters")
        if automatic:
            wanted = self._wanted(wishes, automatic=True)
            request.plan(Design(), request.options.runs)  # which refuses a bad request before the pilot
            saved = self._saved_choice(wanted.asked)
            request.foresee(self.tolerance)
            return request.answer(functools.partial(self._with_automatic_steps, wishes, wanted, saved))
        given = self._given(wishes)
        search = self._search(given)
        return request.ask(given.design, functools.partial(self.describe, given, search), search)

    def _experiment_at(self, point: int) -> Experiment:
        return self.request.experiment

    def _wanted(self, wishes: Wishes, automatic: bool, point: int = 0) -> Wanted:
        experiment, checkpoint = self._experiment_at(point), self.request.checkpoint
        model, counts_only = experiment.model, bool(checkpoint and checkpoint.version == 1)
        asked, amounts = asked_steps(model, wishes, automatic), find_amounts(model, experiment.labels)
        return Wanted(in_whole_units(model, asked, amounts, counts_only), amounts, self.order, self.variance)

    def _chooser(self, wanted: Wanted) -> Choosing:
        request = self.request
        return Chooser(request.engine, request.experiment, wanted, functools.partial(self.aiming.aim, 0), FREE_WORK)

    @functools.cached_property
    def aiming(self) -> Aiming:
        return Aiming(self.request, self._least_runs)

    @property
    def _least_runs(self) -> int:
        return min(self.request.options.runs, self.tolerance.max_runs) if self.tolerance else self.request.options.runs

    def _given(self, wishes: Wishes) -> Derivatives:
        return Derivatives(self._wanted(wishes, automatic=False).asked, self.order, self.variance)

    def _chosen(self, choice: Choice) -> Derivatives:
        return Derivatives(choice.steps, self.order, self.variance, choice)

    def _saved_choice(self, asked: list[Step]) -> Choice | None:
        checkpoint = self.request.checkpoint
        if not (checkpoint and checkpoint.resumable):
            return None
        choice = checkpoint.notes and Choice.from_notes(checkpoint.notes)
        if not (
            choice
            and len(choice.steps) == len(asked) * max(1, len(choice.anchors))
            and all(map(_fulfils, choice.steps, asked))
        ):
            checkpoint.refuse_other(DESIGN)
        checkpoint.adopt(self._chosen(choice).design, checkpoint.notes)
        return choice

    def _search(self, chosen: Derivatives, max_runs: float = math.inf) -> Search | None:
        if not self.tolerance:
            return None
        bias = np.zeros(1)
        scales = np.where(chosen.values == 0, chosen.sizes, np.abs(chosen.values))
        if chosen.trust:
            # For one that is near 0. A checkpoint of format version 2 knows only the step.
            scales = np.fmax(scales, np.where(chosen.trust.scale > 0, chosen.trust.scale, 3 * chosen.sizes))
            bias = _bias_to_allow_for(chosen.trust)
        most = int(min(max_runs, self.tolerance.max_runs))
        return Search(self.tolerance, chosen.estimate, most, scales, bias, is_of_derivatives=True)

    def _first_choice(self, wishes: Wishes, chooser: Choosing, runs: int) -> Choice:
        """If half of a time limit passes in the pilot, it pauses for a few runs with the usual steps."""
        try:
            with self.request.engine.watch.halved():
                return chooser.choose(runs)
        except OutOfTimeError:
            with contextlib.suppress(RequestError, *FAILURES):  # those steps may not be possible
                usual = self._given(wishes._replace(step=None))
                self.request.grow_stopgap(usual.design, functools.partial(self._describe_stopgap, usual))
        return chooser.choose(runs)

    def _describe_stopgap(self, usual: Derivatives, summary: Summary, plan: Plan, result: Result) -> None:
        self.describe(usual, self._search(usual), summary, plan, result)
        dims, estimate = result.variables[result.main]
        unknown = np.full(np.shape(estimate), np.nan)
        result.add(dims, bias=unknown, bias_stderr=unknown, biased=np.isnan(unknown))
        warn(
            f"max_seconds passed before the steps were chosen. So they are {DEFAULT_STEP:.0%}, their bias is unknown, "
            "and all entries are marked `biased`. Allow more time."
        )

    def _with_automatic_steps(self, wishes: Wishes, wanted: Wanted, choice: Choice | None) -> None:
        """Steps suit a number of runs. Where that is not known from the start, they are chosen again as it grows."""
        request, least, chooser = self.request, self._least_runs, self._chooser(wanted)
        # With a time limit, small ensembles come first, so that there is an answer whenever it falls.
        stages = [least]
        while request.options.max_seconds and stages[0] >= MOST_GROWTH * _FEWEST_RUNS:
            stages.insert(0, stages[0] // MOST_GROWTH)
        saved = choice
        choice = choice or self._first_choice(wishes, chooser, stages[0])._replace(is_provisional=stages[0] < least)
        while True:
            chosen = self._chosen(choice)
            chosen.is_resumed = choice is saved
            goal = choice.runs if choice.is_provisional else least
            search = self._search(chosen, max(goal, chosen.runs_served))
            if request.checkpoint:
                request.checkpoint.adopt(chosen.design, choice.as_notes(), afresh=True)
            describe = functools.partial(self.describe, chosen, search)
            try:
                rule = None if choice.is_provisional else search
                summary, plan = request.grow(chosen.design, describe, goal, rule, is_final=not choice.is_provisional)
            except FAILURES as failure:
                chooser.retreat(choice, search.max_runs if search else goal, failure)
                choice = chooser.choose(choice.runs)._replace(is_provisional=choice.is_provisional)
                continue
            if choice.is_provisional:
                runs = next((stage for stage in stages if stage > choice.runs), least)
                choice = chooser.choose(runs)._replace(is_provisional=runs < least)
            elif search and summary.runs < search.tolerance.max_runs and search.worst_excess(summary, plan) > 1:
                self.aiming.learn_from(chosen, search, summary, plan)
                runs = max(runs_needed(chosen, search, summary, plan), math.ceil(1.5 * choice.runs))
                choice = chooser.choose(min(search.tolerance.max_runs, runs), is_a_guess=True)
            else:
                return


def _fulfils(step: Step, asked: Step) -> bool:
    return (
        step.name == asked.name
        and (asked.size in (0, step.size) or bool(asked.obstacle))
        and asked.difference in ("", step.difference)
    )


def _bias_to_allow_for(trust: Trust) -> Floats:
    """Return the steps' bias without the part that is the pilot's own noise. NaN where no step would help."""
    shown = np.nan_to_num(without_noise(trust.bias, trust.bias_stderr))
    return np.where(trust.is_rough, np.nan, np.where(np.isfinite(trust.steady_value), 0, shown))
