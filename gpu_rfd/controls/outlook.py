"""What a few nominal runs tell of control variates: the grid to take, and whether they are worth their cost."""

import functools

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.controls.abruptness import abruptness
from gpu_rfd.controls.grid import Grid, Spans
from gpu_rfd.controls.linearisation import jacobians
from gpu_rfd.controls.policy import RuledOutError, ruled_out_by_failures
from gpu_rfd.controls.probe import probed_gains
from gpu_rfd.controls.survey import Survey, survey
from gpu_rfd.controls.switches import Switches, has_brief_pulse
from gpu_rfd.controls.weights import survey_times
from gpu_rfd.controls.work import Work
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.expressions.tree import walk
from gpu_rfd.lowering.drift import Drift
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.plan import Plan

_SCOUTS, _LOOKS, _PROBES = 2, 9, 16  # nominal runs and the times at which each is looked at, and those of the probe
OUTLOOK_RUNS = _SCOUTS + _PROBES
_FINENESSES = (6, 4, 3, 2, 1.5, 1)
# The finest grid is taken whose run costs at most so many plain runs, or runs on the coarsest grid, or so much work.
_OF_PLAIN, _OF_COARSEST, _SLIGHT_RUN = 1.5, 1.25, 2e4
_MODEST_GAIN, _MODEST_FINENESS = 256, 1.5  # below this gain the network's curvature is the limit, and not the grid
_MOST_COST = 10  # of the plain ensemble, with the setting up, unless it is all very little
_LITTLE = 2e8  # work
_WORTHWHILE = 8  # the gain beyond the cost that the probe must promise. Differences gain less than nominal runs
_MANY_NUMBERS, _MOST_NUMBERS = 2**26, 2**28  # in the weights and their survey: unasked, and at all
_TOO_LARGE = "the weights would take too much memory. Ask for fewer observables, times or points"


class Outlook:
    """Serves any design with as many variants as this one. `nominal` is the plan of the runs that are looked at."""

    def __init__(self, engine: Engine, design: Design, nominal: Plan, switches: Switches) -> None:
        if nominal.network.ends_when_decided:
            raise RuledOutError("the linearised network does not predict reached or first_time")
        if any(node.op == "new" for node in walk(nominal.observables.formulas)):
            raise RuledOutError("new_firings(...) spans two output times")
        if not all(burst.mean for burst in nominal.network.bursts):
            raise RuledOutError("the mean size of a burst has no simple formula")
        self.engine, self.nominal, self.drift = engine, nominal, Drift(nominal.network)
        start, end = nominal.groups[0].start, nominal.times[-1]
        if not (end > start and self.drift.size):
            raise RuledOutError("no reaction has any time or anything to change")
        [scout] = survey(engine, nominal, np.linspace(start, end, _LOOKS), _SCOUTS, only_nominal=True)
        self.work = Work.of(design, nominal, self.drift, scout.trials)
        fastest, busiest = self._paces(scout)
        # What relaxes faster than reactions fire is nearly always absent.
        self._spans = Spans(start, nominal.times, switches.times(), fastest=float(f"{np.fmin(fastest, busiest):.2g}"))
        self._misses_the_fastest = bool(fastest > busiest)
        self._fineness = self._affordable_fineness()
        if has_brief_pulse(scout, self._spans.schedule(min(self._fineness, _MODEST_FINENESS))):
            raise RuledOutError("a rate has a pulse in time that is too brief to be sampled")

    @np.errstate(all="ignore")
    def _paces(self, scout: Survey) -> tuple[float, float]:
        """Return the highest rate at which a count relaxes, and the highest at which reactions fire."""
        slopes, rates = jacobians(self.drift, scout, scout.times), self.drift.rates(*scout.at(scout.times))
        firing = scout.mean(rates[: len(scout.network.reactions)].sum(axis=0))
        return np.abs(slopes.values[slopes.changed == slopes.read]).max(initial=0), firing.max()

    def _numbers(self, fineness: float) -> int:
        return self.work.numbers(self._spans.intervals(fineness)) * self.nominal.round_size

    def _affordable_fineness(self) -> float:
        if self._numbers(min(_FINENESSES)) > _MOST_NUMBERS:
            raise RuledOutError(_TOO_LARGE)
        work = {f: self.work.of_a_run(self._spans.intervals(f)) for f in _FINENESSES}
        budget = max(_OF_PLAIN * self.work.plain_run, _OF_COARSEST * min(work.values()), _SLIGHT_RUN)
        affordable = (f for f in _FINENESSES if work[f] <= budget and self._numbers(f) <= _MANY_NUMBERS)
        return max(affordable, default=min(_FINENESSES))

    def _grid(self, fineness: float) -> Grid:
        return Grid(self._spans.schedule(fineness), self.work.is_forward, self._misses_the_fastest)

    @functools.cached_property
    def _probe(self) -> Survey:
        times = survey_times(self._spans.schedule(self._fineness), self.nominal.times)
        with ruled_out_by_failures():
            return survey(self.engine, self.nominal, times, _PROBES, only_nominal=True)[0]

    @functools.cached_property
    def gains(self) -> Floats:
        """Return the gains (point, time, observable) that `probed_gains` finds."""
        with ruled_out_by_failures():
            return probed_gains(self.drift, self._probe, self.nominal.observables, self._grid(self._fineness))

    @functools.cached_property
    def abruptness(self) -> float:
        return abruptness(self.drift, self._probe)

    @functools.cached_property
    def _typical_gain(self) -> float:
        noisy = self.gains[np.isfinite(self.gains)]
        lower, median = np.quantile(noisy, [0.25, 0.5]) if noisy.size else (1, 1)
        return float(np.cbrt(lower**2 * median))  # an entry that gains nothing still pays

    @functools.cached_property
    def grid(self) -> Grid:
        is_modest = self._fineness > _MODEST_FINENESS and self._typical_gain < _MODEST_GAIN
        return self._grid(_MODEST_FINENESS if is_modest else self._fineness)

    def cost(self, runs: int, intervals: int) -> float:
        """Return the cost with the setting up, as a multiple of the plain ensemble's."""
        return (self.work.of_setting_up(intervals) / runs + self.work.of_a_run(intervals)) / self.work.plain_run

    def _felt_cost(self, runs: int, intervals: int) -> float:
        """Work that nobody would notice counts as no more than twice the plain ensemble's."""
        cost = self.cost(runs, intervals)
        return cost if cost * runs * self.work.plain_run * self.nominal.round_size > _LITTLE else min(cost, 2)

    def require_room(self, copies: int = 1) -> None:
        """Raise a `RuledOutError` unless the weights of so many times the design's variants fit in memory."""
        if copies * self._numbers(self._fineness) > _MANY_NUMBERS:
            raise RuledOutError(_TOO_LARGE)

    def require_worth(self, runs: int) -> None:
        """Raise a `RuledOutError` unless controls pay for so many runs."""
        self.require_room()
        if (cost := self._felt_cost(runs, self._spans.intervals(self._fineness))) > _MOST_COST:
            raise RuledOutError(f"they would take about {cost:.0f} times as long as the plain runs")
        if self._typical_gain < _WORTHWHILE * self._felt_cost(runs, self.grid.schedule.intervals):
            raise RuledOutError("the linearised network explains too little of the noise")
