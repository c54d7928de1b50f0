"""From a model to its network: names become indices, and mass action becomes tables."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats, Indices
from gpu_rfd.expressions.intervals import enclose
from gpu_rfd.expressions.tree import (
    TIME,
    ZERO,
    Expression,
    apply,
    chances_in,
    fold,
    slot,
    substitute,
    symbol,
    uses_time,
    walk,
)
from gpu_rfd.lowering.lookup import with_lookups
from gpu_rfd.lowering.network import SMALL, WINDOW, IndexedEvent, Law, Network, Ragged, Tracker, count_intervals
from gpu_rfd.lowering.sums import largest_sums
from gpu_rfd.lowering.tidying import Tidier, is_multiplied_power, with_square_roots
from gpu_rfd.lowering.trackers import Trackers
from gpu_rfd.model import Event, Model, Reaction
from gpu_rfd.model.collector import collection_paused
from gpu_rfd.model.jumps import Jump
from gpu_rfd.model.laws import Product, as_product, constancy
from gpu_rfd.model.scope import at_start


def _counter_name(memory: int) -> str:
    return f"`counter {memory}`"  # which no formula can name


class _Indexer:
    """Replaces the names in formulas by slots."""

    def __init__(self, model: Model, row: dict[str, int], counts: int, any_sign: frozenset[Expression]) -> None:
        self.model, self.row, self.counts, self.any_sign = model, row, counts, any_sign
        self.is_constant = constancy(self.row)
        self.coefficients = {ZERO: 0}
        self.not_negative = {TIME, *(slot("x", row) for row in range(counts))}
        self.ranges = count_intervals(counts)
        self.tidier = Tidier(self.is_constant, model.may_be_negative)
        self.start = model.scope.initial_values([{}])

    def coefficient(self, constant: Expression) -> int:
        return self.coefficients.setdefault(constant, len(self.coefficients))

    def _signed_slot(self, constant: Expression) -> Expression:
        """Bounds are far cheaper for known signs, so a coefficient is taken to keep the one that it has."""
        is_negative = constant not in self.any_sign and np.all(at_start([constant], self.start)[0] < 0)
        kept = -constant if is_negative and -constant not in self.any_sign else constant
        if kept not in self.any_sign and (kept is not constant or not is_negative):
            self.not_negative.add(slot("c", self.coefficient(kept)))
        return slot("c", self.coefficient(kept)) if kept is constant else -slot("c", self.coefficient(kept))

    def formula(self, formula: Expression, is_law: bool = False) -> Expression:
        """In a law, numbers become coefficients too, so that laws of one form can share their code."""

        def hoisted(node: Expression) -> Expression:
            if not self.is_constant(node) or node.op == "table" or (node.op == "number" and not is_law):
                return node
            if node.op == "number" and (node.value in (0, 1) or not math.isfinite(node.value)):
                return node
            return self._signed_slot(node) if is_law else slot("c", self.coefficient(node))

        def visit(node: Expression, args: list[Expression]) -> Expression:
            if self.is_constant(node) or node is TIME:
                return node
            if node.op == "symbol":
                return slot("x", self.row[node.value])
            if is_multiplied_power(node):
                return apply("power", args[0], node.args[1])
            return apply(
                node.op, *(hoisted(old) if new is old else new for old, new in zip(node.args, args, strict=True))
            )

        if self.is_constant(formula):
            return hoisted(formula)
        formula = with_square_roots(with_lookups(formula))
        return fold([self.tidier.tidy(formula) if is_law else formula], visit)[0]

    def law(self, law: Expression) -> Law:
        exact = self.formula(law, is_law=True)
        lowest, highest = enclose([exact], {TIME: WINDOW}, self.not_negative.__contains__)[0]
        ceiling = apply("if", apply("less_equal", 0, highest), highest, math.inf)
        [bounds] = enclose([exact], {**self.ranges, TIME: WINDOW}, self.not_negative.__contains__)
        return Law(exact, lowest, ceiling, bounds, uses_time(exact))

    def event(self, event: Event, memory: int) -> IndexedEvent:
        """A variant counts its own draws. So the n-th firing shares its uniforms, whenever each variant has it."""
        counter, chances = symbol(_counter_name(memory)), chances_in(*event.formulas)
        uniforms = {leaf: apply("hashed", counter + k) for k, leaf in enumerate(chances)}

        def indexed(formula: Expression) -> Expression:
            return self.formula(substitute([self.model.scope.resolve(formula, "an event")], uniforms)[0])

        assignments = [(self.row[name], indexed(value)) for name, value in event.assignments.items()]
        if chances:
            assignments.append((self.row[counter.value], self.formula(counter + len(chances))))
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
    jump: Jump | None  # unless it is plain mass action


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
def lower(model: Model, any_sign: frozenset[Expression] = frozenset(), trackers: Trackers = ()) -> Network:
    """`any_sign` are coefficients that some variant gives another sign than the model does."""
    # A reaction that never fires spares the back ends the case of none at all.
    reactions = model.reactions or (Reaction("->", rate=0),)
    moving = {name for reaction in reactions for name in model.changes(reaction)}.union(model.assigned)
    counts = [name for name in model.counted if name in moving]
    state = (*counts, *(name for name in model.assigned if name not in model.counted))
    counters = tuple(
        _counter_name(len(state) + e) for e, event in enumerate(model.events) if chances_in(*event.formulas)
    )
    hidden, first_hidden = (*counters, *dict(trackers)), len(state) + len(model.events)
    positions = {name: row for row, name in (*enumerate(state), *enumerate(hidden, first_hidden))}
    index = _Indexer(model, positions, len(counts), any_sign)
    counted, size = set(counts), first_hidden + len(hidden) + 1

    def row_of(reaction: Reaction, product: Product | None, jump: Jump | None = None) -> _Row:
        law = index.law(jump.propensity) if jump and not product else None
        factors = [(index.row[name], offset) for name, offset in product.factors] if product else []
        slots = [node.value for node in walk([law.exact]) if node.op == "slot"] if law else []
        reads = {row for row, _ in factors} | {row for array, row in slots if array == "x"}
        reads |= {size - 1} if law and law.timed else set()
        changes = [(index.row[name], n) for name, n in model.changes(reaction).items()]
        return _Row(
            reaction, index.coefficient(product.constant if product else ZERO), factors, changes, law, reads, jump
        )

    rows = []
    for reaction in reactions:
        if product := _mass_action(model, reaction, counted, index):
            rows.append(row_of(reaction, product))
        else:
            rows += [
                row_of(j.reaction, as_product(j.propensity, counted, index.is_constant), j)
                for j in model.jumps(reaction)
            ]
    if len(rows) > SMALL:
        rows = _by_rarest_reactant(rows, size)

    events = tuple(index.event(event, len(state) + e) for e, event in enumerate(model.events))
    indexed_trackers = tuple(Tracker(name, positions[name], index.formula(update)) for name, update in trackers)
    changed, change = _padded([row.changes for row in rows], size - 1)
    is_tracked = np.zeros(len(rows), bool)
    for terms in largest_sums(dict(trackers).values(), positions):
        summed, weights = zip(*terms, strict=True)
        is_tracked |= (np.bincount(summed, weights, size)[changed] * change).sum(axis=1) != 0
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
        changed,
        change,
        {j: row.law for j, row in enumerate(rows) if row.law},
        events,
        Ragged.of(dependents),
        np.array(
            sorted(leaf.value[1] for leaf in index.not_negative if leaf is not TIME and leaf.value[0] == "c"), np.int32
        ),
        {j: row.jump for j, row in enumerate(rows) if row.jump},
        counters,
        indexed_trackers,
        is_tracked,
    )


def _mass_action(model: Model, reaction: Reaction, counted: set[str], index: _Indexer) -> Product | None:
    """A shortcut for the bulk of a large network: distinct reactants at a constant rate."""
    if reaction.rate is None or not all(n == 1 and name in counted for name, n in reaction.reactants.items()):
        return None
    rate = model.scope.resolve(reaction.rate, "a reaction")
    return Product(rate, tuple((name, 0) for name in reaction.reactants)) if index.is_constant(rate) else None
