"""Warns if a system size is so small that the means of a model leave its own differential equations."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import warn
from gpu_rfd.expressions.tree import symbol, uses_time
from gpu_rfd.formats.rate_equations import Formulas, RateEquations
from gpu_rfd.formats.system_size import MOST_SEEDS
from gpu_rfd.model import Model

_WORK, _MOST_EVALUATIONS = 300_000, 2000  # nodes evaluated in all, and evaluations of the whole right-hand side
_MOST_REACTIONS = 500
_FAR, _MOLECULES = 0.2, 5  # a departure is at least this share of an amount's peak, and so many molecules
_NEAR, _QUIET = 0.02, 0.05  # the departure and the noise, as shares of the peak, that a better size leaves
_FEW_FIRINGS, _ENOUGH_FIRINGS = 30, 3000  # in a run
_SAFE_SEED = 100  # molecules, from which a population no longer dies out by chance


def warn_of_departure(model: Model, labels: list[str], times: Floats, mean: Floats, sd: Floats, stderr: Floats) -> None:
    """The arrays are (time, observable). Species are compared, or else the model's named observables."""
    names = [model.id_of(label, is_observed=True) for label in labels]
    columns = [k for k, name in enumerate(names) if name in model.counted]
    columns = columns or [k for k, name in enumerate(names) if name in model.observables]
    compared = tuple(names[k] for k in columns)
    if not columns or (course := _course(model, compared, tuple(times))) is None:
        return
    mean, sd, stderr = (array[:, columns] for array in (mean, sd, stderr))
    gap, peak = np.abs(mean - course), np.maximum(np.abs(mean), np.abs(course)).max(axis=0)
    is_far = (gap - 4 * stderr > _FAR * peak) & (gap > _MOLECULES * (compared[0] in model.counted))
    if not is_far.any():
        return
    at = np.unravel_index(np.where(is_far, gap, 0).argmax(), gap.shape)
    seed = _least_seed(model, compared, tuple(times), course)
    # A departure falls as 1 / size, and so does a relative variance.
    factor = max(gap[at] / peak[at[1]] / _NEAR, (sd[at] / peak[at[1]] / _QUIET) ** 2, _SAFE_SEED / seed)
    size = model.origin.system_size
    better = f"system_size={_round_up(size * factor):g}" if size else f"a system {_round_up(factor):g} times as large"
    warn(
        f"With so few molecules the model departs from its own ODE: at time {times[at[0]]:g} the mean of "
        f"{labels[columns[at[1]]]!r} is {mean[at]:.4g}, where the ODE gives {course[at]:.4g}. If that is not meant, "
        f'{better} should do, and method="leap" (--method leap) makes it affordable.'
    )


def _least_seed(model: Model, names: tuple[str, ...], times: tuple[float, ...], course: Floats) -> float:
    """Return the least initial amount that counts. One that rounds to 0 does so only if the course depends on it."""
    start = model.scope.initial_values([{}])
    amounts = {name: float(start[name][0]) for name in model.reacting if start[name][0] > 0}
    seed = min((amount for amount in amounts.values() if amount >= 0.5), default=_SAFE_SEED)
    # The largest comes first, as the others may then not matter.
    for lost in sorted({amount for amount in amounts.values() if amount < 0.5}, reverse=True)[:MOST_SEEDS]:
        without = _course(model, names, times, tuple(name for name, amount in amounts.items() if amount <= lost))
        if without is None or (np.abs(without - course) <= _FAR * np.abs(course).max(axis=0)).all():
            break
        seed = lost
    return seed


def warn_of_stillness(model: Model, firings: float, duration: float) -> None:
    """An automatic size knows nothing of the time that is asked for, in which next to nothing may happen."""
    if model.origin.chose_size and model.origin.system_size and model.reactions and duration and firings < _FEW_FIRINGS:
        better = _round_up(model.origin.system_size * _ENOUGH_FIRINGS / max(firings, 1))
        warn(
            f"Only {firings:.2g} reactions fire in a run, at the system size that was chosen. If the model is not "
            f"meant to be at rest, take system_size={better:g}, or a longer time."
        )


def _round_up(value: float) -> float:
    return float(10 ** math.ceil(math.log10(value) - 0.1))


@functools.lru_cache(maxsize=8)
@np.errstate(all="ignore")
def _course(model: Model, names: tuple[str, ...], times: tuple[float, ...], empty: Sequence[str] = ()) -> Floats | None:
    """Solve the rate equations, as (time, name). The `empty` species start at 0.

    None if the model has no plain ODE, or if a fixed amount of work does not solve it.
    """
    is_plain = not (model.scope.random or model.all_draws or model.delays or model.burst_sizes)
    if not is_plain or any(event.priority for event in model.events) or len(model.reactions) > _MOST_REACTIONS:
        return None
    try:
        return _Solver(model, names, empty).course(times)
    except (_GivenUpError, ValueError, np.linalg.LinAlgError):
        return None


class _GivenUpError(Exception):
    pass


class _Solver:
    def __init__(self, model: Model, observed: Sequence[str], empty: Sequence[str]) -> None:
        self.equations = equations = RateEquations(model, [*model.assigned, *empty])
        equations.initial[np.isin(equations.names, empty)] = 0

        def prepared(formulas: Any) -> Formulas:
            return Formulas(model, equations.names, [model.scope.resolve(each, "the ODE") for each in formulas])

        self.observed, self.triggers = prepared(map(symbol, observed)), prepared(e.trigger for e in model.events)
        self.assignments = [
            ([equations.names.index(name) for name in event.assignments], prepared(event.assignments.values()))
            for event in model.events
        ]
        self.held = np.array([event.initial_value for event in model.events], bool)
        formulas = [*(reaction.formula for reaction in model.reactions), *model.rate_rules.values()]
        self.is_driven = bool(model.events) or uses_time(*(model.scope.resolve(f, "the ODE") for f in formulas))
        self.evaluations_left = min(_MOST_EVALUATIONS, _WORK // max(1, equations.rates.size))

    def _spend(self) -> None:
        self.evaluations_left -= 1
        if self.evaluations_left < 0:
            raise _GivenUpError

    def _slope(self, time: float, values: Floats) -> Floats:
        self._spend()
        slope = self.equations.slope(time, values, undefined=np.nan)
        if np.isnan(slope).any():
            raise _GivenUpError
        return slope

    def course(self, times: Sequence[float]) -> Floats:
        from scipy.integrate import BDF

        now, values, found = 0.0, self.equations.initial, list[Floats]()
        longest = times[-1] / 100 if self.is_driven else np.inf  # so that it steps over no pulse
        while len(found) < len(times):
            values = self._after_events(now, values)
            if times[len(found)] <= now:
                found.append(self.observed(now, values))
                continue
            solver = BDF(self._slope, now, values, times[-1], longest, rtol=1e-4, atol=1e-6, vectorized=True)
            while solver.status == "running" and not self._has_flipped(now, values):
                if solver.step():
                    raise _GivenUpError
                between = solver.dense_output()
                now = self._first_flip(solver.t_old, solver.t, between)
                values = between(now)
                found += [self.observed(t, between(t)) for t in times[len(found) :] if t < now]
        return np.array(found)

    def _has_flipped(self, time: float, values: Floats) -> bool:
        return bool(((self.triggers(time, values) != 0) != self.held).any())

    def _first_flip(self, start: float, end: float, between: Any) -> float:
        """Return the time at which a trigger first flips, or else the end."""
        if self._has_flipped(end, between(end)):
            while start < (middle := (start + end) / 2) < end:
                start, end = (start, middle) if self._has_flipped(middle, between(middle)) else (middle, end)
        return end

    def _after_events(self, time: float, values: Floats) -> Floats:
        while self._has_flipped(time, values):
            self._spend()
            holds, before, values = self.triggers(time, values) != 0, values, values.copy()
            for event in np.flatnonzero(holds & ~self.held):
                rows, assigned = self.assignments[event]
                values[rows] = assigned(time, before)
            self.held = holds
        return values
