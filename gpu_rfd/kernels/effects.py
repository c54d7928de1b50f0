"""Writes what `shared/effects.hpp` and `shared/stores.hpp` need to know of a network's bursts and delays."""

import itertools
from typing import NamedTuple

from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.expressions.tree import Expression, uses_time, walk
from gpu_rfd.kernels.formulas import AT_TIME, switch_function, table_function
from gpu_rfd.lowering.network import Delay, Network, indices_read

_CHEAP_DRAWS = ("uniform", "bernoulli")  # beside the geometric, which is written out


class _Term(NamedTuple):
    """Holds what a completion needs of one row, and does to it."""

    row: int
    need: int = 0
    change: int = 0
    field: int = 0  # of the entry, if that carries a burst's size, or what was lost of the completion's own molecules
    is_shared: bool = False  # whether it shrinks with the parts of the completion that have lost a molecule


def _claims(network: Network, delay: Delay) -> dict[int, int]:
    """Return the molecules that a completion takes of each row that something else may take first."""
    changes = dict(delay.changes)
    return {row: -changes[row] for row in network.contested if changes.get(row, 0) < 0}


def _first_carried(network: Network) -> list[int]:
    """Return for each store the field of the first value that an entry carries. `claims.hpp` lays out those before."""
    claims = [len(_claims(network, delay)) for delay in network.delays]
    return [*(2 + 3 * count if count else 1 for count in claims), *[1] * len(network.delayed_events)]


def _carried(network: Network) -> list[int]:
    """Return for each store the values that an entry carries."""
    of_events = [len(event.assignments) * event.source.values_from_trigger_time for event in network.delayed_events]
    return [*(len(delay.bursts) for delay in network.delays), *of_events]


def entry_size(network: Network) -> int:
    """Return the most numbers that any pending completion has."""
    return max(map(sum, zip(_first_carried(network), _carried(network), strict=True)), default=1)


def effect_macros(network: Network) -> dict[str, float]:
    return {
        "BURSTS": len(network.bursts),
        "DELAYS": len(network.delays),
        "ENTRY_SIZE": entry_size(network),
        "EFFECTS_MAY_FAIL": not all(map(_is_sure_to_be_valid, network.effects)),
        "FIRINGS_DRAW": network.firings_draw,
    }


def effect_formulas(network: Network) -> list[str]:
    """The sizes and delays are numbered in a row: those of `Network.effects`, and then the delays of the events."""
    formulas = [*network.effects, *(event.delay for event in network.events if event.delay)]
    of_stores = [*(1 + len(delay.bursts) for delay in network.delays), *[1] * len(network.delayed_events)]
    firsts = list(itertools.accumulate(of_stores, initial=len(network.bursts)))
    return [
        switch_function("effect_formula", f"{AT_TIME}, Real u", formulas),
        table_function("is_costly", map(_is_costly, formulas)),
        table_function("may_be_invalid", (not _is_sure_to_be_valid(formula) for formula in formulas)),
        table_function("burst_reaction", [burst.reaction for burst in network.bursts]),
        table_function("burst_row", [burst.row for burst in network.bursts]),
        table_function("first_formula", firsts),
        *_store_tables(network, [formulas[first] for first in firsts[:-1]]),
        *_claim_tables(network),
        *_term_tables(network),
        *_event_tables(network),
    ]


def _is_costly(formula: Expression) -> bool:
    return any(node.op in DISTRIBUTIONS and node.op not in _CHEAP_DRAWS for node in walk([formula]))


def _is_constant(formula: Expression) -> bool:
    return not (uses_time(formula) or indices_read([formula], "x") or indices_read([formula], "u"))


def _is_sure_to_be_valid(formula: Expression) -> bool:
    """The host checks a constant, and the mean of a plain geometric draw."""
    factors = formula.args[0].args if formula.op == "floor" and formula.args[0].op == "multiply" else ()
    is_geometric = len(factors) == 2 and factors[0].op == "abs" and factors[0].args[0].op == "negative_log"
    return _is_constant(formula) or (is_geometric and _is_constant(factors[1]))


def _store_tables(network: Network, durations: list[Expression]) -> list[str]:
    # Entries that carry values may be due at the same time, and must then keep their turns.
    heaps = [not (_is_constant(delay.duration) or delay.bursts) for delay in network.delays]
    return [
        table_function("delayed_reaction", [delay.reaction for delay in network.delays]),
        table_function("carried_by", _carried(network)),
        table_function("first_carried", _first_carried(network)),
        table_function("keeps_its_order", map(_is_constant, durations)),
        table_function("is_heap", heaps),
    ]


def _claim_tables(network: Network) -> list[str]:
    of_stores = [_claims(network, delay) for delay in network.delays]
    takes_others = [
        any(change < 0 and row in delay.own and row not in network.contested for row, change in delay.changes)
        for delay in network.delays
    ]
    return [
        table_function("contested_row", network.contested),
        table_function("first_claim", itertools.accumulate(map(len, of_stores), initial=0)),
        table_function("claim_store", [store for store, its in enumerate(of_stores) for _ in its]),
        table_function("claim_place", [network.contested.index(row) for its in of_stores for row in its]),
        table_function("claimed_by_each", [molecules for its in of_stores for molecules in its.values()], "i64"),
        table_function("parts_of", [delay.parts for delay in network.delays], "i64"),
        table_function("ends_when_lost", [not takes for takes in takes_others]),
    ]


def _terms(network: Network, delay: Delay, first_carried: int) -> list[_Term]:
    changes, needs, claims = dict(delay.changes), dict(delay.needs), _claims(network, delay)
    lost = {row: field for field, row in enumerate(claims, start=first_carried - len(claims)) if row in delay.own}
    terms = {
        row: _Term(row, needs.get(row, 0), changes.get(row, 0), lost.get(row, 0), bool(claims) and row not in delay.own)
        for row in changes | needs
    }
    bursts = enumerate(delay.bursts, start=first_carried)
    # The molecules that it takes are its own, so their loss cancels no other completion.
    seen = zip(network.rows.seen_counts, network.contested, strict=True)
    return [
        *terms.values(),
        *(_Term(burst.row, field=field, is_shared=bool(claims)) for field, burst in bursts),
        *(terms[row]._replace(row=place, need=0) for place, row in seen if row in claims),
    ]


def _term_tables(network: Network) -> list[str]:
    of_stores = [_terms(network, *each) for each in zip(network.delays, _first_carried(network), strict=False)]
    terms = list(itertools.chain(*of_stores))
    return [
        table_function("first_term", itertools.accumulate(map(len, of_stores), initial=0)),
        table_function("term_store", [store for store, its in enumerate(of_stores) for _ in its]),
        table_function("term_row", [term.row for term in terms]),
        table_function("term_need", [term.need for term in terms], "i64"),
        table_function("term_change", [term.change for term in terms], "i64"),
        table_function("term_field", [term.field for term in terms]),
        table_function("is_shared", [term.is_shared for term in terms]),
    ]


def _event_tables(network: Network) -> list[str]:
    delayed = {e: event for e, event in enumerate(network.events) if event.delay}
    firsts = list(itertools.accumulate((len(event.assignments) for event in network.events), initial=0))
    counters = {e: event.on_scheduling[0] for e, event in delayed.items() if event.on_scheduling}
    return [
        table_function("event_has_delay", dict.fromkeys(delayed, True)),
        table_function("store_of", dict(zip(delayed, itertools.count(len(network.delays))))),
        table_function("first_assignment", {e: firsts[e] for e in delayed}),
        table_function("counter_row", {e: row for e, (row, _) in counters.items()}),
        table_function("draws_of", {e: advanced.args[1].value for e, (_, advanced) in counters.items()}),
    ]
