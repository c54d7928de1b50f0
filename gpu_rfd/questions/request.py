"""The path that every question takes: design → plan → ensemble → result."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.arguments import checked_times
from gpu_rfd.arrays import Floats
from gpu_rfd.controls.controller import Controller
from gpu_rfd.controls.outlook import Outlook
from gpu_rfd.controls.policy import Policy, RuledOutError
from gpu_rfd.diagnosis.feasibility import check_feasible
from gpu_rfd.diagnosis.surprises import warn_of_surprises
from gpu_rfd.ensemble.checkpoint import opened_checkpoint
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.ensemble.ensemble import Ensemble, StoppingRule
from gpu_rfd.ensemble.memory import check_memory
from gpu_rfd.ensemble.pilots import PilotMemory
from gpu_rfd.ensemble.progress import OutOfTimeError, Watch
from gpu_rfd.errors import RequestError, RfdWarning, SimulationError, warn
from gpu_rfd.leaps.length import Goal, Unbiased, length_rule
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords, Options
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.plan import Plan
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.planning.starts import Points
from gpu_rfd.questions.assembly import Answer, Describe, assembled
from gpu_rfd.questions.choice import Choice, Demand, advice_on_long_runs, chosen_way_to_run, first_runs
from gpu_rfd.questions.interrupts import Interrupted, sigterm_interrupts
from gpu_rfd.questions.tolerance import Search, Tolerance
from gpu_rfd.results.rare import most_gain
from gpu_rfd.results.result import Result
from gpu_rfd.steady.simulated import SCOUTING_RUNS, Scout, Setting, extreme_settings
from gpu_rfd.summaries.summary import Summary

_FIRST_RUNS = 16  # that are plain, so that there is an answer if time runs out while control variates are planned
_SEARCH_GROWTH = 8  # a search for precision is taken to add so many times its first runs
_FEWEST_SCOUTS = 32  # runs, that check a burn-in
_OUT_OF_TIME = "max_seconds passed before they were ready"


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise RequestError(f"Expected a Model, but got {model!r:.80}. Read one with gpu_rfd.load(...).")


class Request:
    """Holds the checked arguments of one question, and grows the ensembles that answer it.

    Its `experiment` is replaced whenever a pilot has settled more of it, such as the bins or the length of leaps.
    """

    is_binned = False
    reduces_means = False  # whether control variates are automatic even without a difference to take

    def __init__(
        self,
        model: Model,
        times: ArrayLike,
        keywords: Keywords,
        points: Points | None = None,
        scenarios: Sequence[Setting] = (),
        demand: Demand = Demand(),  # noqa: B008, as it is a tuple
        choice: Choice | None = None,
    ) -> None:
        check_model(model)
        times, options = checked_times(times), Options.checked(keywords)
        if options.method == "auto":
            choice = choice or chosen_way_to_run(model, times, options, demand, points)
            options = replace(options, method=choice.method)
        if demand.tolerance and "runs" not in keywords:
            options = replace(options, runs=first_runs(model, times, options, demand, points))
        self.options, self.checkpoint, self.choice = options, None, choice
        self.experiment = Experiment.of(model, times, options, options.given_or_new_seed(), points)
        self.experiment = replace(self.experiment, is_binned=self.is_binned)
        if options.checkpoint is not None:
            self.checkpoint, self.experiment = opened_checkpoint(self.experiment, options, self.is_binned)
        pilots = PilotMemory(self.checkpoint) if self.checkpoint or options.max_seconds else None
        self.engine = Engine(options, Watch(options), pilots)
        if options.method == "rfd" and not choice:
            self.engine.watch.advise = lambda: advice_on_long_runs(self.engine, self.experiment, demand)
        self._settings = [*extreme_settings(points.columns if points else {}), *scenarios]  # which must all settle
        if options.burn_in == math.inf:
            self.experiment = replace(self.experiment, burn_in=self._steady_burn_in())
        self.controller = Controller(self.engine, self.experiment)
        self.policy = Policy(options, self.experiment.method, self.checkpoint, self.is_binned, self.reduces_means)
        self.parameter_labels: list[str] = []  # as the user wrote them
        self._length, self._foreseen_growth, self._answers = Unbiased(), 1, list[Answer]()

    def _scout(self, runs: int) -> Scout:
        return Scout(Engine(self.options, self.engine.watch.silent()), self.experiment, runs)

    def _steady_burn_in(self) -> float:
        try:
            return self._scout(SCOUTING_RUNS).long_enough(self._settings)
        except OutOfTimeError:
            raise SimulationError(
                f"No steady state was found within max_seconds={self.options.max_seconds}. Allow more time."
            ) from None

    def _warn_of_a_short_burn_in(self) -> None:
        """The runs that show it take at most about a quarter of the time of those that were asked for."""
        if 0 < self.options.burn_in < math.inf:
            runs = self._answers[-1].ensemble.runs // (8 * len(self._settings))
            with contextlib.suppress(OutOfTimeError):
                scout = self._scout(min(max(runs, _FEWEST_SCOUTS), SCOUTING_RUNS))
                if doubt := scout.doubt_about(self.options.burn_in, self._settings):
                    warn(doubt)

    def plan(self, design: Design, runs: int = 1) -> Plan:
        """Plan a design, and refuse what cannot work before anything is simulated."""
        plan = make_plan(self.experiment, design)
        check_memory(plan, runs)
        check_feasible(plan, runs)
        return plan

    def foresee(self, tolerance: Tolerance | None) -> None:
        """Take note of how precise the answer is to be. This comes before any run."""
        self._foreseen_growth = _SEARCH_GROWTH if tolerance else 1
        rtol, atol = (tolerance.rtol, tolerance.atol or 0) if tolerance else (0, 0)
        goal = Goal(self.options.runs * self._foreseen_growth, rtol, atol, self.is_binned)
        self._length = length_rule(self.engine, self.experiment, goal, self.checkpoint)
        self.experiment = self._length.at_first(self.experiment)

    def expected_gains(self, design: Design, runs: int) -> tuple[Floats, float] | None:
        """Foretell how control variates will divide the variances and multiply the cost, if there will be any.

        The first is (point, time, observable).
        """
        try:
            outlook = self._outlook(design, runs, self.policy.demands_controls(design))
            most = min(self._length.most_gain, most_gain(runs, outlook.abruptness))
            gains = np.minimum(np.nan_to_num(outlook.gains, nan=1), most)
        except RuledOutError:
            return None
        return gains, outlook.cost(runs, outlook.grid.schedule.intervals)

    def _outlook(self, design: Design, runs: int, is_demanded: bool) -> Outlook:
        return self.controller.outlook(self.experiment, design, runs * self._foreseen_growth, is_demanded)

    def grow(
        self, design: Design, describe: Describe, runs: int, rule: StoppingRule | None = None, is_final: bool = True
    ) -> tuple[Summary, Plan]:
        """Run the ensemble of a design that answers the question, or that will if time runs out before a final one."""
        plan = self._announced(self.plan(design, rule.max_runs if rule else runs))
        self.experiment, bias, leaves_room = self._length.measured(self.experiment, design, runs)
        if any(bias):
            plan = replace(self.plan(design), leap_bias=bias)
        why_plain = ""
        try:
            if not is_final:
                raise RuledOutError(_OUT_OF_TIME)
            is_demanded = self.policy.demands_controls(design)
            if not (is_demanded or leaves_room):
                raise RuledOutError("the bias of the leaps would outweigh the noise that they leave")
            stand_in = self._stand_in(plan, describe, runs)
            if stand_in and stand_in.ensemble.plan.uses_controls and stand_in.ensemble.is_complete(rule):
                return self._grown(stand_in, rule)
            outlook = self._outlook(design, runs, is_demanded)
            plan = self.controller.controlled_plan(self.experiment, design, outlook.grid)
            plan = replace(plan, leap_bias=bias, abruptness=outlook.abruptness)
            if self.checkpoint:
                self.checkpoint.abruptness = plan.abruptness
                if self.policy.replaces_saved_runs:
                    self.checkpoint.resumable = None
        except RuledOutError as reason:
            why_plain = str(reason)
        return self._grown(Answer(Ensemble(plan, self.options, runs, self.checkpoint), describe, why_plain), rule)

    def _stand_in(self, plan: Plan, describe: Describe, runs: int) -> Answer | None:
        """Provide for time running out while control variates are planned, with saved runs or a few new ones."""
        if self.checkpoint and self.checkpoint.resumable:
            if self.policy.uses_saved_controls:
                plan = replace(self.controller.using_controls(plan), abruptness=self.checkpoint.abruptness)
            saved = Answer(Ensemble(plan, self.options, runs, self.checkpoint), describe, _OUT_OF_TIME)
            self._answers.append(saved)
            self.engine.watch.saved_runs = saved.ensemble.runs
            return saved
        if self.options.max_seconds and not self._answers:
            self._grown(Answer(Ensemble(plan, self.options, min(runs, _FIRST_RUNS)), describe, _OUT_OF_TIME))
        return None

    def grow_stopgap(self, design: Design, describe: Describe) -> None:
        """Make a few runs, which are not saved, so that there is an answer if time runs out in a pilot."""
        ensemble = Ensemble(self._announced(self.plan(design)), self.options, min(self.options.runs, _FIRST_RUNS))
        self._grown(Answer(ensemble, describe, _OUT_OF_TIME))

    def _announced(self, plan: Plan) -> Plan:
        if not self._answers:
            warn_of_surprises(self.experiment.model, plan.network)
        return plan

    def _grown(self, answer: Answer, rule: StoppingRule | None = None) -> tuple[Summary, Plan]:
        self._answers.append(answer)
        return answer.ensemble.grow(self.engine.watch, rule).summary, answer.ensemble.plan

    def ask(self, design: Design, describe: Describe, rule: Search | None = None) -> Result:
        """Answer a question whose design is known from the start."""
        if self.checkpoint:
            self.checkpoint.adopt(design)
        runs = min(self.options.runs, rule.max_runs) if rule else self.options.runs
        self.foresee(rule.tolerance if rule else None)
        return self.answer(lambda: self.grow(design, describe, runs, rule))

    def answer(self, work: Callable[[], object]) -> Result:
        """Have `work` grow one ensemble, or several in turn. If it is cut short, the largest of them answers."""
        try:
            with sigterm_interrupts() if self.checkpoint else contextlib.nullcontext(), self.engine.watch.displayed():
                self.experiment = self._length.before_pilots(self.experiment, self.options.runs)
                work()
                self._warn_of_a_short_burn_in()
        except OutOfTimeError:
            if not (partial := self._cut_short()):
                raise SimulationError(
                    f"No run finished within max_seconds={self.options.max_seconds}. Allow more time."
                ) from None
            return partial
        except KeyboardInterrupt as interrupt:
            with warnings.catch_warnings(action="ignore", category=RfdWarning):  # they would only say it is unfinished
                raise Interrupted.by(interrupt, self._cut_short()) from None
        return self._assembled(self._answers[-1], partial=False)

    def _cut_short(self) -> Result | None:
        """Save the pilots, and return the result of the largest ensemble, if any has a run."""
        if self.checkpoint:
            self.checkpoint.save_pilots(self.experiment.seed)
        largest = max(reversed(self._answers), key=lambda answer: answer.ensemble.runs, default=None)
        return self._assembled(largest, partial=True) if largest and largest.ensemble.runs else None

    def _assembled(self, answer: Answer, partial: bool) -> Result:
        result = assembled(answer, self.parameter_labels, partial)
        if self.choice:
            result.attrs["why_this_method"] = self.choice.reason
        return result
