"""What the steps are chosen for: the noise that control variates will leave, and the precision that is asked for."""

import dataclasses
import math

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.controls.probe import MOST_GAIN
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.plan import Plan
from gpu_rfd.questions.derivatives import Derivatives
from gpu_rfd.questions.request import Request
from gpu_rfd.questions.tolerance import Search
from gpu_rfd.results.estimating import estimates
from gpu_rfd.steps.aims import Aim
from gpu_rfd.summaries.summary import Summary

MOST_GROWTH = 16  # of the runs, from one choice of steps to the next
_ERRORS_IN_A_HALF_WIDTH = 2.4  # standard errors: those of a 95% interval, and the bias


class Aiming:
    """At first it goes by a probe of nominal runs, and later by an ensemble that fell short of the tolerance."""

    def __init__(self, request: Request, final_runs: int) -> None:
        self.request, self.final_runs = request, final_runs  # fewer runs only bridge a time limit, and stay plain
        self._gains: dict[str, Floats] = {}  # by parameter, as is the next
        self._enough: dict[str, Floats] = {}

    def aim(self, point: int, design: Design, runs: int, name: str) -> Aim:
        request, plain = self.request, Aim.plain(self.request.experiment.shape)
        points = request.experiment.points
        gain, cost = self._gains.get(name), float(points.size if points else 1)
        if gain is None and runs >= self.final_runs and (expected := request.expected_gains(design, runs)):
            gains, cost_of_controls = expected
            cost *= math.sqrt(cost_of_controls)  # the root fits timings, as a pilot's wide steps make its runs slow too
            gain = None if request.controller.switches.are_moved_by(name) else gains[point]
        return Aim(plain.gain if gain is None else gain, self._enough.get(name, plain.enough), cost)

    @np.errstate(all="ignore")
    def learn_from(self, chosen: Derivatives, search: Search, summary: Summary, plan: Plan) -> None:
        """Its numbers are rounded down, so that the last bits of a sum cannot change a step."""
        ratios = np.nan_to_num(estimates(summary, plan).at(chosen.positions).variance_ratio, nan=1)
        allowed = search.surely_allowed(summary, plan) / _ERRORS_IN_A_HALF_WIDTH
        gains, enough = _rounded_down(np.clip(ratios, 1, MOST_GAIN)), _rounded_down(np.nan_to_num(allowed, posinf=0))
        over_points = tuple(range(gains.ndim - 3))
        for index, step in enumerate(chosen.steps):
            self._enough[step.name] = enough[..., index].min(axis=over_points)
            if plan.uses_controls:
                self._gains[step.name] = gains[..., index].max(axis=over_points)


def _rounded_down(values: Floats) -> Floats:
    return np.asarray(2 ** (np.floor(4 * np.log2(values)) / 4))


def runs_needed(chosen: Derivatives, search: Search, summary: Summary, plan: Plan) -> int:
    """Guess how many runs the next choice of steps must serve."""
    found, bare = chosen.estimate(summary, plan), estimates(summary, plan).at(chosen.positions)
    # The part of a bar that only holds the bias goes with the step, and asks for few more runs.
    is_floor = found.stderr <= chosen.bias_floor
    floor = np.where(is_floor, 0, 0 if found.step_floor is None else found.step_floor)
    bare = dataclasses.replace(found, noise=np.where(is_floor, bare.noise, found.noise), step_floor=floor)
    of_noise = dataclasses.replace(search, estimate=lambda summary, plan: bare).worst_excess(summary, plan)
    # With the step shrinking too, the error falls as the 2/5 power of the runs.
    growth = max(min(of_noise, MOST_GROWTH) ** 2.5, math.sqrt(search.worst_excess(summary, plan)))
    return math.ceil(summary.runs * min(MOST_GROWTH, growth))
