"""Finds from trial runs how long a model takes to forget its start.

The runs are watched over the second half of a burn-in. A species has *settled* if its mean stays level there, and if it
moves nearly as far in a quarter of that window as in half of it. One that drifts, or that seldom switches,
moves twice as far or more. So even a single run that makes a slow switch shows that the burn-in is too short.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.errors import FAILURES, SimulationError
from gpu_rfd.expressions.printing import name_text
from gpu_rfd.leaps.stiffness import with_suitable_leaps
from gpu_rfd.lowering.influence import may_influence
from gpu_rfd.lowering.lower import lower
from gpu_rfd.model.event import burn_in_starts
from gpu_rfd.model.scope import at_start
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.methods import Method
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.planning.starts import Points
from gpu_rfd.steady.advice import Shortfall

SCOUTING_RUNS = 256
_QUARTER = 4  # looks at each run in a quarter of the window
_FORGOTTEN = 0.75  # of the mean square move in half a window. With it, the burn-in is at least nine relaxation times
_MARGIN = 1.5  # on a burn-in that has settled, since derivatives settle later than means
_LEVEL = 5  # standard errors, within which a mean is level
_EVIDENT = 3  # standard errors, by which a species must fail to have settled for a warning
_STILL = 1e-6  # of a continuous variable's size, within which it counts as constant
_MOST_TRIALS, _MOST_DOUBLINGS = 2e6, 80  # of a run, and of the burn-in, after which there counts as no steady state
_FEW_TRIALS = 10_000  # of a run, which take little time
_MANY_SPECIES = 300  # beyond which all are watched, as it takes too long to find which of them matter
_MANY_FIRINGS = 20  # in a burn-in, of a reaction whose change was never seen
_MOST_SETTINGS = 16
_STREAM = 2**31  # which no other pilot has

Setting = Mapping[str, float]  # values in place of the model's own


class _Window(NamedTuple):
    length: float  # of the whole burn-in
    paths: Floats  # (run, time, species)
    method: Method
    trials: float  # of an average run
    is_still: Flags  # (species,), as are the next
    is_settled: Flags
    is_evidently_unsettled: Flags  # by more than chance would explain


def extreme_settings(columns: Mapping[str, Floats]) -> list[Setting]:
    """Return the parameter sets at which any value is least or greatest. The slowest is likely among them."""
    points = dict.fromkeys(int(find(column)) for column in columns.values() for find in (np.argmin, np.argmax))
    return [{name: float(each[p]) for name, each in columns.items()} for p in [*points][:_MOST_SETTINGS]] or [{}]


class Scout:
    """Makes those runs for an experiment, on random streams of their own."""

    def __init__(self, engine: Engine, experiment: Experiment, runs: int = SCOUTING_RUNS) -> None:
        model, self.engine, self.runs, self._numbers = experiment.model, engine, runs, itertools.count()
        self.names = [name for name in lower(model).row_names if name in model.species or name in model.rate_rules]
        if 0 < len(self.names) <= _MANY_SPECIES:
            influences = may_influence(model, self.names, experiment.labels).T
            self.names = [name for name, its in zip(self.names, influences, strict=True) if its.any()]
        labels = [name_text(name) for name in self.names]
        self.experiment = replace(experiment, labels=labels, points=None, bins=None, folding=None)

    def _values(self, setting: Setting) -> dict[str, Floats]:
        """Return the values at the start of the burn-in."""
        model = self.experiment.model
        values = model.scope.initial_values([setting])
        return values | {name: values[earlier] for name, earlier in burn_in_starts(model.events).items()}

    def _propensities(self, values: Mapping[str, Floats], names: Sequence[str]) -> Iterator[tuple[set[str], float]]:
        """Yield for each reaction that changes any of some species which those are, and its greatest propensity."""
        model = self.experiment.model
        for reaction in model.reactions:
            if changed := {*model.changes(reaction), *reaction.bursts}.intersection(names):
                rates = at_start([jump.propensity for jump in model.jumps(reaction)], values)
                yield changed, max(float(np.nan_to_num(rate, posinf=0).max()) for rate in rates)

    def shortest(self, setting: Setting) -> float:
        """Return a burn-in in which the first reactions fire, and their delays pass."""
        values = self._values(setting)
        total = sum(rate for _, rate in self._propensities(values, self.names))
        delays = at_start([*self.experiment.model.delays], values)
        least = max([1 / (total or 1), *(2 * _QUARTER * float(np.nan_to_num(delay).max()) for delay in delays)])
        return float(2 ** math.ceil(math.log2(least)))  # so that similar settings get the very same burn-in

    def window(
        self, setting: Setting, length: float, most_trials: float = math.inf, method: Method | None = None
    ) -> _Window:
        """Watch the second half of a burn-in. Unless a method is given, leaps are of the kind that suits it."""
        times = np.linspace(-length / 2, -length * 1e-9, 4 * _QUARTER + 1)  # at 0, the values of before= have ended
        points = Points({name: np.array([value]) for name, value in setting.items()}, [*setting]) if setting else None
        pilot = replace(self.experiment.as_pilot(_STREAM, next(self._numbers)), ends_like=(), keeps_paths=True)
        pilot = replace(pilot, burn_in=length, times=times, points=points, trial_limit=most_trials)
        pilot = replace(pilot, method=method) if method else with_suitable_leaps(self.engine, pilot)
        summaries = self.engine.evaluate(make_plan(pilot, Design()), self.runs)
        paths, values = summaries.all_paths[..., 0], self._values(setting)
        if np.isnan(paths).any():
            raise SimulationError(f"A run takes more than {most_trials:,.0f} steps.")

        near, far = (((paths[:, lag:] - paths[:, :-lag]) ** 2).mean(axis=1) for lag in (_QUARTER, 2 * _QUARTER))
        memory, deviations = _FORGOTTEN * far - near, paths - paths.mean(axis=1, keepdims=True)
        sizes = np.maximum(np.abs(paths).max(axis=(0, 1)), [abs(values[name][0]) for name in self.names])
        is_still = np.abs(deviations).max(axis=(0, 1)) <= np.minimum(_STILL * sizes, 0.01)
        # The spread over all times stands in where a rare species is 0 in all runs.
        spreads = np.maximum(deviations.std(axis=0), deviations.std(axis=(0, 1)))
        drifts = ~is_still & (np.abs(deviations.mean(axis=0)) > _LEVEL * spreads / math.sqrt(self.runs)).any(axis=0)
        is_settled = ~drifts & (memory.sum(axis=0) <= 0)

        # A species that was never seen to change is settled only if nothing can change it, or if it always came back.
        at_end = values | dict(zip(self.names, paths[:, -1].T, strict=True))
        rates = self._propensities(at_end, [*itertools.compress(self.names, is_still)]) if is_still.any() else ()
        waiting = set[str]().union(*(changed for changed, rate in rates if 0 < rate * length < _MANY_FIRINGS))
        is_settled = np.where(is_still, [name not in waiting for name in self.names], is_settled)
        remembers = (
            ~is_still & ~is_settled & (memory.mean(axis=0) > _EVIDENT * memory.std(axis=0) / math.sqrt(self.runs))
        )
        trials = summaries.tallies[0] / self.runs
        return _Window(length, paths, pilot.method, trials, is_still, is_settled, drifts | remembers)

    def _longer_windows(self, setting: Setting, first: float, most_trials: float) -> Iterator[tuple[_Window, Flags]]:
        """Yield ever longer ones, each with the species that count as settled, until all do or the runs are too long.

        Among many species some fail by chance, so it is enough to have settled in the window before.
        """
        settled_before, method = np.zeros(len(self.names), bool), None
        for doublings in range(_MOST_DOUBLINGS):
            window = self.window(setting, first * 2**doublings, 10 * _MOST_TRIALS, method)
            if window.method.is_stiff:  # plain leaps would only lose by more in a longer window
                method = window.method
            is_settled = window.is_settled | (settled_before & ~window.is_evidently_unsettled)
            yield window, is_settled
            if is_settled.all() or window.trials > most_trials:
                return
            settled_before = window.is_settled & ~window.is_still

    def long_enough(self, settings: Sequence[Setting], at_least: float = 0, is_rough: bool = False) -> float:
        """Return a burn-in after which the model is in its steady state with each of some settings, or raise.

        A rough one is never so long that runs are dear, whether or not they have settled.
        """
        if not self.names:
            return 1.0
        length, most_trials = at_least / _MARGIN, _FEW_TRIALS if is_rough else _MOST_TRIALS
        for setting in settings:
            windows: list[tuple[_Window, Flags]] = []
            try:
                windows.extend(self._longer_windows(setting, max(length, self.shortest(setting)), most_trials))
            except FAILURES:
                if not windows:
                    raise
            window, is_settled = windows[-1]
            if not (is_settled.all() or is_rough):
                raise SimulationError(self._why_none(window, is_settled, setting))
            length = window.length
        return _MARGIN * length

    def _why_none(self, window: _Window, is_settled: Flags, setting: Setting) -> str:
        means = window.paths.mean(axis=0)
        worst = int(np.where(is_settled, -1, np.ptp(means, axis=0)).argmax())
        course = f"its mean goes from {means[0, worst]:.4g} to {means[-1, worst]:.4g}"
        if window.is_still[worst]:
            course = "a reaction that would change it has yet to fire"
        where = f" with {', '.join(f'{name} = {value:g}' for name, value in setting.items())}" * bool(setting)
        return (
            f"The model seems to have no steady state{where}. {self.names[worst]!r} has not settled after a time of "
            f"{window.length:.3g}, in whose second half {course}. Give burn_in= a time instead."
        )

    def doubt_about(self, burn_in: float, settings: Sequence[Setting]) -> str:
        """Say if a burn-in is evidently too short, as it is below about four relaxation times."""
        for setting in settings if self.names else ():
            windows: list[tuple[_Window, Flags]] = []
            try:
                for each in self._longer_windows(setting, 2 * burn_in, _FEW_TRIALS):
                    windows.append(each)
                    if not windows[0][0].is_evidently_unsettled.any():
                        break
            except FAILURES:  # what happens after the burn-in has ended is no fault of it
                pass
            if windows and windows[0][0].is_evidently_unsettled.any():
                return self._shortfall(windows[0][0], *windows[-1]).text(burn_in, digits=2)
        return ""

    def _shortfall(self, first: _Window, last: _Window, is_settled: Flags) -> Shortfall:
        has_settled = bool(is_settled.all())
        early, late = first.paths[:, 0], last.paths[:, 0 if has_settled else -1 :].reshape(-1, len(self.names))
        before, after = (np.array([counts.mean(axis=0), counts.std(axis=0)]) for counts in (early, late))
        gaps = np.abs(after - before).max(axis=0) / (after[1] + _STILL)
        worst = int(np.where(first.is_evidently_unsettled, gaps, -1).argmax())
        later_time = math.inf if has_settled else last.length
        return Shortfall(self.names[worst], tuple(before[:, worst]), tuple(after[:, worst]), later_time)
