"""Chooses a system size from the amounts that a model's ODE reaches."""

import math

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.formats.rate_equations import RateEquations
from gpu_rfd.model import Model
from gpu_rfd.model.scope import at_start

_MOLECULES = 1000  # of the most abundant species
_WORK, _MOST_EVALUATIONS = 400_000, 3000  # operators evaluated in all; evaluations of the whole right-hand side
_HORIZON = 1e9


def round_size(model: Model) -> float:
    """Return 1 or 3 times a power of ten, as a factor on the model's amounts."""
    equations, start = RateEquations(model), model.scope.initial_values([{}])
    moving = equations.species
    doses = [model.scope.resolve(v, "an event") for e in model.events for n, v in e.assignments.items() if n in moving]
    amounts = np.abs([0, *(np.ravel(dose)[0] for dose in at_start(doses, start)), *peaks(equations)[: len(moving)]])
    if not (largest := amounts[np.isfinite(amounts)].max()):
        return _MOLECULES
    half_decades = round(2 * math.log10(_MOLECULES / largest))
    return float(f"{3 if half_decades % 2 else 1}e{half_decades // 2}")


@np.errstate(all="ignore")
def peaks(equations: RateEquations) -> NDArray[np.float64]:
    """Find the peaks without events, and for as long as a fixed amount of work reaches.

    What never stops growing tells nothing.
    """
    from scipy.integrate import BDF

    initial, slope = equations.initial, equations.slope
    allowed = min(_MOST_EVALUATIONS, _WORK // max(1, equations.rates.size))
    if not equations.species or allowed < 100:
        return initial
    scale = np.abs(initial).max() or np.abs(slope(0, initial[:, None])).max() or 1
    solver, course = BDF(slope, 0, initial, _HORIZON, rtol=1e-2, atol=1e-6 * scale, vectorized=True), [(0.0, initial)]
    try:
        while solver.status == "running" and solver.nfev + solver.njev < allowed:
            solver.step()
            course.append((solver.t, solver.y.copy()))
    except (ValueError, np.linalg.LinAlgError):  # it blew up
        pass
    peak = np.max([amounts for _, amounts in course], axis=0)
    earlier = np.max([amounts for time, amounts in course if time <= solver.t / 4], axis=0)
    settled = np.where(peak > 1.5 * earlier, initial, peak)
    return settled if settled.any() else np.abs(slope(0, initial[:, None])).ravel()  # what one unit of time makes
