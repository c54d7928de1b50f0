"""What a back end is given: one group of variants, in numbers."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from gpu_rfd import limits
from gpu_rfd.arrays import Floats
from gpu_rfd.expressions.tree import names_in
from gpu_rfd.lowering.network import SMALL, Network
from gpu_rfd.model.scope import at_start
from gpu_rfd.options import Precision
from gpu_rfd.planning.costs import renewal_costs
from gpu_rfd.planning.design import Variant
from gpu_rfd.planning.readouts import Readouts
from gpu_rfd.planning.starts import Starts

Layout: TypeAlias = Literal["runs", "variants"]  # what lies across a kernel's lanes

_HUB = 64  # reactions that depend on one species
_LEAST_FIXED_RATE = 0.005  # below this fluctuation rate, intervals size themselves
BURST = 512  # steps between a kernel's checks of the counts


def _with(table: Floats, rows: Mapping[int, Floats], runs: int) -> Floats:
    table = np.repeat(table, runs, axis=2) if rows else table
    for row, values in rows.items():
        table[row] = values
    return table


@dataclass(frozen=True, eq=False)
class Group:
    """Variants that share each candidate draw."""

    network: Network
    members: tuple[Variant, ...]
    initial: Floats  # (row, variant)
    coefficients: Floats  # (coefficient, variant)
    times: Floats
    readouts: Readouts
    key: int  # of the random streams
    fluctuation: float
    layout: Layout
    precision: Precision
    # Present if runs start differently. `initial` and `coefficients` are then only typical.
    starts: Starts | None = None
    is_pilot: bool = False

    def values_for(self, runs: range) -> tuple[Floats, Floats]:
        """`initial` and `coefficients` with a last axis for the run, of length 1 where the runs are all alike."""
        initial, coefficients, network = self.initial[..., None], self.coefficients[..., None], self.network
        if not self.starts:
            return initial, coefficients
        values = self.starts.values(runs)
        rows = {row: values[name] for name, row in network.row_of.items() if name in self.starts.varying}
        for row, name in zip(network.rows.draw_counters, network.draw_counters, strict=True):
            rows[row] = 2.0**52 + np.floor(2.0**51 * self.starts.uniforms(name, runs))
        own = at_start([network.coefficients[c] for c in self.own_coefficients], values)
        return _with(initial, rows, len(runs)), _with(
            coefficients, dict(zip(self.own_coefficients, own, strict=True)), len(runs)
        )

    @functools.cached_property
    def own_coefficients(self) -> list[int]:
        """Those that differ from run to run."""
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
        limit = limits.COUNT[self.precision] - BURST * max(0.0, float(self.network.stoichiometry.max()))
        return limit if self.layout == "runs" else limit // 2  # that layout splits a count in two parts

    @property
    def adapts(self) -> bool:
        return 0 < self.fluctuation < _LEAST_FIXED_RATE

    @property
    def renewal_costs(self) -> Floats:
        return renewal_costs(self.network) * self.adapts

    @property
    def window_patience(self) -> float:
        """The wasted candidates that halve a window of time."""
        return 3.0 + sum(law.timed for law in self.network.laws.values()) if self.adapts else 1.0

    @property
    def cushion(self) -> float:
        """In a large network, a half-width is at least this many molecules, or else half the count."""
        return 8.0 if self.fluctuation > 0 and len(self.network.reactions) > SMALL else 0.0

    @property
    def min_width(self) -> Floats:
        """The least half-width of each row's fluctuation interval.

        In a large network most species are absent, and a bound of one molecule for each would swamp
        the true rates. But renewing a building block that many reactions use is dear. A count strays
        w in about w² steps, so the root of its degree keeps the cost of a step from growing.
        """
        network = self.network
        degree = np.diff(network.dependents.starts)
        if self.adapts:  # what nothing reads need never be renewed
            is_idle = (degree == 0) & network.rows.is_count & ~network.is_watched
            return np.where(is_idle, self.count_limit, 0.0)
        is_hub = degree >= max(_HUB, np.sqrt(len(network.reactions)))
        width = np.where(is_hub, np.floor(np.sqrt(degree) / 4), float(len(network.reactions) <= SMALL))
        return np.where(network.rows.is_count & (self.fluctuation > 0), width, 0.0)
