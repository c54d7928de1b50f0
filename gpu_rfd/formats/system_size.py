"""Chooses a system size from the amounts that a model's ODE reaches."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.formats.rate_equations import RateEquations
from gpu_rfd.model import Model
from gpu_rfd.model.scope import at_start

_MOLECULES = 1000  # of the most abundant species
_WORK, _MOST_EVALUATIONS = 400_000, 3000  # operators evaluated in all; evaluations of the whole right-hand side
_HORIZON = 1e9
_SEED, _MOST_RAISED = 10, 1e4  # molecules of a species that drives the course, and the factor that those may cost
MOST_SEEDS = 4  # sizes that are tried, each at the cost of solving the ODE
_ANOTHER = 0.2  # of the greatest change in a course, by which another differs


class _Course(NamedTuple):
    times: NDArray[np.float64]
    amounts: NDArray[np.float64]  # (time, name)


class Size(NamedTuple):
    size: float
    least: float  # which makes the larger amounts about 1,000 molecules
    reason: str


def chosen_size(model: Model, its_size: float) -> Size:
    """Choose 1 or 3 times a power of ten, for a model that has been read at some size."""
    equations, start = RateEquations(model), model.scope.initial_values([{}])
    moving, course = equations.species, _course(equations, equations.initial)
    doses = [model.scope.resolve(v, "an event") for e in model.events for n, v in e.assignments.items() if n in moving]
    amounts = np.abs(
        [0, *(np.ravel(dose)[0] for dose in at_start(doses, start)), *peaks(equations, course)[: len(moving)]]
    )
    taken = enough = least = _rounded(_MOLECULES / (amounts[np.isfinite(amounts)].max() or 1))
    reason, advice = "which makes the larger amounts about 1,000 molecules", ""
    initial, changes = equations.initial[: len(moving)], np.ptp(course.amounts[:, : len(moving)], axis=0)
    # The largest of the amounts that would be lost comes first, as the others may then not matter.
    for _ in range(MOST_SEEDS):
        if not ((is_lost := (initial > 0) & (initial * enough < 0.5)).any() and changes.any()):
            break
        without = _changes_without(equations, is_lost, course.times[-1])
        if not np.abs(without - changes).max() > _ANOTHER * changes.max():
            break
        seed = int(np.where(is_lost, initial, 0).argmax())
        enough = _rounded(_SEED / initial[seed])
        if without.max() < _ANOTHER * changes.max() and enough <= _MOST_RAISED * least:
            taken, reason = enough, f"since little would happen without some molecules of {moving[seed]!r}"
        else:
            better = _rounded(enough * its_size)
            advice = f". The course depends on amounts that then round to 0, which system_size={better:g} keeps"
    return Size(float(f"{taken * its_size:.1g}"), float(f"{least * its_size:.1g}"), reason + advice)


def _rounded(factor: float) -> float:
    half_decades = round(2 * math.log10(factor))
    return float(f"{3 if half_decades % 2 else 1}e{half_decades // 2}")


def _changes_without(equations: RateEquations, is_lost: NDArray[np.bool_], end: float) -> NDArray[np.float64]:
    """Return how far each species moves if some start at 0. It is NaN if the solver does not get as far."""
    initial = equations.initial.copy()
    initial[: len(is_lost)][is_lost] = 0
    course = _course(equations, initial, end)
    return np.where(course.times[-1] > end / 100, np.ptp(course.amounts[:, : len(is_lost)], axis=0), np.nan)


@np.errstate(all="ignore")
def _course(equations: RateEquations, initial: NDArray[np.float64], end: float = _HORIZON) -> _Course:
    """Solve without events, and for as long as a fixed amount of work reaches."""
    from scipy.integrate import BDF

    slope, times, amounts = equations.slope, [0.0], [initial]
    allowed = min(_MOST_EVALUATIONS, _WORK // max(1, equations.rates.size))
    if equations.species and allowed >= 100:
        scale = np.abs(initial).max() or np.abs(slope(0, initial[:, None])).max() or 1
        solver = BDF(slope, 0, initial, end, rtol=1e-2, atol=1e-6 * scale, vectorized=True)
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):  # it blew up
            while solver.status == "running" and solver.nfev + solver.njev < allowed:
                solver.step()
                times.append(solver.t)
                amounts.append(solver.y.copy())
    return _Course(np.array(times), np.array(amounts))


@np.errstate(all="ignore")
def peaks(equations: RateEquations, course: _Course | None = None) -> NDArray[np.float64]:
    """Return the largest amounts on the way. What never stops growing tells nothing."""
    initial, course = equations.initial, course or _course(equations, equations.initial)
    if len(course.times) == 1:
        return initial
    peak, earlier = course.amounts.max(axis=0), course.amounts[course.times <= course.times[-1] / 4].max(axis=0)
    settled = np.where(peak > 1.5 * earlier, initial, peak)
    if settled.any():
        return settled
    return np.abs(equations.slope(0, initial[:, None])).ravel()  # what one unit of time makes
