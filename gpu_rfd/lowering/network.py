"""A model as the back ends see it: indices and tables, with no values.

Formulas here read the elements of five arrays, which a back end supplies: the state "x", the coefficients "c", the
"lower" and "upper" ends of the fluctuation intervals, and the start and end of the "window" of time. Bursts
and delays also read the trial's uniform number, "u".
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpu_reference.limits import longest_streak
from cpu_reference.rows import StateRows, block
from gpu_rfd.arrays import Flags, Floats, Indices
from gpu_rfd.expressions.intervals import Interval, corner_ranges, enclose
from gpu_rfd.expressions.tree import ONE, TIME, Expression, apply, combine, element, fold, uses_time, walk
from gpu_rfd.lowering.watching import GOES_ON
from gpu_rfd.model import Event, Reaction
from gpu_rfd.model.event import burn_in_starts
from gpu_rfd.model.jumps import Jump

SMALL = 64  # reactions; up to here, a network can be unrolled into straight-line code
TRIAL_UNIFORM = element("u", 0)
WINDOW = Interval(element("window", 0), element("window", 1))


class BoundedLaw(NamedTuple):
    """This is a rate law that is not mass action, with formulas that bound it."""

    propensity: Expression
    floor: Expression  # over the window of time, at the exact counts
    ceiling: Expression  # likewise; infinite if negative or undefined
    bounds: Interval  # over the window and the fluctuation intervals
    timed: bool  # whether it depends on time


class IndexedEvent(NamedTuple):
    source: Event
    trigger_row: int  # which remembers the trigger's last value
    trigger: Expression
    priority: Expression | None
    assignments: tuple[tuple[int, Expression], ...]  # a row, and its new value
    delay: Expression | None
    on_scheduling: tuple[tuple[int, Expression], ...]  # what a delayed one assigns at once: its draw counter


class Burst(NamedTuple):
    reaction: int
    row: int
    size: Expression
    mean: Expression | None  # of the size in a given state, if that has a formula


class Delay(NamedTuple):
    """Describes the delay of a reaction. Pairs are a row and a number."""

    reaction: int
    duration: Expression
    changes: tuple[tuple[int, int], ...]  # when it completes
    needs: tuple[tuple[int, int], ...]  # without which it lapses, apart from those that are sure to be there
    bursts: tuple[Burst, ...]
    parts: int  # equal ones, each of which completes only if none of its molecules is lost
    own: tuple[int, ...]  # rows whose molecules the firing sets aside. Those that are not lost go in any case


class Tracker(NamedTuple):
    """This is a row that follows an observable of the whole path; see `trackers.py`."""

    name: str
    row: int
    update: Expression
    slope: Expression
    elapsed: Expression
    extreme_of: Expression
    side: int


class Ragged(NamedTuple):
    """Holds lists of indices, end to end. List `i` is `entries[starts[i] : starts[i + 1]]`."""

    starts: Indices
    entries: Indices

    @classmethod
    def of(cls, lists: Sequence[Sequence[int]]) -> "Ragged":
        starts = np.cumsum([0, *map(len, lists)], dtype=np.int32)
        return cls(starts, np.array([entry for entries in lists for entry in entries], dtype=np.int32))

    @property
    def lengths(self) -> Indices:
        return np.diff(self.starts)

    @property
    def owners(self) -> NDArray[np.intp]:
        """Return for each entry the list that it is in."""
        return np.repeat(np.arange(len(self.starts) - 1), self.lengths)


def indices_read(formulas: Iterable[Expression], array: str) -> list[int]:
    """Return the elements of one array that some formulas read, in the order in which they first do."""
    return [node.value[1] for node in walk(formulas) if node.op == "element" and node.value[0] == array]


def parts_of_time(formulas: Sequence[Expression]) -> list[Expression]:
    """Return the largest parts that read the window, and nothing of the state."""
    arrays: dict[Expression, frozenset[str]] = {}

    def visit(node: Expression, args: list[frozenset[str]]) -> frozenset[str]:
        return frozenset([node.value[0]] if node.op == "element" else ()).union(*args)

    def is_part(node: Expression) -> bool:
        return bool(node.args) and arrays[node] - {"c"} == {"window"}

    fold(formulas, visit, arrays)
    operands = (operand for node in arrays if not is_part(node) for operand in node.args)
    return list(dict.fromkeys(filter(is_part, [*formulas, *operands])))


def count_intervals(rows: StateRows) -> dict[Expression, Interval]:
    """Return each count and each continuous variable, with the interval over which a bound must hold."""
    moving = (*rows.counts, *rows.variables)
    return {element("x", row): Interval(element("lower", row), element("upper", row)) for row in moving}


def _all_of(conditions: Sequence[Expression]) -> Expression:
    return combine("and", conditions or [ONE])


def _keep_their_values(events: Sequence[IndexedEvent], ranges: Mapping[Expression, Interval]) -> Expression:
    """Say whether each trigger is sure to stay as it is remembered, while its inputs vary over the ranges."""
    conditions = []
    for event, bounds in zip(events, enclose([event.trigger for event in events], ranges), strict=True):
        conditions += [apply("equal", end, element("x", event.trigger_row)) for end in bounds]
    return _all_of(conditions)


@dataclass(frozen=True, eq=False)
class Network:
    """Holds the reactions and events of a model, over a state whose rows are `rows`.

    All that is constant during a run is gathered into `coefficients`, which are run-time data. Mass action is in
    tables: the propensity of reaction j is `c[rate_constant[j]] * prod(x[factor_rows[j]] - factor_offsets[j])`. So
    2 A -> B has the row of A twice, with the offsets 0 and 1. Short lists are padded with the constant row.
    """

    rows: StateRows
    row_names: tuple[str, ...]  # of `rows.named`
    own_starts: dict[str, float]  # of the named rows that observables add, and the model does not know
    draw_counters: tuple[str, ...]  # a name for each of `rows.draw_counters`, from which its start is hashed
    coefficients: tuple[Expression, ...]  # in the model's parameters
    not_negative: Indices  # the coefficients that the bounds rely on not being negative
    reactions: tuple[Reaction, ...]
    rate_constant: Indices  # (reaction,)
    factor_rows: Indices  # (reaction, factor)
    factor_offsets: Floats  # (reaction, factor)
    changed_rows: Indices  # (reaction, k)
    stoichiometry: Floats  # (reaction, k): the net change in each of those rows
    laws: dict[int, BoundedLaw]  # of the reactions that are not mass action
    jumps: dict[int, Jump]  # in the model's own names, of the reactions that are not plain mass action
    # The species-reaction graph: for each row the reactions that read it, and for the constant row those of time.
    dependents: Ragged
    rate_rules: tuple[BoundedLaw, ...]  # of `rows.variables`. What a law has as its propensity is here the rate
    events: tuple[IndexedEvent, ...]
    bursts: tuple[Burst, ...]  # in the order of their reactions
    delays: tuple[Delay, ...]
    contested: tuple[int, ...]  # the rows that completions consume, and that something else may take first
    trackers: tuple[Tracker, ...]
    is_tracked: Flags  # (reaction,): whether it changes what a tracker reads

    @functools.cached_property
    def _structure(self) -> tuple[object, ...]:
        tables = (self.rate_constant, self.factor_rows, self.factor_offsets, self.changed_rows, self.stoichiometry)
        events = [(*e[1:], e.source.persistent, e.source.values_from_trigger_time) for e in self.events]
        laws = [*self.laws.items(), *self.opposites.items(), self.rate_rules]
        effects = (self.bursts, self.delays, self.contested)
        return self.rows, *(table.tobytes() for table in tables), *laws, *events, *effects, self.trackers

    def __eq__(self, other: object) -> bool:
        """Networks are equal if the same code simulates them, whatever their names and values."""
        return isinstance(other, Network) and self._structure == other._structure

    def __hash__(self) -> int:
        return hash(self._structure)

    def initial_state(self, values: Mapping[str, Floats], variants: int) -> Floats:
        """Return the state (row, variant), from each name's value in each variant.

        Rows of a kind that is not set here start at 0.
        """
        state = np.zeros((self.rows.size, variants))
        for row, name in self.starts_from.items():
            state[row] = self.own_starts[name] if name in self.own_starts else values[name]
        for event in self.events:
            state[event.trigger_row] = event.source.initial_value
        state[block(self.rows.constants)] = 1
        return state

    @property
    def starts_from(self) -> dict[int, str]:
        """Return for each named row the name whose value it has when a run begins, which mostly is its own."""
        earlier = burn_in_starts(event.source for event in self.events)
        return {row: earlier.get(name, name) for name, row in self.row_of.items()}

    @property
    def row_of(self) -> dict[str, int]:
        """Return the row of each name of the model."""
        return dict(zip(self.row_names, self.rows.named, strict=True))

    @property
    def draws(self) -> bool:
        """Say whether an event draws random values."""
        return bool(self.rows.draw_counters)

    @property
    def effects(self) -> list[Expression]:
        """Return what firings evaluate: the sizes of the bursts, and then each delay's duration and sizes."""
        later = [f for delay in self.delays for f in (delay.duration, *(burst.size for burst in delay.bursts))]
        return [*(burst.size for burst in self.bursts), *later]

    @functools.cached_property
    def firings_draw(self) -> bool:
        return bool(self.contested or indices_read(self.effects, "u"))

    @property
    def delayed_events(self) -> list[IndexedEvent]:
        return [event for event in self.events if event.delay]

    @property
    def stores(self) -> int:
        """Count the stores of pending completions: one for each delayed reaction and each delayed event."""
        return len(self.rows.next_dues)

    @property
    def ends_when_decided(self) -> bool:
        return GOES_ON in self.own_starts

    @property
    def longest_streak(self) -> int:
        return longest_streak(len(self.reactions))

    @property
    def timed_laws(self) -> dict[int, BoundedLaw]:
        return {j: law for j, law in self.laws.items() if law.timed}

    @property
    def timed(self) -> bool:
        """Say whether a propensity depends on time."""
        return bool(self.timed_laws)

    @property
    def entries_per_variant(self) -> int:
        """Return the propensities and rows of one variant: a measure of what a trial must hold."""
        return len(self.reactions) + self.rows.size

    @property
    def stoichiometry_matrix(self) -> NDArray[np.int64]:
        """Return the stoichiometry as (row, reaction), for back ends that unroll the network."""
        matrix = np.zeros((self.rows.size, len(self.reactions)), dtype=np.int64)
        np.put_along_axis(matrix, self.changed_rows.T, self.stoichiometry.T, axis=0)
        return matrix

    @functools.cached_property
    def reads(self) -> Indices:
        """Return the rows that each reaction reads, in rising order, as (reaction, k).

        It is `dependents` turned round.
        """
        by_reaction = np.argsort(self.dependents.entries, kind="stable")
        reactions, rows = self.dependents.entries[by_reaction], self.dependents.owners[by_reaction]
        place = np.arange(len(reactions)) - np.searchsorted(reactions, reactions)
        reads = np.full((len(self.reactions), place.max(initial=0) + 1), self.rows.constant, dtype=np.int32)
        reads[reactions, place] = rows
        return reads

    @functools.cached_property
    def opposites(self) -> dict[int, int]:
        """Return the earlier law for each law that is 0 whenever an earlier one is not."""
        position = {id(jump.reaction): j for j, jump in self.jumps.items()}
        found = {j: position.get(id(self.jumps[j].opposite), j) for j in self.laws}
        return {j: opposite for j, opposite in found.items() if opposite < j}

    @functools.cached_property
    def is_watched(self) -> Flags:
        """Say for each row whether a trigger reads it."""
        return np.isin(np.arange(self.rows.size), indices_read([event.trigger for event in self.events], "x"))

    @functools.cached_property
    def unread_counts(self) -> list[int]:
        """Return those that nothing consumes, and that no propensity or rate rule reads.

        A leap may raise them from 0.
        """
        consumed = self.changed_rows[self.stoichiometry < 0].tolist()
        read = {*consumed, *indices_read([rule.propensity for rule in self.rate_rules], "x")}
        return [row for row in self.rows.counts if row not in read and not self.dependents.lengths[row]]

    @property
    def operations_on_wholes(self) -> list[Expression]:
        """Return the parts of its formulas that can take no fraction."""
        formulas = [*self.effects, *(law.propensity for law in (*self.laws.values(), *self.rate_rules))]
        for event in self.events:
            formulas += [event.trigger, *dict(event.assignments).values()]
        return [node for node in walk(formulas) if node.op in ("equal", "factorial", "binomial")]

    @functools.cached_property
    def whole_counts(self) -> list[int]:
        """Return the counts that those read."""
        return [row for row in indices_read(self.operations_on_wholes, "x") if row in self.rows.counts]

    def is_not_negative(self, leaf: Expression) -> bool:
        """Return whether a leaf of a law is a count, or a coefficient whose sign is relied on."""
        if leaf.op != "element":
            return False
        array, index = leaf.value
        return (array == "x" and index in self.rows.counts) or (array == "c" and index in self.not_negative)

    def propensity(self, j: int) -> Expression:
        """Return one reaction's propensity as a formula, for back ends that unroll the network."""
        if j in self.laws:
            return self.laws[j].propensity
        return apply("multiply", element("c", int(self.rate_constant[j])), *self.factors(j))

    def factors(self, j: int) -> list[Expression]:
        """Return the factors of a reaction of mass action."""
        pairs = zip(self.factor_rows[j].tolist(), self.factor_offsets[j].tolist(), strict=True)
        return [element("x", row) - offset for row, offset in pairs if row != self.rows.constant]

    @functools.cached_property
    def timed_events(self) -> list[IndexedEvent]:
        """Return those whose triggers depend on time."""
        return [event for event in self.events if uses_time(event.trigger)]

    @property
    def triggers_steady(self) -> Expression:
        """Say whether no trigger can change during the window."""
        return _keep_their_values(self.timed_events, {TIME: WINDOW})

    @property
    def triggers_quiet(self) -> Expression:
        """Do the same for any counts within their fluctuation intervals."""
        return _keep_their_values(self.events, {**count_intervals(self.rows), TIME: WINDOW})

    @functools.cached_property
    def triggers_seem_quiet(self) -> Expression:
        """Do the same for leaps, whose boxes are small enough for a smooth formula to be judged by their corners."""
        parts = walk(event.trigger for event in self.events)
        tests = [node for node in parts if node.op in ("less", "less_equal") and not uses_time(node)]
        ranges = count_intervals(self.rows)
        return _keep_their_values(self.events, {**ranges, **corner_ranges(tests, ranges), TIME: WINDOW})

    @property
    def triggers_unchanged(self) -> Expression:
        """Say whether every trigger has, at this time, the value that is remembered for it."""
        return _all_of([apply("equal", event.trigger, element("x", event.trigger_row)) for event in self.timed_events])

    @property
    def laws_safe(self) -> Expression:
        """Say whether no law of time can turn negative during the window."""
        return _all_of([apply("less_equal", 0, law.floor) for law in self.timed_laws.values()])

    @property
    def laws_valid(self) -> Expression:
        """Say whether at this time every law of time is defined and not negative."""
        return _all_of([apply("less_equal", 0, law.propensity) for law in self.timed_laws.values()])
