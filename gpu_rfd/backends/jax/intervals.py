"""Fluctuation intervals in JAX, as in `cpu_reference/rfd.py` and `cpu_reference/widths.py`."""

from typing import NamedTuple

import jax.numpy as jnp

from cpu_reference.limits import FIRST_LEVEL, NARROWER, PATIENCE, WIDER
from cpu_reference.rows import block
from gpu_rfd.arrays import Array
from gpu_rfd.lowering.network import Network


class Inputs(NamedTuple):
    """Run-time data, so that changing it never recompiles."""

    coefficients: Array
    min_width: Array
    cushion: Array
    fluctuation: Array
    count_limit: Array
    t_end: Array
    window_patience: Array
    renewal_costs: Array | None  # if intervals size themselves


class Intervals(NamedTuple):
    lower: Array  # (row, variant, run)
    upper: Array
    level: Array  # (row, run)
    balance: Array
    slack: Array

    @classmethod
    def around(cls, network: Network, inputs: Inputs, x: Array) -> "Intervals":
        zeros = jnp.zeros_like(x[:, 0])
        return cls(x, x, zeros + FIRST_LEVEL, zeros, zeros).recentred(network, inputs, x, zeros == 0)

    def recentred(self, network: Network, inputs: Inputs, x: Array, renewed: Array) -> "Intervals":
        slack = self.slack
        if inputs.renewal_costs is None:
            least = jnp.maximum(inputs.min_width[:, None, None], jnp.minimum(jnp.floor(x / 2), inputs.cushion))
            width = jnp.maximum(jnp.floor(inputs.fluctuation * x), least)
        else:
            most = x.max(axis=1)
            width = jnp.maximum(jnp.floor(self.level * jnp.sqrt(most + 1)), inputs.min_width[:, None])
            counts = (inputs.renewal_costs[:, None] > 0) & (width > 0)
            slack, width = jnp.where(renewed, jnp.where(counts, width / (most + width), 0), slack), width[:, None]
        is_count = network.rows.is_count[:, None, None]
        lower = jnp.where(is_count, jnp.maximum(x - width, 0), x)
        upper = jnp.where(is_count, jnp.minimum(x + width, inputs.count_limit - 1), x)
        lower, upper = jnp.where(renewed[:, None], lower, self.lower), jnp.where(renewed[:, None], upper, self.upper)
        return self._replace(lower=lower, upper=upper, slack=slack)

    def renewed(
        self, network: Network, inputs: Inputs, x: Array, rejected: tuple[Array, Array] | None = None
    ) -> tuple["Intervals", Array]:
        """Also returns how many species escaped in each run. `rejected` has the candidates, and where they were."""
        escaped = renewed = ((x < self.lower) | (x > self.upper)).any(axis=1)
        intervals = self
        if inputs.renewal_costs is not None:
            cost = inputs.renewal_costs[:, None]
            blamed = self._blamed(network, *rejected) if rejected else False
            balance = self.balance - escaped * cost + blamed
            widens, narrows = (
                escaped & (cost > 0) & (balance <= -PATIENCE * cost),
                blamed & (balance >= PATIENCE * cost),
            )
            level = jnp.where(widens, self.level * WIDER, jnp.where(narrows, self.level * NARROWER, self.level))
            intervals, renewed = (
                self._replace(level=level, balance=jnp.where(widens | narrows, 0, balance)),
                escaped | narrows,
            )
        return intervals.recentred(network, inputs, x, renewed), escaped[block(network.rows.counts)].sum(
            axis=0, dtype=jnp.int32
        )

    def _blamed(self, network: Network, candidate: Array, rejected: Array) -> Array:
        rows = jnp.asarray(network.reads)[candidate].T
        slack = jnp.take_along_axis(self.slack, rows, axis=0)
        row = jnp.take_along_axis(rows, slack.argmax(axis=0)[None], axis=0)
        return (jnp.arange(network.rows.size)[:, None] == row) & rejected & (slack.max(axis=0) > 0)

    def collapsed(self, x: Array, where: Array) -> "Intervals":
        lower, upper = jnp.where(where, x, self.lower), jnp.where(where, x, self.upper)
        return self._replace(lower=lower, upper=upper, slack=jnp.where(where, 0, self.slack))
