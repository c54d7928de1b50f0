"""How much noise control variates take from the nominal runs. That foretells what they do for a difference."""

import numpy as np

from cpu_reference.controls import corrections
from gpu_rfd.arrays import Floats
from gpu_rfd.controls.grid import Grid
from gpu_rfd.controls.linearisation import Observer
from gpu_rfd.controls.survey import Survey
from gpu_rfd.controls.weights import SHARES, share_times, weights_for
from gpu_rfd.lowering.drift import Drift
from gpu_rfd.planning.observables import Observables

MOST_GAIN = 2**13  # that steps are chosen for


@np.errstate(all="ignore")
def probed_gains(drift: Drift, survey: Survey, observables: Observables, grid: Grid) -> Floats:
    """Return the plain variance over the reduced one, as (point, time, observable). It is NaN where the runs all agree.

    It is rounded to a power of 2, so that no rounding in the linear algebra changes a decision.
    """
    schedule, runs = grid.schedule, np.arange(survey.runs)
    weights = weights_for(drift, survey, observables, grid)
    # Each run takes one of the survey's looks at an interval for its sample.
    shares = SHARES[np.random.RandomState(0).randint(len(SHARES), size=(survey.runs, schedule.intervals))]
    times = schedule.times(shares).T
    times[schedule.sample_stops] = np.take_along_axis(share_times(schedule), np.searchsorted(SHARES, shares).T, axis=1)

    formulas, x, t = survey.at(survey.times)
    looks = np.searchsorted(survey.times, times) * survey.runs + runs
    amounts, drifts = (
        array[:, :, looks].transpose(2, 1, 0, 3)
        for array in (drift.amounts(formulas, x, t), drift.drifts(drift.rates(formulas, x, t)))
    )
    observer = Observer(observables, survey)
    plain = np.stack([observer.values(formula) for formula in observables.formulas], axis=2)
    added = corrections(amounts, drifts, times, schedule, weights)
    plain, added = (array - array.mean(axis=3, keepdims=True) for array in (plain, added))
    explained = np.nan_to_num((plain * added).sum(axis=3) ** 2 / (plain**2).sum(axis=3) / (added**2).sum(axis=3))
    gains = 2 ** np.round(np.log2(1 / np.maximum(1 - explained, 1 / MOST_GAIN)))
    return np.where(np.ptp(plain, axis=3) > 0, gains, np.nan)
