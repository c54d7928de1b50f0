"""How much noise control variates may hide in states that few runs reach.

They remove what a linear network would do, and leave the rest. If a law bends sharply in a tail, as at a cap, that rest
comes from a few runs, and an ensemble that has met none of them looks far more precise than it is.
"""

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.controls.survey import Survey
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.lowering.drift import Drift

_REACH = 6  # standard deviations, within which a count may go
_SECTIONS = 4  # into which the stretch with the sharpest bend is cut, again and again
_LOOKS, _MOST_POINTS = 6, 4  # times, and points of a sweep
_OF_A_LIFETIME = 1 / 4  # for which one sample stands, about


@np.errstate(all="ignore")
def abruptness(drift: Drift, survey: Survey) -> float:
    """Return what controls leave in a run that meets the sharpest bend, as a multiple of a plain run's difference.

    A bend is how far a law's rise with one more molecule departs from its usual one. It is measured against that usual
    rise, or against the rate at which such a molecule is removed if that is more.
    """
    if not drift.readers:
        return 0
    survey = survey.of_variants(slice(None, None, -(-survey.variants // _MOST_POINTS)))
    times = survey.times[np.unique(np.linspace(0, len(survey.times) - 1, _LOOKS + 1).astype(int))[1:]]
    formulas, x, t = survey.at(times)
    rows, usual = list(drift.readers), survey.mean(x)
    spread = np.sqrt(np.maximum(survey.mean(x**2) - usual**2, np.maximum(usual, 1)))[rows].round()
    removal = survey.mean(_removal(drift, drift.rates(formulas, x, t)))[rows] / np.maximum(usual[rows], 1)
    removal = np.maximum(removal, 1 / (survey.times[-1] - survey.times[0]))

    # All else is as in one run, so that counts are whole and the other rows suit each other.
    base, formulas = x[..., :: survey.runs], ArrayFormulas(drift.network, survey.coefficients[..., :1])
    laws = [drift.laws[flow] for flow in sorted({flow for flows in drift.readers.values() for flow in flows})]

    def rises(counts: Floats) -> Floats:
        """Turn counts (count, place, variant, time) into the slopes between them, as (law, count, place - 1, ...)."""
        states = np.tile(base[:, None, None], (1, *counts.shape[:2], 1, 1))
        states[rows, np.arange(len(rows))] = counts
        return np.asarray(np.diff(formulas.values(laws, states, times), axis=2) / np.diff(counts, axis=1))

    centre = usual[rows].round()
    slopes = np.nan_to_num(rises(np.stack([np.maximum(centre - spread, 0), centre + spread], axis=1)))
    scales, sharpest = np.maximum(np.abs(slopes), removal[:, None]), 0.0
    for low, high in ((np.maximum(centre - _REACH * spread, 0), centre), (centre, centre + _REACH * spread)):
        while True:
            counts = np.linspace(low, high, _SECTIONS + 1, axis=1).round()
            bends = np.nan_to_num(np.abs(rises(counts) - slopes) / scales, posinf=0).max(axis=0)
            if (high - low).max() <= _SECTIONS:
                break
            place = bends.argmax(axis=1)[:, None]
            low, high = (np.take_along_axis(counts, place + end, axis=1)[:, 0] for end in (0, 1))
        sharpest = max(sharpest, bends.max())
    return float(f"{_OF_A_LIFETIME * sharpest:.2g}")  # so that no rounding in a law changes a decision


def _removal(drift: Drift, rates: Floats) -> Floats:
    """Return the molecules of each count that are removed in a unit of time, from the flows' rates."""
    network = drift.network
    removed = np.zeros((network.rows.size, *rates.shape[1:]))
    taken = np.maximum(-network.stoichiometry, 0)
    for rows, amounts in zip(network.changed_rows.T, taken.T, strict=True):
        np.add.at(removed, rows, amounts[:, None, None] * rates[: len(rows)])
    return removed
