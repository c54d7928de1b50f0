"""From a group's records to the corrections of its control variates, by the reference."""

import numpy as np

from cpu_reference import controls as reference
from gpu_rfd.arrays import Floats
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.planning.group import Group

_MOST_ENTRIES = 2**22  # rates and counts that are held at a time


def states_in(records: Floats, rows: int) -> Floats:
    """Turn (run, stop, readout, variant) into (row, variant, stop × run), with the constant row as the last."""
    runs, stops, _, variants = records.shape
    x = np.ones((rows, variants, stops, runs))
    x[:-1] = records[:, :, : rows - 1].transpose(2, 3, 1, 0)
    return x.reshape(rows, variants, -1)


def at_each_stop(coefficients: Floats, stops: int) -> Floats:
    """Return coefficients (coefficient, variant, run or 1) that go with `states_in`."""
    return np.tile(coefficients, stops) if coefficients.shape[2] > 1 else coefficients


def simulated_coefficients(group: Group, runs: range) -> Floats:
    """Return them as the group's precision rounds them, which its drift must follow."""
    return group.values_for(runs)[1].astype(group.real).astype(float)


@np.errstate(all="ignore")
def reference_corrections(group: Group, runs: range, records: Floats, points: int) -> Floats:
    """Return the corrections as (run, output, observable, variant)."""
    controls = group.controls
    assert controls is not None
    drift, (_, stops, _, variants) = controls.drift, records.shape
    times, coefficients = controls.times_for(runs), simulated_coefficients(group, runs)
    found = np.empty((len(runs), *controls.weights.gradients.shape[1:3], variants))
    at_once = points * max(1, _MOST_ENTRIES // (stops * variants * group.network.entries_per_variant))
    for offset in range(min(points, len(runs))):
        weights = controls.weights_at((runs.start + offset) % points, variants)
        for first in range(offset, len(runs), at_once):
            some = slice(first, min(first + at_once, len(runs)), points)  # later records may be unfinished
            theirs = coefficients[..., some] if coefficients.shape[2] > 1 else coefficients
            formulas = ArrayFormulas(group.network, at_each_stop(theirs, stops))
            x, t = states_in(records[some], group.network.rows.size), times[some].T
            amounts, drifts = (
                array.reshape(drift.size, variants, *t.shape).transpose(2, 1, 0, 3)
                for array in (drift.amounts(formulas, x, t.ravel()), drift.drifts(drift.rates(formulas, x, t.ravel())))
            )
            found[some] = reference.corrections(amounts, drifts, t, controls.schedule, weights).transpose(3, 1, 2, 0)
    return found
