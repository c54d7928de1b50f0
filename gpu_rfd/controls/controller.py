"""Decides whether a design gets control variates, by counting, and adds them to its plan."""

import functools
from dataclasses import replace

import numpy as np

from gpu_rfd.backends.threads import usable_cores
from gpu_rfd.controls.grid import Grid
from gpu_rfd.controls.outlook import Outlook
from gpu_rfd.controls.policy import RuledOutError, ruled_out_by_failures
from gpu_rfd.controls.survey import survey
from gpu_rfd.controls.switches import Switches
from gpu_rfd.controls.weights import survey_times, weights_for
from gpu_rfd.controls.work import SURVEY_RUNS
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.lowering.drift import Drift
from gpu_rfd.planning.controls import Controls
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.plan import Plan
from gpu_rfd.planning.planner import make_plan, stream_key

_FEWEST_RUNS = 64  # for which controls are tried unasked
_STREAM = 2**32  # beyond the numbers of runs that name the streams of the steps' pilots


class Controller:
    """Serves one question. Unless controls are `demanded`, they must be worth their cost for some number of runs."""

    def __init__(self, engine: Engine, experiment: Experiment) -> None:
        self.engine, self._model, self._labels = engine, experiment.model, experiment.labels
        self._outlooks: dict[int, Outlook | str] = {}  # by the number of variants: an outlook, or why there is none

    @functools.cached_property
    def switches(self) -> Switches:
        return Switches(self._model, self._labels)

    def outlook(self, experiment: Experiment, design: Design, runs: int, demanded: bool) -> Outlook:
        """Return what a few nominal runs promise, or raise a `RuledOutError` if that is too little."""
        if experiment.method.is_stiff:
            raise RuledOutError("stiff leaps have none")
        if runs < _FEWEST_RUNS and not demanded:
            raise RuledOutError(f"there are fewer than {_FEWEST_RUNS} runs")
        variants = len(design.variants)
        if variants not in self._outlooks:
            nominal = _plan(experiment.as_pilot(_STREAM, 0, like=design), Design())
            try:
                with ruled_out_by_failures():
                    self._outlooks[variants] = Outlook(self.engine, design, nominal, self.switches)
            except RuledOutError as reason:
                self._outlooks[variants] = str(reason)  # as the error would keep its callers' arrays alive
        if isinstance(outlook := self._outlooks[variants], str):
            raise RuledOutError(outlook)
        if not demanded:
            outlook.require_worth(runs)
        return outlook

    def controlled_plan(self, experiment: Experiment, design: Design, grid: Grid) -> Plan:
        """Return the design's plan with control variates on an outlook's grid, or raise a `RuledOutError`."""
        plan, schedule = _plan(experiment, design), grid.schedule
        drift, key = Drift(plan.network), stream_key(experiment.seed, 0, _STREAM, 2)
        readouts, places = plan.observables.readouts.after_rows(plan.network.rows.size - 1)
        [typical] = schedule.times(np.full((1, schedule.intervals), 1 / 2))
        with ruled_out_by_failures():
            surveyed = _plan(experiment.as_pilot(_STREAM, 1), design)
            surveys = survey(self.engine, surveyed, survey_times(schedule, experiment.times), SURVEY_RUNS)
            threads = self.engine.options.threads or usable_cores()
            weights = [weights_for(drift, its, plan.observables, grid, threads) for its in surveys]
        groups = [
            replace(group, times=typical, readouts=readouts, controls=Controls(drift, schedule, its, places, key))
            for group, its in zip(plan.groups, weights, strict=True)
        ]
        return self.using_controls(replace(plan, groups=groups))

    def using_controls(self, plan: Plan) -> Plan:
        """Have a plan's estimates take up the controls that a summary holds. That needs no weights."""
        # A switch that comes a little later in one variant would seldom be sampled.
        is_moved = np.array([any(self.switches.are_moved_by(name) for name, _ in v.values) for v in plan.variants])
        return replace(plan, stays_plain=is_moved[plan.contrasts.variant].max(axis=0))


def _plan(experiment: Experiment, design: Design) -> Plan:
    return make_plan(replace(experiment, tracks_doses=True), design)
