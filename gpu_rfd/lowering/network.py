"""A model as the back ends see it: indices and tables, with no names and no values."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpu_reference.limits import longest_streak
from gpu_rfd.arrays import Floats, Indices
from gpu_rfd.expressions.intervals import Interval, enclose
from gpu_rfd.expressions.tree import (
    ONE,
    TIME,
    Expression,
    apply,
    combine,
    slot,
    uses_time,
    walk,
)
from gpu_rfd.model import Event, Reaction
from gpu_rfd.model.jumps import Jump

SMALL = 64  # reactions; up to here, a network can be unrolled into straight-line code
WINDOW = Interval(slot("window", 0), slot("window", 1))


class Law(NamedTuple):
    """A propensity that is not mass action, with its bounds."""

    exact: Expression
    floor: Expression  # over the window of time, at the exact counts
    ceiling: Expression  # likewise; infinite if negative or undefined
    bounds: Interval  # over the window and the fluctuation intervals
    timed: bool


class IndexedEvent(NamedTuple):
    source: Event
    memory: int  # the row that remembers the trigger's last value
    trigger: Expression
    priority: Expression | None
    assignments: tuple[tuple[int, Expression], ...]


class Tracker(NamedTuple):
    name: str
    row: int
    update: Expression


def count_intervals(counts: int) -> dict[Expression, Interval]:
    return {slot("x", row): Interval(slot("lower", row), slot("upper", row)) for row in range(counts)}


def _keep_their_values(events: Sequence[IndexedEvent], ranges: dict[Expression, Interval]) -> Expression:
    bounds = zip(events, enclose([event.trigger for event in events], ranges), strict=True)
    return combine("and", [apply("equal", end, slot("x", e.memory)) for e, ends in bounds for end in ends] or [ONE])


class Ragged(NamedTuple):
    """Lists of indices, end to end. List `i` is `entries[starts[i] : starts[i + 1]]`."""

    starts: Indices
    entries: Indices

    @classmethod
    def of(cls, lists: Sequence[Sequence[int]]) -> "Ragged":
        starts = np.cumsum([0, *map(len, lists)], dtype=np.int32)
        return cls(starts, np.array([entry for entries in lists for entry in entries], dtype=np.int32))


@dataclass(frozen=True, eq=False)
class Network:
    """The state of a variant is a column of rows: counts, what else events assign, triggers, hidden rows, and a 1.

    All that is constant during a run is gathered into `coefficients`, which are run-time data. The
    mass-action propensity of reaction j is `coefficient[rate[j]] * prod(x[factor[j]] - offset[j])`.
    Tables are padded with the last row, the constant 1. Formulas read the slots "x", "c", "lower",
    "upper" and "window".
    """

    state: tuple[str, ...]
    counts: int  # how many of `state` are molecule counts
    coefficients: tuple[Expression, ...]
    reactions: tuple[Reaction, ...]
    rate: Indices
    factor: Indices
    offset: Floats
    changed: Indices
    change: Floats
    laws: dict[int, Law]
    events: tuple[IndexedEvent, ...]
    # The species-reaction graph: for each row the reactions that read it, and for the last those that read time.
    dependents: Ragged
    not_negative: Indices  # the coefficients that the bounds rely on not being negative
    jumps: dict[int, Jump]  # in the model's own names, of the reactions that are not plain mass action
    counters: tuple[str, ...]  # the first hidden rows: for each event that draws, its position among the hashed numbers
    trackers: tuple[Tracker, ...]  # the others; see `trackers.py`
    is_tracked: NDArray[np.bool_]  # whether each reaction changes what a tracker reads

    @functools.cached_property
    def _structure(self) -> tuple[object, ...]:
        tables = (self.rate, self.factor, self.offset, self.changed, self.change)
        events = [(*e[1:], e.source.persistent, e.source.values_from_trigger_time) for e in self.events]
        laws = [*self.laws.items(), *self.opposites.items()]
        return self.rows, self.counts, *(table.tobytes() for table in tables), *laws, *events, self.trackers

    def __eq__(self, other: object) -> bool:
        """Networks are equal if the same code simulates them, whatever their names and values."""
        return isinstance(other, Network) and self._structure == other._structure

    def __hash__(self) -> int:
        return hash(self._structure)

    @property
    def rows(self) -> int:
        return len(self.state) + len(self.events) + len(self.counters) + len(self.trackers) + 1

    @property
    def draws(self) -> bool:
        return bool(self.counters)

    @property
    def longest_streak(self) -> int:
        return longest_streak(len(self.reactions))

    @property
    def timed(self) -> bool:
        return any(law.timed for law in self.laws.values())

    @property
    def dense_changes(self) -> NDArray[np.int64]:
        """The state change vectors as (row, reaction), for back ends that unroll the network."""
        dense = np.zeros((self.rows, len(self.reactions)), dtype=np.int64)
        np.put_along_axis(dense, self.changed.T, self.change.T, axis=0)
        return dense

    @functools.cached_property
    def reads(self) -> Indices:
        """(reaction, k): the rows that a reaction reads, in rising order. The last row pads them."""
        starts, reactions = self.dependents
        rows = np.repeat(np.arange(self.rows), np.diff(starts))[order := np.argsort(reactions, kind="stable")]
        place = np.arange(len(order)) - np.searchsorted(reactions[order], reactions[order])
        reads = np.full((len(self.reactions), place.max(initial=0) + 1), self.rows - 1, dtype=np.int32)
        reads[reactions[order], place] = rows
        return reads

    @functools.cached_property
    def opposites(self) -> dict[int, int]:
        """For a law that is 0 whenever an earlier one is not, that earlier one."""
        position = {id(jump.reaction): j for j, jump in self.jumps.items()}
        found = {j: position.get(id(self.jumps[j].opposite), j) for j in self.laws}
        return {j: opposite for j, opposite in found.items() if opposite < j}

    @functools.cached_property
    def is_watched(self) -> NDArray[np.bool_]:
        """Whether a trigger reads each row."""
        slots = [node.value for node in walk(event.trigger for event in self.events) if node.op == "slot"]
        return np.isin(np.arange(self.rows), [row for array, row in slots if array == "x"])

    def propensity(self, j: int) -> Expression:
        """One reaction's propensity as a formula, for back ends that unroll the network."""
        if j in self.laws:
            return self.laws[j].exact
        pairs = zip(self.factor[j].tolist(), self.offset[j].tolist(), strict=True)
        factors = [slot("x", row) - offset for row, offset in pairs if row < self.counts]
        return apply("multiply", slot("c", int(self.rate[j])), *factors)

    @functools.cached_property
    def timed_events(self) -> list[IndexedEvent]:
        return [event for event in self.events if uses_time(event.trigger)]

    @property
    def triggers_steady(self) -> Expression:
        """Whether no trigger can change during the window."""
        return _keep_their_values(self.timed_events, {TIME: WINDOW})

    @property
    def triggers_quiet(self) -> Expression:
        """The same, for any counts within their fluctuation intervals."""
        return _keep_their_values(self.events, {**count_intervals(self.counts), TIME: WINDOW})

    @property
    def triggers_unchanged(self) -> Expression:
        """Whether every trigger has, at this time, the value that is remembered for it."""
        return combine("and", [apply("equal", e.trigger, slot("x", e.memory)) for e in self.timed_events] or [ONE])

    @property
    def laws_safe(self) -> Expression:
        """Whether no law of time can turn negative during the window."""
        return combine("and", [apply("less_equal", 0, law.floor) for law in self.laws.values() if law.timed] or [ONE])

    @property
    def laws_valid(self) -> Expression:
        """Whether at this time every law of time is defined and not negative."""
        return combine("and", [apply("less_equal", 0, law.exact) for law in self.laws.values() if law.timed] or [ONE])
