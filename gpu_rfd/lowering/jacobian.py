"""Where the Jacobian of a network has entries, and an order of elimination that adds few to them.

As in `cpu_reference/real_rates.py`, a *flow* is a reaction or a rate rule, and an *amount* is a count or a variable.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from gpu_rfd.arrays import Flags, Indices
from gpu_rfd.expressions.tree import ZERO, uses_time
from gpu_rfd.lowering.network import Network, Ragged, indices_read
from gpu_rfd.lowering.peaks import peaks_of

_MOST_AMOUNTS, _MOST_UPDATES = 1_000, 300_000  # of a linear system


@dataclass(frozen=True)
class Pattern:
    """This is symmetric. Its entries are the diagonal, and then two for each *pair* of a pivot and a neighbour."""

    reads: Ragged  # for each flow, the amounts that it reads
    changed: Indices  # (flow, k): the amounts that it changes, padded with the constant row
    is_timed: Flags  # (flow,)
    order: Indices  # of the pivots
    neighbours: Ragged  # for each pivot, the amounts after it with which it shares entries
    rows: int  # of the network's state

    @property
    def amounts(self) -> int:
        return len(self.order)

    @property
    def entries(self) -> int:
        return self.amounts + 2 * len(self.neighbours.entries)

    @property
    def updates(self) -> int:
        """Count the multiplications of an elimination."""
        return int((self.neighbours.lengths**2).sum())

    @property
    def entry(self) -> Indices:
        """Return the number of the entry in each row and column, or 0 where there is none."""
        table, amounts = np.zeros((self.rows, self.rows), np.int32), np.arange(self.amounts)
        pivots, below = self.order[self.neighbours.owners], np.arange(self.amounts, self.entries, 2)
        table[amounts, amounts] = amounts
        table[self.neighbours.entries, pivots], table[pivots, self.neighbours.entries] = below, below + 1
        return table


@functools.lru_cache(maxsize=8)
def pattern_of(network: Network) -> Pattern:
    """It also joins all that one reaction changes, and the factors of mass action, as the roles need those entries."""
    rows, rules = network.rows, [rule.propensity for rule in network.rate_rules]
    amounts = rows.variables.stop
    all_reads = [*network.reads.tolist(), *(sorted(indices_read([rule], "x")) for rule in rules)]
    reads = [[row for row in its if row < amounts] for its in all_reads]
    changed = np.full((len(reads), network.changed_rows.shape[1]), rows.constant, np.int32)
    changed[: len(network.reactions)], changed[len(network.reactions) :, 0] = network.changed_rows, rows.variables

    pairs = [
        pair for its, read in zip(changed.tolist(), reads, strict=True) for pair in itertools.product(its, its + read)
    ]
    pairs += [pair for factors in network.factor_rows.tolist() for pair in itertools.combinations(factors, 2)]
    linked: dict[int, set[int]] = {row: set() for row in range(amounts)}
    for one, other in pairs:
        if one != other and max(one, other) < amounts:
            linked[one].add(other)
            linked[other].add(one)
    order, neighbours = _eliminated(linked)
    is_timed = np.array([j in network.timed_laws for j in range(len(network.reactions))] + [*map(uses_time, rules)])
    return Pattern(Ragged.of(reads), changed, is_timed, np.array(order, np.int32), Ragged.of(neighbours), rows.size)


def obstacle_to_stiff_leaps(network: Network) -> str:
    """Say why a network cannot have them, if so."""
    if peaks_of(network) or network.ends_when_decided:
        return "they average away the fast noise on which highest, lowest, reached and first_time depend"
    if network.rows.variables.stop > _MOST_AMOUNTS or pattern_of(network).updates > _MOST_UPDATES:
        return "the network is too large for them"
    # A count does reach 0, but no other given number.
    of_wholes = [node for node in network.operations_on_wholes if ZERO not in node.args]
    if rows := [row for row in indices_read(of_wholes, "x") if row in network.rows.counts]:
        return f"a formula needs {network.row_names[rows[0]]!r} to be a whole number"
    return ""


def _eliminated(linked: dict[int, set[int]]) -> tuple[list[int], list[list[int]]]:
    """Take the amount with the fewest neighbours each time, which then all become each other's."""
    order, neighbours = [], []
    while linked:
        pivot = min(linked, key=lambda row: len(linked[row]))
        its = linked.pop(pivot)
        for row in its:
            linked[row] = (linked[row] | its) - {row, pivot}
        order.append(pivot)
        neighbours.append(sorted(its))
    return order, neighbours
