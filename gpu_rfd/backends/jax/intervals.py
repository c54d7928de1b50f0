"""Fluctuation intervals in JAX, as in `cpu_reference/rfd.py` and `cpu_reference/widths.py`.

Each lazy stepper is a tuple of its settings. JAX compiles once for each type of tuple, and takes the numbers as data.
"""

from typing import NamedTuple

import jax.numpy as jnp

from cpu_reference.limits import FIRST_LEVEL, NARROWER, PATIENCE, WIDER
from gpu_rfd.arrays import Array
from gpu_rfd.lowering.network import Network
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.steppers import FixedIntervals, SelfSizingIntervals


class Intervals(NamedTuple):
    lower: Array  # (row, variant, run)
    upper: Array
    level: Array  # (row, run), as are the others. Only self-sizing intervals use them
    balance: Array
    slack: Array

    def collapsed(self, x: Array, where: Array) -> "Intervals":
        """Shrink the intervals to the states, in the runs where the flags hold."""
        lower, upper = jnp.where(where, x, self.lower), jnp.where(where, x, self.upper)
        return self._replace(lower=lower, upper=upper, slack=jnp.where(where, 0, self.slack))


class Rejections(NamedTuple):
    candidate: Array  # (run,)
    where: Array  # (run,): no variant fired


class FixedWidths(NamedTuple):
    min_width: Array
    cushion: Array
    fluctuation: Array

    def half_widths(self, intervals: Intervals, x: Array, renewed: Array) -> tuple[Array, Intervals]:
        """Return the half-widths, which broadcast against `x`.

        Also returns the intervals with a note of where they are taken into use.
        """
        least = jnp.maximum(self.min_width[:, None, None], jnp.minimum(jnp.floor(x / 2), self.cushion))
        return jnp.maximum(jnp.floor(self.fluctuation * x), least), intervals

    def charged(
        self, network: Network, intervals: Intervals, escaped: Array, rejections: Rejections | None
    ) -> tuple[Intervals, Array]:
        """Take note of the escapes (row, run) and the rejections. Also returns the rows to renew."""
        return intervals, escaped


class SelfSizingWidths(NamedTuple):
    min_width: Array
    renewal_costs: Array

    def half_widths(self, intervals: Intervals, x: Array, renewed: Array) -> tuple[Array, Intervals]:
        most = x.max(axis=1)
        width = jnp.maximum(jnp.floor(intervals.level * jnp.sqrt(most + 1)), self.min_width[:, None])
        has_slack = (self.renewal_costs[:, None] > 0) & (width > 0)
        slack = jnp.where(renewed, jnp.where(has_slack, width / (most + width), 0), intervals.slack)
        return width[:, None], intervals._replace(slack=slack)

    def charged(
        self, network: Network, intervals: Intervals, escaped: Array, rejections: Rejections | None
    ) -> tuple[Intervals, Array]:
        cost, level = self.renewal_costs[:, None], intervals.level
        charged = _charge_rejections(network, intervals.slack, rejections) if rejections else False
        balance = intervals.balance - escaped * cost + charged
        widens = escaped & (cost > 0) & (balance <= -PATIENCE * cost)
        narrows = charged & (balance >= PATIENCE * cost)
        level = jnp.where(widens, level * WIDER, jnp.where(narrows, level * NARROWER, level))
        balance = jnp.where(widens | narrows, 0, balance)
        return intervals._replace(level=level, balance=balance), escaped | narrows


def _charge_rejections(network: Network, slack: Array, rejections: Rejections) -> Array:
    """Flag as (row, run) the row with the most slack among those that a rejected candidate reads."""
    rows_read = jnp.asarray(network.reads)[rejections.candidate].T
    their_slack = jnp.take_along_axis(slack, rows_read, axis=0)
    loosest = jnp.take_along_axis(rows_read, their_slack.argmax(axis=0)[None], axis=0)
    is_loosest = jnp.arange(network.rows.size)[:, None] == loosest
    return is_loosest & rejections.where & (their_slack.max(axis=0) > 0)


class Inputs(NamedTuple):
    """Holds run-time data, so that changing it never recompiles."""

    coefficients: Array
    widths: FixedWidths | SelfSizingWidths | None  # None with tight bounds
    count_limit: Array
    t_end: Array
    window_patience: Array


def widths_of(group: Group) -> FixedWidths | SelfSizingWidths | None:
    real, settings = group.real.type, group.intervals
    min_width = settings.min_width.astype(real)
    if isinstance(group.stepper, FixedIntervals):
        return FixedWidths(min_width, real(settings.cushion), real(group.stepper.fluctuation))
    if isinstance(group.stepper, SelfSizingIntervals):
        return SelfSizingWidths(min_width, settings.renewal_costs.astype(real))
    return None


def first_intervals(network: Network, inputs: Inputs, x: Array) -> Intervals | None:
    if inputs.widths is None:
        return None
    zeros = jnp.zeros_like(x[:, 0])
    return recentre(network, inputs, Intervals(x, x, zeros + FIRST_LEVEL, zeros, zeros), x, renewed=zeros == 0)


def recentre(network: Network, inputs: Inputs, intervals: Intervals, x: Array, renewed: Array) -> Intervals:
    """Return new intervals around the states, where the flags (row, run) hold."""
    assert inputs.widths is not None
    width, intervals = inputs.widths.half_widths(intervals, x, renewed)
    is_count = network.rows.is_count[:, None, None]
    lower = jnp.where(is_count, jnp.maximum(x - width, 0), x)
    upper = jnp.where(is_count, jnp.minimum(x + width, inputs.count_limit - 1), x)
    return intervals._replace(
        lower=jnp.where(renewed[:, None], lower, intervals.lower),
        upper=jnp.where(renewed[:, None], upper, intervals.upper),
    )
