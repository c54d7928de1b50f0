"""What a back end is given: one group of variants, in numbers."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from gpu_rfd import limits
from gpu_rfd.arrays import Array, Floats
from gpu_rfd.expressions.tree import names_in
from gpu_rfd.lowering.network import Network
from gpu_rfd.model.scope import at_start
from gpu_rfd.options import Precision
from gpu_rfd.planning import costs
from gpu_rfd.planning.controls import Controls
from gpu_rfd.planning.design import Variant
from gpu_rfd.planning.readouts import Readouts
from gpu_rfd.planning.starts import Starts
from gpu_rfd.planning.steppers import IntervalSettings, Stepper, StiffLeaps

Layout: TypeAlias = Literal["runs", "variants", "leaps"]  # what lies across a kernel's lanes. Leaps have runs there

STRETCH = 512  # the most trials that a back end takes between two checks of the counts


@dataclass(frozen=True, eq=False)
class Group:
    """Holds variants that share each candidate draw."""

    network: Network
    members: tuple[Variant, ...]
    initial: Floats  # (row, variant)
    coefficients: Floats  # (coefficient, variant)
    times: Floats  # at which it records
    readouts: Readouts
    key: int  # of the random streams
    stepper: Stepper
    layout: Layout
    precision: Precision
    # Present if runs start differently. `initial` and `coefficients` are then only typical.
    starts: Starts | None = None
    is_pilot: bool = False
    controls: Controls | None = None  # if present, `times` is only typical
    start: float = 0  # of the clock. Before 0 lies a burn-in, in which the network's formulas hold the time at 0
    halved: int = 0  # so many of the last variants take each leap in two
    trial_limit: float = math.inf  # a run that takes more trials is abandoned, and its later records mean nothing
    given_states: Floats | None = None  # (run, row, variant), in place of `initial`. Further runs use them again
    # Likewise. Both tables then lie in the back end's memory, and have an entry for each run.
    given_coefficients: Array = None

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.start)

    def share_done(self, clocks: Array) -> Array:
        """Return the share of their time that runs have covered whose clocks stand at these times."""
        return (clocks - self.start) / (self.duration or 1)

    def times_for(self, runs: range) -> Floats:
        """Return the times (run, time) at which it records, with a single row if that serves all runs."""
        return self.controls.times_for(runs) if self.controls else self.times[None]

    @property
    def stops(self) -> Floats:
        """Return the same times as the table that `kernels/shared/stops.hpp` reads."""
        return self.controls.stops if self.controls else self.times[:, None] * np.eye(1, 4)

    def first_period(self, runs: range) -> range:
        """Return the first of some runs, after which the others start just as these do."""
        if self.given_states is not None or self.network.draws or (self.starts and self.starts.model.scope.random):
            return runs
        return runs[: self.starts.points.size if self.starts and self.starts.points else 1]

    def values_for(self, runs: range) -> tuple[Floats, Floats]:
        """Return `initial` and `coefficients` with a last axis for the run, of length 1 if all runs are alike."""
        initial, coefficients = self.initial[..., None], self.coefficients[..., None]
        if self.given_states is not None and self.given_coefficients is not None:
            some = slice(runs.start, runs.stop) if self.varying_coefficients else slice(1)
            states = self.given_states[runs.start : runs.stop]
            return states.transpose(1, 2, 0), self.given_coefficients[some].transpose(1, 2, 0)
        if self.starts:
            initial, coefficients = self._varied(self.starts, initial, coefficients, runs)
        if self.given_states is not None:
            initial = np.take(self.given_states, runs, axis=0, mode="wrap").transpose(1, 2, 0)
        return initial, coefficients

    def _varied(self, starts: Starts, initial: Floats, coefficients: Floats, runs: range) -> tuple[Floats, Floats]:
        values, network = starts.values(runs), self.network
        rows = {row: values[name] for row, name in network.starts_from.items() if name in starts.varying}
        for row, name in zip(network.rows.draw_counters, network.draw_counters, strict=True):
            # From 2^52 on, doubles are one apart, and their bits count up as they do.
            rows[row] = 2.0**52 + np.floor(2.0**51 * starts.uniforms(name, runs))
        formulas = [network.coefficients[c] for c in self.varying_coefficients]
        varying = dict(zip(self.varying_coefficients, at_start(formulas, values), strict=True))
        return _with_rows(initial, rows, len(runs)), _with_rows(coefficients, varying, len(runs))

    @functools.cached_property
    def has_varying_states(self) -> bool:
        """Say whether the initial states differ from run to run."""
        varies = self.starts and not self.starts.varying.keys().isdisjoint(self.network.starts_from.values())
        return bool(varies or self.network.draws or self.given_states is not None)

    @functools.cached_property
    def varying_coefficients(self) -> list[int]:
        """Return those that differ from run to run."""
        if not self.starts:
            return []
        varying = self.starts.varying.keys()
        return [c for c, formula in enumerate(self.network.coefficients) if not varying.isdisjoint(names_in(formula))]

    @property
    def real(self) -> np.dtype[np.floating]:
        return np.dtype(np.float64 if self.precision == "double" else np.float32)

    @property
    def variants(self) -> int:
        return len(self.members)

    @property
    def count_limit(self) -> float:
        """Counts fail from here on. The margin keeps them exact until the next check."""
        if self.layout == "leaps":
            return limits.LEAPING_COUNT
        largest_rise = max(0.0, float(self.network.stoichiometry.max()))
        limit = limits.COUNT[self.precision] - STRETCH * largest_rise
        if self.layout == "variants":  # which splits a count in two parts
            return limit // 2
        return limit

    def operations_of_a_leap(self, variants: int) -> float:
        is_stiff = isinstance(self.stepper, StiffLeaps)
        return (costs.stiff_trial if is_stiff else costs.leaping_trial)(self.network, variants)

    @functools.cached_property
    def intervals(self) -> IntervalSettings:
        return self.stepper.settings(self.network, self.count_limit)


def _with_rows(table: Floats, rows: Mapping[int, Floats], runs: int) -> Floats:
    """Return a table (row, variant, 1) with some rows replaced, each by values (variant, run)."""
    if not rows:
        return table
    table = np.repeat(table, runs, axis=2)
    for row, values in rows.items():
        table[row] = values
    return table
