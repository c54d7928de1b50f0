"""What `sensitivity` and `hessian` share: from wishes to steps, and from steps to estimates that say their worth."""

import functools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arguments import name_list
from gpu_rfd.arrays import Floats
from gpu_rfd.ensemble.checkpoint import DESIGN
from gpu_rfd.errors import listing, warn
from gpu_rfd.lowering.influence import may_influence
from gpu_rfd.planning.design import Contrast, Design, Step, central_bias, derivative
from gpu_rfd.planning.plan import Plan
from gpu_rfd.questions.request import Request
from gpu_rfd.questions.tolerance import Search, Tolerance
from gpu_rfd.results.estimates import Estimates, estimates
from gpu_rfd.results.result import Result
from gpu_rfd.steps.automatic import Choice, Chooser, derivatives
from gpu_rfd.steps.given import Wishes, asked_steps, differences_text, in_whole_units
from gpu_rfd.steps.ladder import Trust, standard_errors
from gpu_rfd.steps.pilot import FAILURES, fewest_pilot_runs
from gpu_rfd.steps.whole_units import Amounts, find_amounts
from gpu_rfd.summaries.summary import Summary

_HEADROOM = 2  # steps serve this many times the runs that they were chosen for
_MOST_GROWTH = 16  # of the runs, from one choice of steps to the next
_FEWEST_RUNS = 16


class Derivatives:
    """The design for some steps, and its estimates as (time, observable, derivative)."""

    def __init__(self, steps: list[Step], order: int, variance: bool, choice: Choice | None = None) -> None:
        self.steps, self.entries = steps, derivatives(len(steps), order)
        self.trust = choice.trust if choice else None
        self.runs_served = _HEADROOM * choice.runs if choice else 0
        self.pilot_runs = fewest_pilot_runs(choice.runs) if choice else 0
        contrasts: list[Contrast] = []
        self.positions, self.central_bias_positions = np.full((2, len(self.entries)), -1)
        for index, moved in enumerate([steps[i] for i in entry] for entry in self.entries):
            if not any(step.obstacle for step in moved):
                self.positions[index] = len(contrasts)
                contrasts.append(derivative(*moved))
            if order == 1 and moved[0].difference == "richardson" and not choice:
                self.central_bias_positions[index] = len(contrasts)
                contrasts.append(central_bias(moved[0]))
        self.design = Design(contrasts, variance)
        self.values: Floats = np.array([step.nominal for step in steps])
        self.sizes: Floats = np.array([step.size for step in steps])

    def estimate(self, summary: Summary, plan: Plan) -> Estimates:
        found = estimates(summary, plan).at(self.positions)
        if self.trust is None:
            return found
        steady = self._is_steady(summary, found)
        return found._replace(
            value=np.where(steady, self.trust.steady_value, found.value),
            stderr=np.where(steady, self.trust.steady_error, found.stderr),
        )

    def _is_steady(self, summary: Summary, found: Estimates) -> NDArray[np.bool_]:
        """Without noise no bias is small beside it, but then the pilot's extrapolation is as good as any."""
        assert self.trust is not None
        is_still = (summary.nominal.scatter[0, 0] == 0)[..., None] & (found.stderr <= 1e-9 * np.abs(found.value))
        return np.asarray(is_still & np.isfinite(self.trust.steady_value))

    def add_steps(self, result: Result) -> None:
        steps = self.steps
        result.coords["parameter"] = [step.name for step in steps]
        result.add(("parameter",), value=[step.nominal for step in steps], step=[step.size for step in steps])
        result.add(("parameter",), discrete=[step.unit > 0 for step in steps], reason=[s.obstacle for s in steps])
        result.attrs["absolute_step"] = json.dumps({step.name: step.size for step in steps if not step.obstacle})
        result.attrs["difference"] = differences_text(steps)
        if stuck := [step for step in steps if step.obstacle]:
            warn(
                f"{listing(step.name for step in stuck)} cannot be moved, so the derivatives are NaN; see `reason`. "
                f"For {stuck[0].name!r}, {stuck[0].obstacle}."
            )

    def add_trust(self, summary: Summary, plan: Plan, result: Result, layout: NDArray[np.intp]) -> None:
        """`layout` puts the derivatives in the places that they have in the result."""
        if self.trust is None:
            return
        found = self.estimate(summary, plan)
        steady = self._is_steady(summary, estimates(summary, plan).at(self.positions))
        bias, error = (np.where(steady, 0, array) for array in self.trust[:2])
        # Four standard errors, because a large table has many chances to show a bias that is not there.
        # Two, once the runs have outgrown the pilot, which can then no longer vouch for the rest.
        evident = standard_errors(2 if summary.runs > self.runs_served else 4, self.pilot_runs)
        shown = np.abs(bias) > np.maximum(found.stderr, evident * error)
        biased = self.trust.is_rough | (shown & ~found.unresolved)
        dims = result.variables[result.main][0]
        result.add(dims, bias=bias[..., layout], bias_stderr=error[..., layout], biased=biased[..., layout])
        blamed = {
            i
            for index in np.flatnonzero(biased.reshape(-1, len(self.entries)).any(axis=0))
            for i in self.entries[index]
        }
        if blamed:
            remedy = (
                "The mean jumps there, as when an output time is that of an event, so there is no derivative."
                if self.trust.is_rough.any()
                else "The steps were chosen for fewer runs, or the response is too rough. Start afresh, or give step=."
            )
            warn(
                f"For {listing(self.steps[i].name for i in sorted(blamed))}, the bias of {biased.sum():,} entries "
                f"could not be brought below their noise; see `biased`. {remedy}"
            )


Describe = Callable[[Derivatives, Search | None, Summary, Plan, Result], None]


class Choosing(Protocol):
    def choose(self, runs: int) -> Choice: ...

    def retreat(self, choice: Choice, runs: int, failure: Exception) -> None: ...


def sized_steps(request: Request, wishes: Wishes, automatic: bool) -> tuple[list[Step], Amounts]:
    model, checkpoint = request.model, request.checkpoint
    asked, amounts = asked_steps(model, wishes, automatic), find_amounts(model, request.labels)
    return in_whole_units(model, asked, amounts, counts_only=bool(checkpoint and checkpoint.version == 1)), amounts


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
            asked, chooser = self._chooser(wishes)
            request.plan(Design(), request.options.runs)  # which refuses a bad request before the pilot
            return request.answer(functools.partial(self._with_automatic_steps, chooser, self._saved_choice(asked)))
        given = self._given(wishes)
        search = self._search(given)
        return request.ask(given.design, functools.partial(self.describe, given, search), search)

    def _chooser(self, wishes: Wishes) -> tuple[list[Step], Choosing]:
        asked, amounts = sized_steps(self.request, wishes, automatic=True)
        return asked, Chooser(self.request, asked, amounts, self.order, self.variance)

    def _given(self, wishes: Wishes) -> Derivatives:
        return Derivatives(sized_steps(self.request, wishes, automatic=False)[0], self.order, self.variance)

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
        request, steps, bias = self.request, chosen.steps, np.zeros(1)
        scales = np.where(chosen.values == 0, chosen.sizes, np.abs(chosen.values))
        if chosen.trust:
            scales = np.fmax(scales, 3 * chosen.sizes)  # for one that is near 0
            bias = _bias_to_allow_for(chosen.trust)
        responds = functools.cache(lambda: may_influence(request.model, [s.name for s in steps], request.labels))
        return Search(
            self.tolerance, chosen.estimate, int(min(max_runs, self.tolerance.max_runs)), scales, bias, responds
        )

    def _with_automatic_steps(self, chooser: Choosing, choice: Choice | None) -> None:
        """Steps suit a number of runs. Where that is not known from the start, they are chosen again as it grows."""
        request, tolerance = self.request, self.tolerance
        least = min(request.options.runs, tolerance.max_runs) if tolerance else request.options.runs
        # With a time limit, small ensembles come first, so that there is an answer whenever it falls.
        stages = [least]
        while request.options.max_seconds and stages[0] >= _MOST_GROWTH * _FEWEST_RUNS:
            stages.insert(0, stages[0] // _MOST_GROWTH)
        choice = choice or chooser.choose(stages[0])._replace(is_provisional=stages[0] < least)
        while True:
            chosen = self._chosen(choice)
            goal = choice.runs if choice.is_provisional else least
            search = self._search(chosen, max(goal, chosen.runs_served))
            if request.checkpoint:
                request.checkpoint.adopt(chosen.design, choice.as_notes(), afresh=True)
            describe = functools.partial(self.describe, chosen, search)
            try:
                summary, plan = request.grow(chosen.design, describe, goal, None if choice.is_provisional else search)
            except FAILURES as failure:
                chooser.retreat(choice, search.max_runs if search else goal, failure)
                choice = chooser.choose(choice.runs)._replace(is_provisional=choice.is_provisional)
                continue
            if choice.is_provisional:
                runs = next((stage for stage in stages if stage > choice.runs), least)
                choice = chooser.choose(runs)._replace(is_provisional=runs < least)
            elif (
                search
                and summary.runs < search.tolerance.max_runs
                and (worst := search.worst_excess(summary, plan)) > 1
            ):
                # With the step shrinking too, the error falls as the 2/5 power of the runs.
                wanted = summary.runs * min(_MOST_GROWTH, max(1.5, min(worst, 10) ** 2.5))
                choice = chooser.choose(min(search.tolerance.max_runs, math.ceil(wanted)))
            else:
                return


def _fulfils(step: Step, asked: Step) -> bool:
    return (
        step.name == asked.name
        and (asked.size in (0, step.size) or bool(asked.obstacle))
        and asked.difference in ("", step.difference)
    )


def _bias_to_allow_for(trust: Trust) -> Floats:
    """Without the part that is the pilot's own noise. NaN where no step would help."""
    shown = np.sqrt(np.maximum(np.nan_to_num(trust.bias**2 - trust.bias_stderr**2), 0))
    return np.where(trust.is_rough, np.nan, np.where(np.isfinite(trust.steady_value), 0, shown))
