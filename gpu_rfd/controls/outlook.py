"""What a few nominal runs tell of control variates: the grid to take, and whether they are worth their cost."""

import functools

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.controls.grid import Grid, Spans
from gpu_rfd.controls.linearisation import jacobians
from gpu_rfd.controls.policy import RuledOutError
from gpu_rfd.controls.probe import probed_gains
from gpu_rfd.controls.survey import Survey, survey
from gpu_rfd.controls.switches import Switches, has_brief_pulse
from gpu_rfd.controls.weights import survey_times
from gpu_rfd.controls.work import Work
from gpu_rfd.ensemble.question import Question
from gpu_rfd.lowering.drift import Drift
from gpu_rfd.planning.plan import Plan

_SCOUTS, _LOOKS, _PROBES = 2, 9, 16  # nominal runs and the times at which each is looked at, and those of the probe
_FINENESSES = (6, 4, 3, 2, 1.5, 1)
_RUN_BUDGET = 1.8  # of a plain run. The finest grid within it is taken
_MODEST_GAIN, _MODEST_FINENESS = 256, 1.5  # below this gain the network's curvature is the limit, and not the grid
_MOST_COST = 10  # of the plain ensemble, with the setting up, unless it is all very little
_LITTLE = 2e8  # work
_WORTHWHILE = 8  # the gain beyond the cost that the probe must promise. Differences gain less than nominal runs
_MOST_NUMBERS = 2**26  # in the weights and their survey


class Outlook:
    """For any design with as many variants as `plan` has. `nominal` is the plan of the runs that are looked at."""

    def __init__(self, question: Question, nominal: Plan, plan: Plan, switches: Switches) -> None:
        self.question, self.nominal, self.drift = question, nominal, Drift(nominal.network)
        if not (question.times[-1] and self.drift.size):
            raise RuledOutError("no reaction has any time or anything to change")
        [scout] = survey(question, nominal, np.linspace(0, question.times[-1], _LOOKS), _SCOUTS, only_nominal=True)
        self.work = Work.of(plan, self.drift, scout.trials)
        fastest, busiest = self._paces(scout)
        # What relaxes faster than reactions fire is nearly always absent.
        self._spans = Spans(question.times, switches.times(), fastest=float(f"{np.fmin(fastest, busiest):.2g}"))
        self._misses_the_fastest = bool(fastest > busiest)
        self._fineness = self._affordable_fineness()
        if has_brief_pulse(scout, self._spans.schedule(min(self._fineness, _MODEST_FINENESS))):
            raise RuledOutError("a rate has a pulse in time that is too brief to be sampled")

    @np.errstate(all="ignore")
    def _paces(self, scout: Survey) -> tuple[float, float]:
        """The highest rate at which a count relaxes, and the highest at which reactions fire."""
        slopes, rates = jacobians(self.drift, scout, scout.times), self.drift.rates(*scout.at(scout.times))
        firing = scout.mean(rates[: len(scout.network.reactions)].sum(axis=0))
        return np.abs(slopes.values[slopes.changed == slopes.read]).max(initial=0), firing.max()

    def _affordable_fineness(self) -> float:
        work, intervals = self.work, self._spans.intervals
        fitting = [f for f in _FINENESSES if work.numbers(intervals(f)) * self.nominal.round_size <= _MOST_NUMBERS]
        if not fitting:
            raise RuledOutError("the weights would take too much memory. Ask for fewer observables, times or points")
        cheap = [f for f in fitting if work.of_a_run(intervals(f)) <= _RUN_BUDGET * work.plain_run]
        return max(cheap, default=min(fitting))

    def _grid(self, fineness: float) -> Grid:
        return Grid(self._spans.schedule(fineness), self.work.is_forward, self._misses_the_fastest)

    @functools.cached_property
    def gains(self) -> Floats:
        """(point, time, observable), as `probed_gains` finds them."""
        grid = self._grid(self._fineness)
        times = survey_times(grid.schedule, self.question.times)
        [probe] = survey(self.question, self.nominal, times, _PROBES, only_nominal=True)
        return probed_gains(self.drift, probe, self.nominal.observables, grid)

    @functools.cached_property
    def _typical_gain(self) -> float:
        noisy = self.gains[np.isfinite(self.gains)]
        return float(np.sqrt(np.quantile(noisy, [0.25, 0.5]).prod())) if noisy.size else 1

    @functools.cached_property
    def grid(self) -> Grid:
        is_modest = self._fineness > _MODEST_FINENESS and self._typical_gain < _MODEST_GAIN
        return self._grid(_MODEST_FINENESS if is_modest else self._fineness)

    def _cost(self, runs: int, intervals: int) -> float:
        """As a multiple of the plain ensemble's. Work that nobody would notice counts as no more than twice that."""
        total, plain = self.work.of_setting_up(intervals) + runs * self.work.of_a_run(intervals), self.work.plain_run
        cost = total / (runs * plain)
        return cost if total * self.nominal.round_size > _LITTLE else min(cost, 2)

    def require_worth(self, runs: int) -> None:
        if (cost := self._cost(runs, self._spans.intervals(self._fineness))) > _MOST_COST:
            raise RuledOutError(f"they would take about {cost:.0f} times as long as the plain runs")
        if self._typical_gain < _WORTHWHILE * self._cost(runs, self.grid.schedule.intervals):
            raise RuledOutError("the linearised network explains too little of the noise")
