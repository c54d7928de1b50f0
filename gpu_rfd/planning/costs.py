"""What a trial costs with tight and with lazy bounds, in vector operations, from the network's structure alone.

How large the counts are and how far the variants drift apart shows only in a run. The lazy bounds see to that
themselves, as their intervals size themselves by `renewal_costs`. The constants are fitted to timings of the kernels.
"""

import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.tree import Expression, walk
from gpu_rfd.lowering.jacobian import pattern_of
from gpu_rfd.lowering.network import SMALL, Network, parts_of_time
from gpu_rfd.lowering.tidying import is_multiplied_power

# In vector operations.
_OPERATOR_COSTS = {
    **dict.fromkeys((*LOGICAL, "add", "multiply", "negative", "min", "max", "abs", "floor", "ceil", "if"), 1),
    **dict.fromkeys(("divide", "sqrt"), 4),
}
_FUNCTION = 20  # any other operator, such as exp
_MASS_ACTION = 3
_BURST, _STORE, _EVENT = 3, 10, 10  # for each variant, in every trial
_LAZY_TRIAL = 250  # without any renewal
_PER_DEPENDENT = (
    3  # for the square of the reactions that read what a firing changes: they loosen bounds, and renew them
)
_LAW_EVALUATIONS = 4  # that a lazy trial is charged for each law, since intervals bound laws loosely
_LEAP_EVALUATIONS = 5
_STIFF_CALL, _STIFF_FLOW = 10, 50  # to evaluate a law, and all else that a stiff leap does for each flow and amount
_LONG_LAWS = 500  # all together, from which a network counts as large whatever its number of reactions

# In rejected trials: what renewing an interval costs by itself, and for each reaction that reads it.
_ROW_RENEWAL, _MASS_ACTION_RENEWAL, _LAW_RENEWAL = 2, 0.5, 1.25

_RENEWING_SHARE = 1 / 5  # of the trials, in which some lane has a new window or must evaluate a law of time
_FAILING_SHARE = 1 / 3  # of the time, for bounds that can fail
_CLEARLY = 1.2  # the factor by which tight bounds must win, as they also renew the sum tree at every trial


def unrolling_pays(network: Network, variants: int) -> bool:
    """Say whether tight bounds, with runs across the lanes, risk the lesser loss on any hardware.

    Their time falls with the width of a register, and that of lazy ones hardly does. So the two costs are equal
    about where tight bounds take a quarter longer with AVX2, and lazy ones as much longer with AVX-512.
    """
    return len(network.reactions) <= SMALL and tight_trial(network, variants) < _lazy_trial(network, variants)


@functools.lru_cache(maxsize=8)
def intervals_are_futile(network: Network) -> bool:
    """Say whether bounds that fail cost more than evaluating every law that a firing affects."""
    failing = failing_bounds(network)
    if not failing:
        return False
    return failing > _CLEARLY * laws_per_firing(network)


@functools.lru_cache(maxsize=8)
def laws_per_firing(network: Network) -> float:
    """Count the operations that evaluate every propensity which an average firing affects."""
    evaluations = dict.fromkeys(range(len(network.reactions)), _MASS_ACTION)
    evaluations |= {j: operations([law.propensity]) for j, law in network.laws.items()}
    return _per_firing(network, evaluations)


def squeezing_pays(network: Network) -> bool:
    """Say whether the laws of time take longer to evaluate than a test of their floors, which spares that."""
    return operations(law.propensity for law in network.timed_laws.values()) > 2 * _FUNCTION


def is_large(network: Network) -> bool:
    """Say whether variants that drift apart cost much time."""
    laws = [law.propensity for law in network.laws.values()]
    return len(network.reactions) > SMALL or operations(laws) > _LONG_LAWS


def renewal_costs(network: Network) -> Floats:
    """Return for each row the trials that renewing its interval takes as long as. 0 keeps a width as it is."""
    dependents = network.dependents
    per_reader = np.where(np.isin(dependents.entries, list(network.laws)), _LAW_RENEWAL, _MASS_ACTION_RENEWAL)
    trials = np.ceil(_ROW_RENEWAL + np.bincount(dependents.owners, per_reader, network.rows.size))
    return np.where(network.rows.is_count & (dependents.lengths > 0), trials, 0.0)


def operations(formulas: Iterable[Expression]) -> int:
    """Count the operations that evaluate some formulas, with each shared part once."""
    total = 0
    for node in walk(formulas):
        if is_multiplied_power(node):
            total += _OPERATOR_COSTS["multiply"]
        elif node.args:
            total += _OPERATOR_COSTS.get(node.op, _FUNCTION)
    return total


def is_costly(node: Expression) -> bool:
    """Return whether this one operation takes longer than storing its value and loading it again."""
    return bool(node.args) and not is_multiplied_power(node) and _OPERATOR_COSTS.get(node.op, _FUNCTION) > 1


def tight_trial(network: Network, variants: int) -> float:
    """Every variant evaluates every propensity, and updates every count."""
    return variants * _tight_trial_of_one(network)


@functools.lru_cache(maxsize=8)
def _tight_trial_of_one(network: Network) -> float:
    formulas = [law.propensity for law in network.laws.values()]
    formulas += [event.trigger for event in network.events]
    formulas += [end for law in network.timed_laws.values() for end in (law.floor, law.ceiling)]
    parts = parts_of_time(formulas)
    now_and_then = operations([*parts, *(law.propensity for law in network.timed_laws.values())])
    each_time = operations(formulas) - (1 - _RENEWING_SHARE) * now_and_then
    effects = _BURST * len(network.bursts) + _STORE * network.stores + _EVENT * len(network.events)
    return len(network.reactions) + len(network.rows.counts) + each_time + effects


def leaping_trial(network: Network, variants: int) -> float:
    """Every variant evaluates and bounds every rate, and draws every reaction's firings."""
    rules = operations(rule.propensity for rule in network.rate_rules)
    return variants * (_LEAP_EVALUATIONS * (_tight_trial_of_one(network) + rules) + _FUNCTION * len(network.reactions))


def stiff_trial(network: Network, variants: int) -> float:
    """Every variant finds the slopes of its rates, eliminates twice, inverts once, and solves a dozen times."""
    pattern = pattern_of(network)
    formulas = [law.propensity for law in (*network.laws.values(), *network.rate_rules)]
    flows = [*network.laws, *range(len(network.reactions), len(pattern.is_timed))]
    evaluations = pattern.reads.lengths[flows] + 2
    rates = sum(int(count) * (_STIFF_CALL + operations([f])) for count, f in zip(evaluations, formulas, strict=True))
    algebra = 4 * pattern.updates + 12 * pattern.entries + 8 * len(pattern.reads.entries)
    return variants * (rates + algebra + _STIFF_FLOW * (len(pattern.is_timed) + pattern.amounts))


@functools.lru_cache(maxsize=8)
def _lazy_trial(network: Network, variants: int) -> float:
    """It hardly grows with the variants, as at most one propensity is evaluated."""
    readers = network.dependents.lengths * network.rows.is_count
    affected = float(readers[network.changed_rows].sum(axis=1).mean())
    laws = operations(law.propensity for law in network.laws.values())
    return _LAZY_TRIAL + _PER_DEPENDENT * affected**2 + _LAW_EVALUATIONS * laws + variants * failing_bounds(network)


def _per_firing(network: Network, costs: Mapping[int, int]) -> float:
    """Return the sum of the costs of the reactions that read what a firing changes, on average over the reactions."""
    readers = [reactions.tolist() for reactions in np.split(network.dependents.entries, network.dependents.starts[1:])]
    totals = []
    for changed_rows in network.changed_rows.tolist():
        affected = {j for row in changed_rows if row in network.rows.counts for j in readers[row]}
        totals.append(sum(costs.get(j, 0) for j in affected))
    return float(np.mean(totals))


@functools.lru_cache(maxsize=8)
def failing_bounds(network: Network) -> float:
    """Estimate the work that failing bounds cause for each variant.

    Where a divisor's interval holds 0, a law is bounded anew at every change of what it reads.
    """
    costs = {
        j: operations([law.propensity, *law.bounds])
        for j, law in network.laws.items()
        if any(node.op == "number" and math.isinf(node.value) for node in walk(law.bounds))
    }
    if not costs:
        return 0
    return _FAILING_SHARE * _per_firing(network, costs)
