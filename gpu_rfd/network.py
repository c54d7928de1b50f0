"""A model as the back ends see it: indices and tables, with no names and no values."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.collector import collection_paused
from gpu_rfd.model import Event, Model, Reaction
from gpu_rfd.model.expression import (
    ONE,
    TIME,
    ZERO,
    Expression,
    apply,
    combine,
    fold,
    slot,
    symbol,
    uses_time,
    walk,
)
from gpu_rfd.model.intervals import Interval, enclose
from gpu_rfd.model.laws import Product, as_product, constancy

Indices: TypeAlias = NDArray[np.int32]
Floats: TypeAlias = NDArray[np.float64]

SMALL = 64  # reactions; up to here, a network can be unrolled into straight-line code
WINDOW = Interval(slot("window", 0), slot("window", 1))


class Law(NamedTuple):
    """A propensity that is not mass action, with its bounds."""

    exact: Expression
    ceiling: Expression  # over the window of time, at the exact counts; infinite if negative or undefined
    bounds: Interval  # over the window and the fluctuation intervals
    timed: bool


class IndexedEvent(NamedTuple):
    source: Event
    memory: int  # the row that remembers the trigger's last value
    trigger: Expression
    priority: Expression | None
    assignments: tuple[tuple[int, Expression], ...]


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
    """The state of a variant is a column of rows: counts, what else events assign, triggers, and a 1.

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
    guarded: tuple[str, ...]  # the reactions that only a guard stops from making a count negative

    @functools.cached_property
    def _structure(self) -> tuple[object, ...]:
        tables = (self.rate, self.factor, self.offset, self.changed, self.change)
        events = [(*e[1:], e.source.persistent, e.source.values_from_trigger_time) for e in self.events]
        return self.rows, self.counts, *(table.tobytes() for table in tables), *self.laws.items(), *events

    def __eq__(self, other: object) -> bool:
        """Networks are equal if the same code simulates them, whatever their names and values."""
        return isinstance(other, Network) and self._structure == other._structure

    def __hash__(self) -> int:
        return hash(self._structure)

    @property
    def rows(self) -> int:
        return len(self.state) + len(self.events) + 1

    @property
    def longest_streak(self) -> int:
        """Of rejections, before all intervals collapse to the states. It pays for renewing every bound."""
        return max(256, len(self.reactions))

    @property
    def timed(self) -> bool:
        return any(law.timed for law in self.laws.values())

    @property
    def dense_changes(self) -> NDArray[np.int64]:
        """The state change vectors as (row, reaction), for back ends that unroll the network."""
        dense = np.zeros((self.rows, len(self.reactions)), dtype=np.int64)
        np.put_along_axis(dense, self.changed.T, self.change.T, axis=0)
        return dense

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
        bounds = enclose([event.trigger for event in self.timed_events], {TIME: WINDOW})
        same = [
            apply("equal", end, slot("x", e.memory))
            for e, b in zip(self.timed_events, bounds, strict=True)
            for end in b
        ]
        return combine("and", same or [ONE])

    @property
    def triggers_unchanged(self) -> Expression:
        """Whether every trigger has, at this time, the value that is remembered for it."""
        return combine("and", [apply("equal", e.trigger, slot("x", e.memory)) for e in self.timed_events] or [ONE])


class _Indexer:
    """Replaces the names in formulas by slots."""

    def __init__(self, model: Model, state: Sequence[str], counts: int) -> None:
        self.model, self.counts = model, counts
        self.row = {name: index for index, name in enumerate(state)}
        self.is_constant = constancy(self.row)
        self.coefficients = {ZERO: 0}
        self.ranges = {slot("x", i): Interval(slot("lower", i), slot("upper", i)) for i in range(counts)}

    def coefficient(self, constant: Expression) -> int:
        return self.coefficients.setdefault(constant, len(self.coefficients))

    def formula(self, formula: Expression) -> Expression:
        def hoisted(node: Expression) -> Expression:
            return slot("c", self.coefficient(node)) if node.op != "number" and self.is_constant(node) else node

        def visit(node: Expression, args: list[Expression]) -> Expression:
            if self.is_constant(node) or node is TIME:
                return node
            if node.op == "symbol":
                return slot("x", self.row[node.value])
            return apply(
                node.op,
                *(hoisted(old) if new is old else new for old, new in zip(node.args, args, strict=True)),
            )

        if self.is_constant(formula):
            return hoisted(formula)
        return fold([formula], visit)[0]

    def law(self, law: Expression) -> Law:
        exact, timed = self.formula(law), uses_time(law)
        highest = enclose([exact], {TIME: WINDOW})[0].upper
        ceiling = apply("if", apply("less_equal", 0, highest), highest, math.inf)
        return Law(exact, ceiling, enclose([exact], {**self.ranges, TIME: WINDOW})[0], timed)

    def event(self, event: Event, memory: int) -> IndexedEvent:
        def indexed(formula: Expression) -> Expression:
            return self.formula(self.model.scope.resolve(formula, "an event"))

        assignments = [(self.row[name], indexed(value)) for name, value in event.assignments.items()]
        return IndexedEvent(
            event,
            memory,
            indexed(event.trigger),
            event.priority and indexed(event.priority),
            tuple((row, apply("floor", value + 0.5) if row < self.counts else value) for row, value in assignments),
        )


class _Row(NamedTuple):
    reaction: Reaction
    rate: int
    factors: list[tuple[int, int]]
    changes: list[tuple[int, int]]
    law: Law | None
    reads: set[int]


def _padded(lists: list[list[tuple[int, int]]], filler: int) -> tuple[Indices, Floats]:
    width = max(1, *map(len, lists))
    table = np.array([pairs + [(filler, 0)] * (width - len(pairs)) for pairs in lists], dtype=np.int64)
    return table[..., 0].astype(np.int32), table[..., 1].astype(np.float64)


def _by_rarest_reactant(rows: list[_Row], size: int) -> list[_Row]:
    """Put the reactions of one species side by side, so that renewing it touches few nodes of the sum tree."""
    degree = np.bincount([index for row in rows for index in row.reads], minlength=size).tolist()
    return sorted(rows, key=lambda row: min([(degree[index], index) for index in row.reads], default=(0, 0))[1])


@functools.lru_cache(maxsize=8)
@collection_paused()
def lower(model: Model) -> Network:
    # A reaction that never fires spares the back ends the case of none at all.
    reactions = model.reactions or (Reaction("->", rate=0),)
    changes = [model.changes(reaction) for reaction in reactions]
    moving = {name for change in changes for name in change}.union(model.assigned)
    counts = [name for name in model.counted if name in moving]
    state = (*counts, *(name for name in model.assigned if name not in model.counted))
    index = _Indexer(model, state, len(counts))
    counted, size = set(counts), len(state) + len(model.events) + 1

    rows, guarded = [], []
    for reaction, change in zip(reactions, changes, strict=True):
        law, product = None, _mass_action(model, reaction, counted, index)
        if product is None:
            formula, shortages = model.law(reaction), model.shortages(reaction)
            for name, needed in shortages.items():
                formula = apply("if", apply("less_equal", needed, symbol(name)), formula, 0)
            guarded += [reaction.label] * bool(shortages)
            product = as_product(formula, counted, index.is_constant)
            law = None if product else index.law(formula)
        factors = [(index.row[name], offset) for name, offset in product.factors] if product else []
        slots = [node.value for node in walk([law.exact]) if node.op == "slot"] if law else []
        reads = {row for row, _ in factors} | {row for array, row in slots if array == "x"}
        reads |= {size - 1} if law and law.timed else set()
        rate = index.coefficient(product.constant if product else ZERO)
        rows.append(_Row(reaction, rate, factors, [(index.row[s], n) for s, n in change.items()], law, reads))
    if len(rows) > SMALL:
        rows = _by_rarest_reactant(rows, size)

    events = tuple(index.event(event, len(state) + e) for e, event in enumerate(model.events))
    dependents: list[list[int]] = [[] for _ in range(size)]
    for j, row in enumerate(rows):
        for read in row.reads:
            dependents[read].append(j)
    return Network(
        state,
        len(counts),
        tuple(index.coefficients),
        tuple(row.reaction for row in rows),
        np.array([row.rate for row in rows], dtype=np.int32),
        *_padded([row.factors for row in rows], size - 1),
        *_padded([row.changes for row in rows], size - 1),
        {j: row.law for j, row in enumerate(rows) if row.law},
        events,
        Ragged.of(dependents),
        tuple(guarded),
    )


def _mass_action(model: Model, reaction: Reaction, counted: set[str], index: _Indexer) -> Product | None:
    """A shortcut for the bulk of a large network: distinct reactants at a constant rate."""
    if reaction.rate is None or not all(n == 1 and name in counted for name, n in reaction.reactants.items()):
        return None
    rate = model.scope.resolve(reaction.rate, "a reaction")
    return Product(rate, tuple((name, 0) for name in reaction.reactants)) if index.is_constant(rate) else None
