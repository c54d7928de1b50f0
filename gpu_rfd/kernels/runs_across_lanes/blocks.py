"""Divides a trial's terms into blocks, so that it computes only those that the trial before may have changed.

This is the dependency graph of Gibson and Bruck (2000), for all the runs of a team at once. It pays because a few
reactions usually make most of the firings.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gpu_rfd.expressions.tree import Expression, walk
from gpu_rfd.lowering.network import Network, indices_read
from gpu_rfd.planning.costs import is_costly


class Block(NamedTuple):
    """Holds the numbers of some terms that are computed together, and the rows that they read."""

    terms: list[int]
    reads: frozenset[int] = frozenset()  # of which the constant row stands for time
    costly_parts: frozenset[Expression] = frozenset()


def blocks_of(terms: Sequence[Expression], network: Network) -> list[Block]:
    """Put terms in one block if they read the same rows, or if they have a costly part in common."""
    blocks: list[Block] = []
    for number, term in enumerate(terms):
        reads = set(indices_read([term], "x"))
        if indices_read([term], "window") or indices_read([term], "kept"):
            reads.add(network.rows.constant)
        new = Block([number], frozenset(reads), frozenset(filter(is_costly, walk([term]))))
        for block in [each for each in blocks if each.reads == new.reads or each.costly_parts & new.costly_parts]:
            blocks.remove(block)
            new = Block(block.terms + new.terms, block.reads | new.reads, block.costly_parts | new.costly_parts)
        blocks.append(new)
    return blocks


def stale_after(blocks: Sequence[Block], network: Network) -> list[int]:
    """For each candidate, return a bit for each block that its trial may change. Every 64th block shares a bit."""
    in_any_trial = {network.rows.constant}
    in_any_trial.update(row for event in network.events for row, _ in event.assignments)
    for delay in network.delays:
        in_any_trial.update(dict(delay.changes), (burst.row for burst in delay.bursts))
    found = []
    for j, rows in enumerate(network.changed_rows.tolist()):
        changed = in_any_trial.union(rows, (burst.row for burst in network.bursts if burst.reaction == j))
        found.append(sum({1 << number % 64 for number, block in enumerate(blocks) if block.reads & changed}))
    return found
