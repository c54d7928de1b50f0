"""Which rows the state of a variant has, and where they lie. Every back end takes its offsets from here."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class StateRows:
    """Has one block of rows for each kind, in this order. The counts come first, so a count's row is its number."""

    counts: range  # of molecules. Only these are changed by reactions, and have fluctuation intervals
    variables: range  # continuous ones, which follow rate rules
    values: range  # whatever else events assign: parameters, real amounts, and the times at which clocks were reset
    triggers: range  # for each event, the value that its trigger had last
    draw_counters: range  # for each event that draws random values, how far it is in its sequence of uniforms
    # For each store of pending completions. The kernels keep their books here, and the reference in `delays.py`.
    next_dues: range  # when the earliest is due
    pending_counts: range
    ring_starts: range  # where the earliest lies in its memory
    seen_counts: range  # for each count whose loss cancels completions, its value when that was last looked at
    # For each store and each such count that its completions take. The reference has these in `delays.py` too.
    claimed_counts: range  # the molecules that they wait for
    ticket_clocks: range  # the ticket of the last one that was lost
    trackers: range  # running totals and extremes, for observables of the whole path
    constants: range  # a single 1. Tables of unequal lists are padded with it, as it changes no product

    @classmethod
    def laid_out(cls, **sizes: int) -> "StateRows":
        """Lay the rows out, given the number of each kind. A kind that is not named has none."""
        blocks, start = {}, 0
        for kind in fields(cls):
            blocks[kind.name] = range(start, start + sizes.pop(kind.name, 0))
            start = blocks[kind.name].stop
        return cls(**blocks, **sizes)  # type: ignore[arg-type]  # what is left is no kind, and so an error

    @property
    def size(self) -> int:
        return self.constants.stop

    @property
    def named(self) -> range:
        """Return the rows that have a name in the model: the counts, the variables and the values."""
        return range(self.counts.start, self.values.stop)

    @property
    def constant(self) -> int:
        """Return the row that holds the 1."""
        return self.constants[0]

    @property
    def is_count(self) -> NDArray[np.bool_]:
        """Say for each row whether it is a count."""
        return np.arange(self.size) < self.counts.stop


def block(rows: range) -> slice:
    """Return a slice to index an array with, which gives a view where the range itself would give a copy."""
    return slice(rows.start, rows.stop)
