"""A few runs in which each variant has a twin that takes every leap in two. Their gap shows the leaps' bias.

They have streams of their own, and no clock is read, so every back end finds the same.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.ensemble.progress import Purpose
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.methods import LeapingWithTwins
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.planning.work import RunWork
from gpu_rfd.results.estimates import largest_response
from gpu_rfd.results.estimating import variance_estimates
from gpu_rfd.steps.rule import standard_errors

NEGLIGIBLE = 1e-3  # of an estimate, is a bias that does not matter
_STREAM = 2**32 + 1  # beyond those of the steps' pilots and of the control variates
_FEWEST_RUNS, _USUAL_RUNS = 8, 32
_SLIGHT = 0.05  # of an observable's largest response, below which the size of another no longer counts
STIFF_COST = 3  # times as dear as an ordinary variant is each of a pair of stiff twins, and so they are fewer
MOST_FOR_MEANS = 1024  # runs, which show a bias of a fifth of a standard deviation or so, even if twins part ways
_ROUNDING = 1e-11  # of a value; a smaller gap is none


class Gaps(NamedTuple):
    """Holds what the twins show of some estimates. Each is (time, observable, contrast), after any point."""

    bias: Floats
    bias_stderr: Floats
    evident: Floats  # the least bias that is surely not the twins' noise
    value: Floats  # of the estimate itself
    noise: Floats  # the standard error that it will have, without control variates
    size: Floats  # of the estimate, or more if it passes through 0 or is slight beside its observable's others

    @property
    def shown(self) -> Floats:
        """Return the size of the bias where it is evident, and elsewhere 0."""
        return np.where(np.abs(self.bias) > self.evident, np.abs(self.bias), 0)

    def of(self, observables: slice | list[int]) -> "Gaps":
        return Gaps._make(array[..., observables, :] for array in self)


class Twins(NamedTuple):
    of_means: Gaps
    of_contrasts: Gaps
    of_variances: Gaps | None
    trials: float  # of an average run
    work: float  # of a run of the main ensemble, in the units of `planning/work.py`


def twin_runs(runs: int, are_alone: bool) -> int:
    """Return how many twin runs serve a main ensemble of so many.

    There are more if they `are_alone` in vouching for the length, as when the user gives it.
    """
    return max(_FEWEST_RUNS, min(runs // 4, _USUAL_RUNS), math.ceil(runs / (4 if are_alone else 512)))


def measure(
    engine: Engine, experiment: Experiment, design: Design, runs: int, labels: list[str], order: int = 2
) -> Twins:
    """Measure the bias that a main ensemble of so many runs will have in some observables.

    It goes as a power of the leaps' length, which is its `order`. Stiff leaps also pass over noise, which no length
    vouches for and which parts a twin from its variant. The nominal variant then gets as many twins as it has runs.
    """
    method = LeapingWithTwins(**vars(experiment.method))
    experiment = dataclasses.replace(experiment.as_pilot(_STREAM), labels=labels, method=method)
    few = twin_runs(runs // STIFF_COST if method.is_stiff else runs, are_alone=bool(method.tau) or order < 2)
    twins, many = _measured(engine, experiment, design, runs, few, order), min(runs, MOST_FOR_MEANS)
    means = twins.of_means
    if method.is_stiff and many > few and (means.bias_stderr > np.fmax(means.noise, NEGLIGIBLE * means.size)).any():
        return twins._replace(of_means=_measured(engine, experiment, Design(), runs, many, order).of_means)
    return twins


@np.errstate(all="ignore")
def _measured(engine: Engine, experiment: Experiment, design: Design, runs: int, few: int, order: int) -> Twins:
    plan = make_plan(experiment, design)
    bias_per_gap = 1 / (1 - 2.0**-order)  # since halving a leap leaves that share of its bias
    summaries = engine.evaluate(plan, few, Purpose("to measure the bias of the leaps", serves=None))
    summary, count = summaries.summary, len(design.contrasts)

    def gaps(gap: Floats, gap_stderr: Floats, value: Floats, stderr: Floats, least: Floats | float = 0) -> Gaps:
        size = np.abs(np.nan_to_num(value))
        size = np.maximum(np.maximum(size, size.max(axis=-3, keepdims=True) / 10), least)
        bias_stderr = bias_per_gap * gap_stderr
        # Four standard errors, because a large table has many chances to show a bias that is not there.
        evident = np.fmax(standard_errors(4, few) * bias_stderr, _ROUNDING * np.abs(value))
        return Gaps(bias_per_gap * gap, bias_stderr, evident, value, stderr * math.sqrt(few / runs), size)

    def of_contrasts(values: Floats, stderr: Floats) -> Gaps:
        own, least = (
            values[..., :count],
            0 if design.scales is None else _SLIGHT * largest_response(values[..., :count], design.scales),
        )
        return gaps(values[..., count + 1 :], stderr[..., count + 1 :], own, stderr[..., :count], least)

    values, stderr = summary.contrasts.mean[0], np.sqrt(summary.contrasts.covariance[0, 0] / few)
    mean, mean_stderr = summary.nominal.mean[0], np.sqrt(summary.nominal.covariance[0, 0] / few)
    variances = variance_estimates(summary, plan) if design.asks_for_variance else None
    trials = float(summaries.tallies[0]) / summaries.runs / len(plan.groups)
    return Twins(
        gaps(values[..., [count]], stderr[..., [count]], mean[..., None], mean_stderr[..., None]),
        of_contrasts(values, stderr),
        of_contrasts(variances.value, variances.noise) if variances else None,
        trials,
        plan.round_size * max(trials, 1) * RunWork.of(plan.groups[0], len(plan.variants) // 2, 1, 0).trial,
    )
