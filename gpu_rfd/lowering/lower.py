"""From a model to its network: the state gets its rows, and mass action becomes tables."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cpu_reference.rows import StateRows
from gpu_rfd.arrays import Flags, Floats, Indices
from gpu_rfd.expressions.tree import ONE, ZERO, Expression, apply, chances_in, symbol
from gpu_rfd.lowering.burn_in import burn_in_values
from gpu_rfd.lowering.effects import awaited_by, bursts_of, contested_species, delays_of
from gpu_rfd.lowering.following import following, restarting
from gpu_rfd.lowering.indexing import Indexer, draw_counter_name
from gpu_rfd.lowering.near_zero import largest_tracker
from gpu_rfd.lowering.network import SMALL, BoundedLaw, Burst, Network, Ragged, Tracker, indices_read
from gpu_rfd.lowering.sums import largest_sums
from gpu_rfd.lowering.trackers import Counters, Trackers, Tracking
from gpu_rfd.lowering.watching import GOES_ON, events_of, watching_values
from gpu_rfd.model import Event, Model, Reaction
from gpu_rfd.model.collector import collection_paused
from gpu_rfd.model.jumps import Jump
from gpu_rfd.model.laws import Product, as_product

_NEVER_FIRES = Reaction("->", rate=0)  # spares the back ends the case of no reaction at all
_NONE = Tracking()


class _Channel(NamedTuple):
    """This is one reaction of the network. A model's reaction gives two if it may run backward."""

    reaction: Reaction
    rate_constant: int  # a coefficient, which is 0 if there is a law
    factors: list[tuple[int, int]]  # of mass action: a row, and what is taken from it
    changes: list[tuple[int, int]]  # a row, and its net change
    law: BoundedLaw | None
    reads: set[int]  # rows, of which the constant one stands for time
    jump: Jump | None  # unless it is plain mass action


@functools.lru_cache(maxsize=8)
@collection_paused()
def lower(
    model: Model, any_sign: frozenset[Expression] = frozenset(), tracking: Tracking = _NONE, holds_time: bool = False
) -> Network:
    """`any_sign` are coefficients that some variant gives another sign than the model does.

    A burn-in needs `holds_time`.
    """
    resolved_events = events_of(model, tracking, holds_time)
    own_values = watching_values(tracking) | burn_in_values(resolved_events)
    if tracking.follows_rules:
        values, steps = following(model, symbol(GOES_ON) if GOES_ON in own_values else ONE)
        resolved_events, own_values = [*(restarting(model, e) for e in resolved_events), *steps], own_values | values
    else:
        tracking = tracking._replace(trackers=(*tracking.trackers, *map(largest_tracker, model.rate_rules)))
    trackers = tracking.trackers
    rows, row_names, draw_counters = _state_rows(model, tracking, resolved_events, own_values)
    row_of = {
        **dict(zip(row_names, rows.named, strict=True)),
        **dict(zip(draw_counters, rows.draw_counters, strict=True)),
        **{tracker.name: row for tracker, row in zip(trackers, rows.trackers, strict=True)},
    }
    indexer = Indexer(model, rows, row_of, any_sign, holds_time)
    channels = list(_channels(model, indexer, tracking.counters))
    if len(channels) > SMALL:
        channels = _by_rarest_reactant(channels, rows)
    events = tuple(indexer.event(event, row) for event, row in zip(resolved_events, rows.triggers, strict=True))
    indexed_trackers = tuple(
        Tracker._make([name, row_of[name], *map(indexer.formula, formulas), side]) for name, *formulas, side in trackers
    )
    reactions = tuple(channel.reaction for channel in channels)
    rate_rules = () if tracking.follows_rules else tuple(_rate_rules(model, indexer))
    bursts, delays = bursts_of(reactions, indexer), tuple(delays_of(reactions, indexer))

    factor_rows, factor_offsets = _padded([channel.factors for channel in channels], rows)
    changed_rows, stoichiometry = _padded([channel.changes for channel in channels], rows)
    return Network(
        rows=rows,
        row_names=row_names,
        own_starts=dict.fromkeys(dict(tracking.counters), 0.0) | own_values,
        draw_counters=draw_counters,
        coefficients=tuple(indexer.coefficients),
        not_negative=np.array(sorted(indexer.not_negative_coefficients), np.int32),
        reactions=reactions,
        rate_constant=np.array([channel.rate_constant for channel in channels], np.int32),
        factor_rows=factor_rows,
        factor_offsets=factor_offsets,
        changed_rows=changed_rows,
        stoichiometry=stoichiometry,
        laws={j: channel.law for j, channel in enumerate(channels) if channel.law},
        jumps={j: channel.jump for j, channel in enumerate(channels) if channel.jump},
        dependents=_dependents(channels, rows),
        rate_rules=rate_rules,
        events=events,
        bursts=bursts,
        delays=delays,
        contested=tuple(row_of[name] for name in contested_species(model)),
        trackers=indexed_trackers,
        is_tracked=_is_tracked(trackers, row_of, rows, changed_rows, stoichiometry, bursts),
    )


def _state_rows(
    model: Model, tracking: Tracking, events: Sequence[Event], own_values: Iterable[str]
) -> tuple[StateRows, tuple[str, ...], tuple[str, ...]]:
    """Return the rows, the names of the named ones, and those of the draw counters. What never changes gets no row."""
    moving = model.reacting.union(model.assigned)
    stores = sum(bool(each.delay) for each in model.reactions) + sum(bool(event.delay) for event in events)
    counts = [name for name in model.counted if name in moving] + [name for name, _ in tracking.counters]
    variables = [] if tracking.follows_rules else list(model.rate_rules)
    values = [*(name for name in model.assigned if name not in model.counted and name not in variables), *own_values]
    drawing_events = [e for e, event in enumerate(events) if chances_in(*event.formulas)]
    contested = contested_species(model)
    claims = sum(name in contested for each in model.reactions for name in awaited_by(model, each))
    rows = StateRows.laid_out(
        counts=len(counts),
        variables=len(variables),
        values=len(values),
        triggers=len(events),
        draw_counters=len(drawing_events),
        next_dues=stores,
        pending_counts=stores,
        ring_starts=stores,
        seen_counts=len(contested),
        claimed_counts=claims,
        ticket_clocks=claims,
        trackers=len(tracking.trackers),
        constants=1,
    )
    draw_counters = tuple(draw_counter_name(rows.triggers[e]) for e in drawing_events)
    return rows, (*counts, *variables, *values), draw_counters


def _rate_rules(model: Model, indexer: Indexer) -> Iterator[BoundedLaw]:
    for rate in map(model.rate_of, model.rate_rules):
        yield indexer.law(apply("if", symbol(GOES_ON), rate, 0) if GOES_ON in indexer.row_of else rate, is_rule=True)


def _channels(model: Model, indexer: Indexer, counters: Counters) -> Iterator[_Channel]:
    counts = {name for name, row in indexer.row_of.items() if row in indexer.rows.counts}
    counter_of = {id(model.reactions[position]): {name: 1} for name, position in counters}
    may_rest = GOES_ON in indexer.row_of

    def changes(reaction: Reaction) -> list[tuple[int, int]]:
        by_name = model.changes(reaction) | counter_of.get(id(reaction), {})
        return [(indexer.row_of[name], change) for name, change in by_name.items()]

    def by_mass_action(reaction: Reaction, product: Product, jump: Jump | None) -> _Channel:
        factors = [(indexer.row_of[name], offset) for name, offset in (*product.factors, *[(GOES_ON, 0)] * may_rest)]
        reads = {row for row, _ in factors}
        return _Channel(reaction, indexer.coefficient(product.constant), factors, changes(reaction), None, reads, jump)

    def by_law(jump: Jump) -> _Channel:
        law = indexer.law(apply("if", symbol(GOES_ON), jump.propensity, 0) if may_rest else jump.propensity)
        reads = set(indices_read([law.propensity], "x"))
        if law.timed:
            reads.add(indexer.rows.constant)
        return _Channel(jump.reaction, indexer.coefficient(ZERO), [], changes(jump.reaction), law, reads, jump)

    for reaction in model.reactions or [_NEVER_FIRES]:
        if product := _plain_mass_action(model, reaction, counts, indexer):
            yield by_mass_action(reaction, product, None)
            continue
        for jump in model.jumps(reaction):
            if product := as_product(jump.propensity, counts, indexer.is_constant):
                yield by_mass_action(jump.reaction, product, jump)
            else:
                yield by_law(jump)


def _plain_mass_action(model: Model, reaction: Reaction, counts: set[str], indexer: Indexer) -> Product | None:
    """Take a shortcut for the bulk of a large network, which has distinct reactants at a constant rate."""
    if reaction.rate is None or not all(n == 1 and name in counts for name, n in reaction.reactants.items()):
        return None
    rate = model.scope.resolve(reaction.rate, "a reaction")
    if not indexer.is_constant(rate):
        return None
    return Product(rate, tuple((name, 0) for name in reaction.reactants))


def _by_rarest_reactant(channels: Sequence[_Channel], rows: StateRows) -> list[_Channel]:
    """Put the reactions of one species side by side, so that renewing it touches few nodes of the sum tree."""
    readers = np.bincount([row for channel in channels for row in channel.reads], minlength=rows.size).tolist()

    def rarest_row(channel: _Channel) -> int:
        return min(channel.reads, key=lambda row: (readers[row], row), default=0)

    return sorted(channels, key=rarest_row)


def _padded(lists: Sequence[list[tuple[int, int]]], rows: StateRows) -> tuple[Indices, Floats]:
    """Turn lists of (row, number) into two tables (list, k). Short ones end in the constant row, with the number 0."""
    width = max(1, *map(len, lists))
    padding = (rows.constant, 0)
    table = np.array([pairs + [padding] * (width - len(pairs)) for pairs in lists], dtype=np.int64)
    return table[..., 0].astype(np.int32), table[..., 1].astype(np.float64)


def _dependents(channels: Sequence[_Channel], rows: StateRows) -> Ragged:
    dependents: list[list[int]] = [[] for _ in range(rows.size)]
    for j, channel in enumerate(channels):
        for row in channel.reads:
            dependents[row].append(j)
    return Ragged.of(dependents)


def _is_tracked(
    trackers: Trackers,
    row_of: Mapping[str, int],
    rows: StateRows,
    changed_rows: Indices,
    stoichiometry: Floats,
    bursts: Sequence[Burst],
) -> Flags:
    """Flag each reaction that a tracker must follow.

    One that leaves each tracked sum as it is, as A -> B does with A + B, need not update them.
    """
    is_tracked = np.zeros(len(changed_rows), bool)
    for terms in largest_sums([tracker.update for tracker in trackers], row_of):
        summed_rows, weights = zip(*terms, strict=True)
        weight_of_row = np.bincount(summed_rows, weights, rows.size)
        is_tracked |= (weight_of_row[changed_rows] * stoichiometry).sum(axis=1) != 0
        is_tracked[[burst.reaction for burst in bursts if burst.row in summed_rows]] = True
    return is_tracked
