"""How far each parameter can move before the model becomes another one.

A parameter's own value is a poor guide to that when it is a temperature, a time or a logarithm, or near 0. So
every formula that it enters is evaluated at states that nominal runs visit, for steps of many sizes.
Each visit has other values of the draws, since a whole-numbered one at a single quantile is a staircase.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cpu_reference.rows import block
from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.expressions.operators import compute
from gpu_rfd.expressions.tree import (
    TIME,
    Expression,
    apply,
    evaluate,
    factors_of,
    names_in,
    number,
    substitute,
    symbol,
    terms_of,
    uses_time,
    walk,
)
from gpu_rfd.lowering.lower import lower
from gpu_rfd.lowering.network import Network
from gpu_rfd.lowering.observed import resolve_observable
from gpu_rfd.lowering.trackers import at_an_instant
from gpu_rfd.model import Model
from gpu_rfd.model.draws import with_named_chances
from gpu_rfd.model.scope import Scope, Values, at_start
from gpu_rfd.steps import timing
from gpu_rfd.steps.roles import Roles

WIDEST = 0.81  # the share of itself by which a formula may fall. It may rise as far as would undo that
_BLOCK = 4  # sizes that are tried at once, a factor of 3 apart
_UPWARD, _DOWNWARD = (0, _BLOCK, 16, 48), 16  # the powers of 3 at which the search pauses and ends
_BETWEEN = 3 ** (np.arange(1, 8) / 8)
FAR_UP = 300  # times the room below, from which a value is as good as at its limit, and moves to one side only
_NEGLIGIBLE = 0.01  # of a formula's slack
_FEW_LAWS = 3
_CROWDED = 3  # times the largest count that was seen, as after a rare switch to a high state
_SPARSE = 0.75  # the share of visits that change, below which a random formula is moving by jumps


class Visits(NamedTuple):
    times: Floats  # (visit,)
    states: Floats  # (row, visit)


class _Formula(NamedTuple):
    expression: Expression
    slack: float  # a change that is small however small the formula is, such as one more firing in a run
    is_signed: bool = False
    is_rate: bool = False
    is_random: bool = False


def _mass_action(network: Network, states: Floats, span: float) -> list[_Formula]:
    """Only the constants are left to evaluate. Each one's busiest reaction sets its slack."""
    rows = np.ones((network.rows.size, states.shape[1]))
    rows[network.rows.named] = states
    mean = rows.mean(axis=1)[network.factor_rows]  # so that the cost does not multiply reactions by visits
    busiest = np.zeros(len(network.coefficients))
    np.maximum.at(busiest, network.rate_constant, np.maximum(mean, 1).prod(axis=1))
    return [
        _Formula(c, 1 / (span * most), is_rate=True)
        for c, most in zip(network.coefficients, busiest, strict=True)
        if most
    ]


def _laws(network: Network, span: float) -> Iterator[_Formula]:
    """A law that runs backward while it is negative is judged whole. Either half may be 0, and leave no room at all."""
    backward_of = {forward: backward for backward, forward in network.opposites.items()}
    for j in (j for j in network.laws if j not in network.opposites):
        law = network.jumps[j].propensity
        if j in backward_of:
            law -= network.jumps[backward_of[j]].propensity
        yield _Formula(law, 1 / span, is_signed=j in backward_of, is_rate=True)


def _spreads(model: Model) -> Iterator[_Formula]:
    """Return the interquartile ranges. A response bends on the scale of a draw's spread, however small its effect."""
    for node in (draw.node for draw in model.all_draws):
        if not DISTRIBUTIONS[node.op].is_whole:
            lower_quartile, upper_quartile = (apply(node.op, share, *node.args[1:]) for share in (0.25, 0.75))
            yield _Formula(with_named_chances(upper_quartile - lower_quartile)[0], 0)


def _sign_keepers(model: Model, laws: Sequence[Expression]) -> list[_Formula]:
    """A law folds back where a divisor or the base of a power passes 0, as (X/K)^2 does with K.

    Both sides of that may look alike, so such a constant must keep its sign.
    """
    divisors = [factor for node in walk(laws) if node.op == "divide" for factor in factors_of(node.args[1])]
    bases = [factor for node in walk(laws) if node.op == "power" for factor in factors_of(node.args[0])]
    constants = [*filter(model.is_constant, [*divisors, *(base for base in bases if base.op == "symbol")])]
    values = at_start(constants, model.scope.initial_values([{}]))
    return [_Formula(c if value > 0 else -c, math.inf) for c, value in zip(constants, values, strict=True) if value]


def _formulas(model: Model, labels: Sequence[str], states: Floats, span: float) -> list[_Formula]:
    network, resolve = lower(model), model.scope.resolve
    formulas = [*_mass_action(network, states, span), *_spreads(model), *_laws(network, span)]
    for name, visited in zip(model.rate_rules, states[block(network.rows.variables)], strict=True):
        # Term by term, since their sum is 0 at rest.
        terms, slack = terms_of(model.rate_of(name)), float(np.abs(visited).mean()) / span
        formulas += [_Formula(term, slack, is_signed=True, is_rate=True) for term in terms]
    formulas += _sign_keepers(model, [formula.expression for formula in formulas if formula.is_rate])
    if len(network.laws) > _FEW_LAWS:  # a change of sign would cost a new kernel, with looser bounds
        formulas += [_Formula(network.coefficients[c], math.inf) for c in network.not_negative]
    for event in model.events:
        formulas.append(_Formula(trigger := resolve(event.trigger, "an event"), 0.25))
        if event.delay and uses_time(trigger):  # a delay moves the event as a threshold in time does
            delay, _ = with_named_chances(resolve(event.delay, "an event"))
            formulas.append(_Formula(substitute([trigger], {TIME: TIME - delay})[0], 0.25))
        for name, value in event.assignments.items():
            assigned, _ = with_named_chances(resolve(value, "an event"))
            formulas.append(_Formula(assigned, name in model.counted, name not in model.counted))
    formulas += [_Formula(with_named_chances(size)[0], 1) for size in model.burst_sizes]
    formulas += [_Formula(with_named_chances(delay)[0], 0) for delay in model.delays]
    observed = [resolve_observable(model, label) for label in labels]
    formulas += [_Formula(node.args[1], 0) for node in walk(observed) if node.op == "average"]
    return formulas + [_Formula(at_an_instant(formula, span), 0, is_signed=True) for formula in observed]


def _at_many_quantiles(model: Model, visits: int) -> tuple[Scope, Values]:
    """Return the values at time 0, in a scope where each draw's uniform number has a name.

    Those form a Latin hypercube.
    """
    chances = sorted({name for draw in model.all_draws for name in with_named_chances(draw.node)[1]})
    if not chances:
        return model.scope, model.scope.initial_values([{}])
    definitions = {name: with_named_chances(formula)[0] for name, formula in model.scope.definitions.items()}
    scope = Scope(definitions | dict.fromkeys(chances, number(0.5)), {})
    strata = np.array([np.random.RandomState(k).permutation(visits) for k in range(len(chances))])
    return scope, scope.initial_values(
        [dict(zip(chances, shares, strict=True)) for shares in (strata.T + 0.5) / visits]
    )


def _visits_at_peaks(model: Model, state: Floats, span: float) -> Visits:
    """Visit a state whenever a rate peaks in time. The other visits may all miss a pulse, and take its rate for 0."""
    network = lower(model)
    rates = [*(network.jumps[j].propensity for j in network.laws), *map(model.rate_of, model.rate_rules)]
    values = model.scope.initial_values([{}]) | dict(zip(network.row_names, state, strict=True))
    times = timing.peak_times([*filter(uses_time, rates)], values.__getitem__, span)
    return Visits(times, state.repeat(len(times), axis=1))


class Leeway:
    def __init__(self, model: Model, labels: Sequence[str], visits: Visits, roles: Roles) -> None:
        network, span = lower(model), float(visits.times.max()) or 1.0
        # Few runs miss the short-lived species, and the states in which a law is nearest to its limits.
        is_count = network.rows.is_count[network.rows.named, None]
        present, first = np.where(is_count, np.maximum(visits.states, 1), visits.states), visits.states[:, :1]
        crowded = _CROWDED * present.max(axis=1, keepdims=True)
        extremes = [np.where(is_count, count, first) for count in (0, 1, crowded)]
        peaks = _visits_at_peaks(model, present[:, -1:], span)
        states = np.hstack([visits.states, present, *extremes, peaks.states])
        self.times = np.concatenate([visits.times, visits.times, np.zeros(len(extremes)), peaks.times])
        self.model, (self.scope, self.start) = model, _at_many_quantiles(model, len(self.times))
        self.random = model.scope.random | (self.start.keys() - model.scope.definitions.keys())
        self.states = dict(zip(network.row_names, states, strict=True))
        self.roles, self.span = roles, span
        self.users: dict[str, list[_Formula]] = {}
        self._nominal: dict[Expression, Floats] = {}
        self._affected = functools.lru_cache(maxsize=1)(self._find_affected)
        for formula in dict.fromkeys(_formulas(model, labels, states, span)):
            names = [n for n in names_in(formula.expression) if n not in self.states or n not in model.counted]
            judged = formula._replace(is_random=not self.random.isdisjoint(names))
            for name in names:
                self.users.setdefault(name, []).append(judged)

    def enters_a_rate(self, name: str) -> bool:
        return any(formula.is_rate for formula in self._affected(name)[0])

    def room(self, name: str, sign: int) -> float:
        """Return the largest move to one side that keeps all formulas valid and similar. 0 if there is none."""
        by_its_value = WIDEST * (abs(float(self.start[name][0])) or 1)
        return min(self._room_at_visits(name, sign, by_its_value), self._room_in_time(name, sign, by_its_value))

    def is_ordinary(self, name: str) -> bool:
        """Say whether it moves as a rate constant does: down by just WIDEST, and up by under FAR_UP times that.

        Most do, and finding out takes a fifth as long as measuring the room on both sides.
        """
        usual = WIDEST * abs(float(self.start[name][0]))
        if not usual or self._timed_laws(name):
            return False
        moves = usual * np.array([-1, 1, -_BETWEEN[1], FAR_UP])
        return np.array_equal(np.all(self._judge(name, moves), axis=0), [True, True, False, False])

    def _timed_laws(self, name: str) -> list[Expression]:
        """Return those in which the parameter sets a time."""
        if not self.roles.sets_a_time(name):
            return []
        return [f.expression for f in self._affected(name)[0] if f.is_rate and uses_time(f.expression)]

    def _room_in_time(self, name: str, sign: int, usual: float) -> float:
        laws = self._timed_laws(name)
        if not laws:
            return math.inf
        start = {other: np.median(values, keepdims=True) for other, values in self.start.items()}
        # A law may vanish at the usual count of a species, which would hide how it depends on time.
        typical = {
            other: np.maximum(self.states[other].mean(), 1) for other in self.states if other in self.model.counted
        }
        times = timing.resolving_times(laws, (start | typical).__getitem__, self.span)
        moved = self.scope.moved(start, name, start[name] + sign * timing.moves_to_try(usual))
        return timing.timing_room(laws, (start | moved | typical).__getitem__, times, usual)

    def _room_at_visits(self, name: str, sign: int, by_its_value: float) -> float:
        def refined(size: float) -> float:
            passes = np.all(self._judge(name, sign * size * _BETWEEN), axis=0)
            return float(np.append(size, size * _BETWEEN)[np.append(passes, False).argmin()])

        for first, last in itertools.pairwise(_UPWARD):
            sizes = by_its_value * 3.0 ** np.arange(first, last)
            if not (passes := np.all(self._judge(name, sign * sizes), axis=0)).all():
                break
        else:
            return math.inf
        if first or passes[0]:
            return refined(sizes[passes.argmin()] / 3)
        largest_valid = 0.0
        for first in range(0, _DOWNWARD, _BLOCK):
            sizes = by_its_value / 3.0 ** np.arange(first, first + _BLOCK)
            valid, similar = self._judge(name, sign * sizes)
            if (valid & similar).any():
                return refined(sizes[valid & similar].max())
            largest_valid = max(largest_valid, sizes[valid].max(initial=0))
        return float(largest_valid)  # it jumps at any size, which the pilot will find out

    def allows(self, name: str, move: float) -> bool:
        return bool(self._judge(name, np.array([move]))[0][0])

    def _find_affected(self, name: str) -> tuple[list[_Formula], list[Expression]]:
        """Return the formulas that a name enters, and their nodes that change with it.

        The others are evaluated once.
        """
        moved = [other for other in sorted(self.scope.dependents(name)) if other in self.users]
        formulas = list(dict.fromkeys(formula for other in moved for formula in self.users[other]))
        nodes = list(walk(formula.expression for formula in formulas))
        new = [node for node in nodes if node not in self._nominal]
        self._nominal.update(zip(new, evaluate(new, self._leaf), strict=True))
        affected = {symbol(other) for other in moved}
        for node in nodes:
            if not affected.isdisjoint(node.args):
                affected.add(node)
        return formulas, [node for node in nodes if node in affected]

    def _initial_amount(self, species: str) -> _Formula:
        is_counted, is_random = species in self.model.counted, species in self.random
        is_signed = (is_random and not is_counted) or species in self.model.rate_rules
        return _Formula(symbol(species), is_counted, is_signed, is_random=is_random)

    def _leaf(self, node: Expression) -> Floats:
        return self.times if node is TIME else self.states.get(node.value, self.start[node.value])

    @np.errstate(all="ignore")
    def _judge(self, name: str, moves: Floats) -> tuple[Flags, Flags]:
        """Say whether each move is valid, and whether it is mild."""
        tried, count = np.concatenate([[0], moves, moves / 3])[:, None], len(moves)
        changed = self.scope.moved(self.start, name, self.start[name][0] + tried)
        formulas, nodes = self._affected(name)
        found: dict[Expression, Floats] = {}
        for node in nodes:
            if node.args:
                found[node] = compute(np, node.op, *[found.get(arg, self._nominal[arg]) for arg in node.args])
            elif node.value in self.states:  # what events assign keeps its moved value until they do
                seen = self._nominal[node]
                found[node] = np.where(seen == self.start[node.value], changed[node.value], seen)
            else:
                found[node] = changed[node.value]
        timed_laws = self._timed_laws(name)  # which need only stay valid here
        judged = [
            (f._replace(slack=math.inf) if f.expression in timed_laws else f, found[f.expression]) for f in formulas
        ]
        judged += [
            (self._initial_amount(s), changed[s])
            for s in changed
            if s in self.model.species or s in self.model.rate_rules
        ]
        valid = np.all([~np.isnan(values[1 : 1 + count]).any(axis=1) for values in changed.values()], axis=0)
        similar = np.ones_like(valid)
        for visits in {values.shape[1] for _, values in judged}:  # a constant has one value for all
            alike, tables = zip(*(pair for pair in judged if pair[1].shape[1] == visits), strict=True)
            stays_valid, stays_similar = _verdicts(alike, np.array(tables))
            valid, similar = valid & stays_valid, similar & stays_similar
        return valid, similar


def _verdicts(formulas: Sequence[_Formula], values: Floats) -> tuple[Flags, Flags]:
    """`values` is (formula, move, visit). The moves are none, those to judge, and a third of each of those."""
    slack, is_signed, _, is_random = (np.array(column)[:, None] for column in [*zip(*formulas, strict=True)][1:])
    allowed, count = np.isfinite(values) & (is_signed[:, None] | (values >= 0)), values.shape[1] // 2
    is_judged = allowed[:, :1]  # where the model itself is invalid, no move is to blame
    values, visits = np.where(is_judged, values, 0), np.maximum(is_judged.sum(axis=2), 1)
    nominal, moved, thirds = values[:, :1], values[:, 1 : 1 + count], values[:, 1 + count :]
    slack = slack * visits
    # A run that has jumped goes no further, but more runs follow it.
    jumps = is_random & ((thirds != nominal).sum(axis=2) < _SPARSE * visits)
    similar = _is_small(nominal, moved, slack) & (jumps | _keeps_going(moved - nominal, thirds - nominal, slack))
    return (allowed[:, 1 : 1 + count] | ~is_judged).all(axis=(0, 2)), similar.all(axis=0)


def _total(values: Floats) -> Floats:
    return np.asarray(np.abs(values).sum(axis=-1))


def _is_small(nominal: Floats, moved: Floats, slack: Floats) -> Flags:
    """`slack` is that of all visits together."""
    size = _total(nominal)
    allowed = WIDEST * np.maximum(size, _total(moved)) + slack
    return np.asarray((_total(moved - nominal) <= (1 + 1e-9) * allowed) | (size + slack == 0))


def _keeps_going(change: Floats, at_a_third: Floats, slack: Floats) -> Flags:
    """Three times the move must give at least half as much again, or the formula is past a bend or a period."""
    grows = (change * np.sign(at_a_third)).sum(axis=-1) >= 1.5 * _total(at_a_third)
    return np.asarray(grows | (_total(change) <= _NEGLIGIBLE * slack))
