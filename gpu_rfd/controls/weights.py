"""From a linearised network to the weights of `cpu_reference/controls.py`.

They follow exp(J t), by a rule that damps fast reactions at any length of step (SDIRK2). Its error costs a little
variance, and no bias.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from cpu_reference.controls import Schedule, Weights, ends, legendre
from gpu_rfd.arrays import Floats
from gpu_rfd.backends.threads import in_slices
from gpu_rfd.controls.grid import Grid
from gpu_rfd.controls.linearisation import Jacobians, Observer, in_pieces, jacobians
from gpu_rfd.controls.survey import Survey
from gpu_rfd.lowering.drift import Drift
from gpu_rfd.planning.observables import Observables

# A survey looks three times in each interval, where Gauss's rule gives the mean of a parabola's square.
SHARES, SHARE_WEIGHTS = 1 / 2 + np.array([-1, 0, 1]) * math.sqrt(0.15), np.array([5, 8, 5]) / 18

_AT_ONCE = 2**19  # numbers of the weights and their survey, beside which the interpreter's share of the work is small
_GAMMA = 1 - math.sqrt(1 / 2)
_TWICE = (1 - _GAMMA) / _GAMMA  # with A = 1/(1 - γ J t), a step is so much of A², and the rest of A
_NEGLIGIBLE = 1e-100  # smaller weights would end as subnormal numbers, which some processors take slowly

Solver = Callable[[Floats], Floats]  # multiplies rows (variant, row, quantity) by A


def share_times(schedule: Schedule) -> Floats:
    """Return the times at which a survey looks, as (interval, share)."""
    return np.asarray(schedule.edges[:-1, None] + np.diff(schedule.edges)[:, None] * SHARES)


def survey_times(schedule: Schedule, outputs: Floats) -> Floats:
    return np.concatenate([schedule.edges[:1], outputs, share_times(schedule).ravel()])


def weights_for(drift: Drift, survey: Survey, observables: Observables, grid: Grid, threads: int = 1) -> Weights:
    """Work out each variant's weights. The host's threads share the variants out."""
    size, intervals, (outputs, count) = (
        drift.size,
        grid.schedule.intervals,
        (len(observables.times), len(observables.labels)),
    )
    shapes = [
        (intervals, size if grid.is_forward else outputs * count, size),
        (outputs, count, size),
        (intervals, 2, 2, size),
    ]
    matrices, gradients, trends = (np.empty((survey.variants, *shape)) for shape in shapes)

    def fill(some: slice) -> None:
        matrices[some], gradients[some], trends[some] = _weights(drift, survey.of_variants(some), observables, grid)

    in_slices(fill, survey.variants, _AT_ONCE // (matrices[0].size + survey.records[:, 0].size), threads)
    return Weights(matrices, gradients, trends, grid.is_forward)


@np.errstate(all="ignore")
def _weights(drift: Drift, survey: Survey, observables: Observables, grid: Grid) -> tuple[Floats, Floats, Floats]:
    schedule = grid.schedule
    slopes = jacobians(drift, survey, share_times(schedule)[:, 1])
    steps = dataclasses.replace(slopes, values=slopes.values * np.diff(schedule.edges))
    gradients = Observer(observables, survey).gradients(drift)
    last_intervals = np.searchsorted(schedule.edges, observables.times) - 1
    solver = _dense_solver if grid.is_forward else _sparse_solver
    if grid.misses_the_fastest:
        # What relaxes within a small part of the last interval gets no weight. It is seldom there to be sampled.
        for output in np.flatnonzero(last_intervals >= 0):
            solve = solver(steps, last_intervals[output], 1 / 4)
            once = solve(gradients[:, output])
            gradients[:, output] = 2 * once - solve(once)
    matrices = _forward(steps) if grid.is_forward else _backward(steps, gradients, last_intervals)
    arrays = (matrices, gradients, _trends(drift, survey, schedule))
    for of_variant in itertools.chain(*arrays):
        of_variant[~(np.abs(of_variant) > _NEGLIGIBLE)] = 0
    return arrays


def _resolvents(steps: Jacobians, values: Floats) -> Floats:
    """Return 1/(1 - J), as (..., quantity, quantity), for the entries (entry, ...) of some matrices J."""
    size = steps.size
    matrices = np.zeros((*values.shape[1:], size, size))
    matrices[..., steps.changed, steps.read] = -np.moveaxis(values, 0, -1)
    matrices[..., range(size), range(size)] += 1
    # Pivoting leaves rounding errors in place of zeros. Where an absent species could multiply, they would grow.
    return np.where(steps.can_move, np.linalg.inv(matrices), 0)


def _dense_solver(steps: Jacobians, interval: int, factor: float) -> Solver:
    resolvents = _resolvents(steps, factor * steps.values[..., interval])
    return lambda rows: rows @ resolvents


def _sparse_solver(steps: Jacobians, interval: int, factor: float) -> Solver:
    """All variants are the blocks of one matrix."""
    import scipy.sparse.linalg

    values, size = -factor * steps.values[..., interval], steps.size
    corners = size * np.arange(values.shape[1])
    places = [(quantities[:, None] + corners).ravel() for quantities in (steps.read, steps.changed)]
    transposed = scipy.sparse.csc_array((values.ravel(), places), shape=(size * len(corners),) * 2)
    transposed += scipy.sparse.eye_array(transposed.shape[0], format="csc")
    try:
        factors = scipy.sparse.linalg.splu(transposed, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error

    def solve(rows: Floats) -> Floats:
        columns = factors.solve(rows.swapaxes(1, 2).reshape(-1, rows.shape[1]))
        return np.asarray(columns.reshape(len(rows), size, -1).swapaxes(1, 2))

    return solve


def _forward(steps: Jacobians) -> Floats:
    """Take four steps in each interval, by squaring twice."""
    matrices = np.empty((*steps.values.shape[1:], steps.size, steps.size))
    for variant, values in enumerate(steps.values.swapaxes(0, 1)):
        once = _resolvents(steps, _GAMMA / 4 * values)
        quarter = _TWICE * once @ once + (1 - _TWICE) * once
        half = quarter @ quarter
        np.matmul(half, half, out=matrices[variant])
    return matrices


def _backward(steps: Jacobians, gradients: Floats, last_intervals: np.ndarray) -> Floats:
    """Take two steps in each interval. An output's gradients join when the last interval before it is reached."""
    (variants, outputs, observables, size), intervals = gradients.shape, steps.values.shape[2]
    matrices = np.zeros((variants, intervals, outputs * observables, size))
    rows = np.zeros((variants, 0, size))
    for interval in reversed(range(intervals)):
        rows = np.concatenate([*gradients[:, last_intervals == interval].swapaxes(0, 1), rows], axis=1)
        solve = _sparse_solver(steps, interval, _GAMMA / 2)
        for _ in range(2):
            once = solve(rows)
            rows = _TWICE * solve(once) + (1 - _TWICE) * once
        matrices[:, interval, -rows.shape[1] :] = rows
    return matrices


def _trends(drift: Drift, survey: Survey, schedule: Schedule) -> Floats:
    """Return the line and the parabola in the share that fit the mean of each of the `ends`."""
    amounts, drifts = [], []
    for times in in_pieces(survey, share_times(schedule).ravel()):
        formulas, x, t = survey.at(times)
        amounts.append(survey.mean(drift.amounts(formulas, x, t)))
        drifts.append(drift.drifts(survey.mean(drift.rates(formulas, x, t))))
    shape = (drift.size, survey.variants, schedule.intervals, len(SHARES))
    amount, rate = (np.concatenate(pieces, axis=2).reshape(shape) for pieces in (amounts, drifts))
    projection = legendre(SHARES) * SHARE_WEIGHTS * [[3], [5]]  # those are the inverses of the two mean squares
    trends = np.array(ends(amount, rate, SHARES, np.diff(schedule.edges)[:, None])) @ projection.T
    return np.ascontiguousarray(trends.transpose(2, 3, 0, 4, 1))
