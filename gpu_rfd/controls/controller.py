"""Decides whether a design gets control variates, by counting, and adds them to its plan."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.controls.grid import Grid, Spans
from gpu_rfd.controls.linearisation import jacobians
from gpu_rfd.controls.policy import RuledOutError
from gpu_rfd.controls.probe import probed_gains
from gpu_rfd.controls.survey import Survey, survey
from gpu_rfd.controls.switches import Switches, has_brief_pulse
from gpu_rfd.controls.weights import survey_times, weights_for
from gpu_rfd.controls.work import SURVEY_RUNS, Work
from gpu_rfd.ensemble.question import Question
from gpu_rfd.errors import FAILURES
from gpu_rfd.lowering.drift import Drift
from gpu_rfd.planning.controls import Controls
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.plan import Plan
from gpu_rfd.planning.planner import make_plan, stream_key

_FEWEST_RUNS = 64  # for which controls are tried unasked
_SCOUTS, _LOOKS, _PROBES = 2, 9, 16  # nominal runs and the times at which each is looked at, and those of the probe
_FINENESSES = (6, 4, 3, 2, 1.5, 1)
_RUN_BUDGET = 1.8  # of a plain run. The finest grid within it is taken
_MOST_COST = 4  # of the plain ensemble, with the setting up, unless it is all very little
_LITTLE = 2e8  # work
_WORTHWHILE = 3  # the gain, beyond the cost, that the probe must promise
_MOST_NUMBERS = 2**26  # in the weights and their survey
_STREAM = 2**32  # beyond the numbers of runs that name the streams of the steps' pilots


class _Outlook:
    """What nominal runs tell of control variates for any design with so many variants."""

    def __init__(self, controller: "Controller", design: Design) -> None:
        question = self.question = controller.question
        self.nominal = controller.plan(Design(), (_STREAM, 0), like=design)
        self.drift = Drift(self.nominal.network)
        if not (question.times[-1] and self.drift.size):
            raise RuledOutError("no reaction has any time or anything to change")
        [scout] = survey(question, self.nominal, np.linspace(0, question.times[-1], _LOOKS), _SCOUTS, only_nominal=True)
        self.work = Work.of(controller.plan(design), self.drift, scout.trials)
        self.grid = self._grid(scout, controller.switches)
        if has_brief_pulse(scout, self.grid.schedule):
            raise RuledOutError("a rate has a pulse in time that is too brief to be sampled")

    @np.errstate(all="ignore")
    def _grid(self, scout: Survey, switches: Switches) -> Grid:
        slopes = jacobians(self.drift, scout, scout.times)
        fastest = np.abs(slopes.values[slopes.changed == slopes.read]).max(initial=0)
        # What relaxes faster than reactions fire is nearly always absent.
        busiest = scout.mean(self.drift.rates(*scout.at(scout.times))[: len(scout.network.reactions)].sum(axis=0)).max()
        resolved = float(f"{np.fmin(fastest, busiest):.2g}")
        spans, work = Spans(self.question.times, switches.times(), resolved), self.work
        fitting = [
            f for f in _FINENESSES if work.numbers(spans.intervals(f)) * self.nominal.round_size <= _MOST_NUMBERS
        ]
        if not fitting:
            raise RuledOutError("the weights would take too much memory. Ask for fewer observables, times or points")
        cheap = [f for f in fitting if work.of_a_run(spans.intervals(f)) <= _RUN_BUDGET * work.plain_run]
        return Grid(spans.schedule(max(cheap, default=min(fitting))), work.is_forward, bool(fastest > busiest))

    @functools.cached_property
    def gains(self) -> Floats:
        times = survey_times(self.grid.schedule, self.question.times)
        [probe] = survey(self.question, self.nominal, times, _PROBES, only_nominal=True)
        return probed_gains(self.drift, probe, self.nominal.observables, self.grid)

    def require_worth(self, runs: int) -> None:
        work, intervals = self.work, self.grid.schedule.intervals
        total = work.of_setting_up(intervals) + runs * work.of_a_run(intervals)
        cost = total / (runs * work.plain_run)
        if cost > _MOST_COST and total * self.nominal.round_size > _LITTLE:
            raise RuledOutError(f"they would take about {cost:.0f} times as long as the plain runs")
        noisy = self.gains[np.isfinite(self.gains)]
        if not noisy.size or np.median(noisy) < _WORTHWHILE * min(cost, _MOST_COST):
            raise RuledOutError("the linearised network explains too little of the noise")


class Controller:
    """For one question. Unless controls are `demanded`, they must be worth their cost for some number of runs."""

    def __init__(self, question: Question) -> None:
        self.question = question
        self._outlooks: dict[int, _Outlook | RuledOutError] = {}

    @functools.cached_property
    def switches(self) -> Switches:
        return Switches(self.question.model)

    def plan(self, design: Design, pilot: Sequence[int] = (), like: Design | None = None) -> Plan:
        question = self.question
        arguments = (question.model, question.times, design, question.options, question.seed, pilot, question.points)
        return make_plan(*arguments, like=like, tracks_doses=True)

    def _outlook(self, design: Design, runs: int, demanded: bool) -> _Outlook:
        if runs < _FEWEST_RUNS and not demanded:
            raise RuledOutError(f"there are fewer than {_FEWEST_RUNS} runs")
        variants = len(design.variants)
        if variants not in self._outlooks:
            try:
                self._outlooks[variants] = _Outlook(self, design)
            except RuledOutError as reason:
                self._outlooks[variants] = reason
        if isinstance(outlook := self._outlooks[variants], RuledOutError):
            raise outlook
        if not demanded:
            outlook.require_worth(runs)
        return outlook

    def expected_gains(self, design: Design, runs: int, demanded: bool) -> Floats | None:
        """(point, time, observable): about how many times smaller the variances will be, if there will be controls."""
        try:
            return np.nan_to_num(self._outlook(design, runs, demanded).gains, nan=1)
        except (RuledOutError, np.linalg.LinAlgError, *FAILURES):
            return None

    def controlled_plan(self, design: Design, runs: int, demanded: bool) -> Plan:
        """Or else a `RuledOutError`. If the model fails, the plain ensemble is left to say how."""
        try:
            return self._with_controls(design, self._outlook(design, runs, demanded).grid)
        except np.linalg.LinAlgError:
            raise RuledOutError("the linearised network is singular") from None
        except FAILURES:
            raise RuledOutError("a run failed while they were planned") from None

    def _with_controls(self, design: Design, grid: Grid) -> Plan:
        question, plan, schedule = self.question, self.plan(design), grid.schedule
        times = survey_times(schedule, question.times)
        surveys = survey(question, self.plan(design, (_STREAM, 1)), times, SURVEY_RUNS)
        drift, key = Drift(plan.network), stream_key(question.seed, 0, _STREAM, 2)
        readouts, places = plan.observables.readouts.after_rows(plan.network.rows.size - 1)
        [typical] = schedule.times(np.full((1, schedule.intervals), 1 / 2))
        groups = []
        for group, its in zip(plan.groups, surveys, strict=True):
            controls = Controls(drift, schedule, weights_for(drift, its, plan.observables, grid), places, key)
            groups.append(dataclasses.replace(group, times=typical, readouts=readouts, controls=controls))
        return self.using_controls(dataclasses.replace(plan, groups=groups))

    def using_controls(self, plan: Plan) -> Plan:
        """Its estimates take up the controls that a summary has. That needs no weights."""
        # A switch that comes a little later in one variant would seldom be sampled.
        is_moved = np.array([any(self.switches.are_moved_by(name) for name, _ in v.values) for v in plan.variants])
        return dataclasses.replace(plan, stays_plain=is_moved[plan.contrasts.variant].max(axis=0))
