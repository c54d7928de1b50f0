"""Finds and names any observation of a series that the particles could not explain."""

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import SimulationError
from gpu_rfd.measurements.data import Data

_FEW_PARTICLES = 3  # that carry the weight
_FAR_OFF = 6  # standard deviations from the particles that carry it, which may be many if they are in one state


class CollapseError(SimulationError):
    """No particle can explain an observation."""


@np.errstate(all="ignore")
def unexplained(data: Data, effective: Floats, mean: Floats, sd: Floats) -> str:
    """Name the worst observation and say what may help, or return "". The arrays are those of a `Likelihood`."""
    places = data.condition_of_row, data.time_of_row
    is_far_off = (np.abs(data.values - mean[places]) > _FAR_OFF * sd[places] + 0.5).any(axis=1)
    carrying = np.where(is_far_off, np.minimum(effective[places], 1), effective[places])
    if carrying[row := int(np.nanargmin(carrying))] >= _FEW_PARTICLES:
        return ""
    pairs = zip(data.labels, data.values[row], strict=True)
    seen = " and ".join(f"{label} = {value:g}" for label, value in pairs if not np.isnan(value)) or "the row"
    where = f" in the series {data.series[data.condition_of_row[row]]!r}" * (len(data.series) > 1)
    return (
        f"{'Hardly any' if carrying[row] else 'No'} particle could explain {seen} at time "
        f"{data.times[data.time_of_row[row]]:g}{where}. Look for an error in that row, or allow more noise in "
        "observables=."
    )
