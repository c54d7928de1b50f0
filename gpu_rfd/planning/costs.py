"""What a step costs with tight and with lazy bounds, in vector operations, from the network's structure alone.

How large the counts are and how far the variants drift apart shows only in a run. The lazy bounds see to that
themselves, as their intervals size themselves by `renewal_costs`.
"""

import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.tree import Expression, walk
from gpu_rfd.lowering.network import SMALL, Network
from gpu_rfd.lowering.tidying import is_multiplied_power

_PLAIN = (*LOGICAL, "add", "multiply", "negative", "min", "max", "abs", "floor", "ceil", "if")
_MASS_ACTION, _QUOTIENT, _FUNCTION = 3, 4, 20
_FAILING_SHARE = 1 / 3  # of the time, for bounds that can fail
_CLEARLY = 1.2  # as tight bounds also renew the sum tree at every step
_LONG_LAWS = 500  # operations
_LAZY_STEP, _PER_DEPENDENT = 100, 110  # of a lazy step, with the renewals that it causes on average
_ROW_RENEWAL, _MASS_ACTION_RENEWAL, _LAW_RENEWAL = 2, 0.5, 1.25  # in rejected steps


def _operations(formulas: Iterable[Expression]) -> int:
    ops = ["multiply" if is_multiplied_power(node) else node.op for node in walk(formulas) if node.args]
    return sum(1 if op in _PLAIN else _QUOTIENT if op in ("divide", "sqrt") else _FUNCTION for op in ops)


def _tight_step(network: Network, variants: int) -> float:
    """Every variant evaluates every law, and updates every count."""
    laws = network.laws.values()
    formulas = [*(law.propensity for law in laws), *(event.trigger for event in network.events)]
    over_windows = [end for law in laws if law.timed for end in (law.floor, law.ceiling)]
    return variants * (len(network.reactions) + len(network.rows.counts) + _operations([*formulas, *over_windows]))


def _per_firing(network: Network, costs: Mapping[int, int]) -> float:
    """The costs of the reactions that read what an average firing changes."""
    readers = [own.tolist() for own in np.split(network.dependents.entries, network.dependents.starts[1:])]
    affected = (
        {j for row in rows if row in network.rows.counts for j in readers[row]}
        for rows in network.changed_rows.tolist()
    )
    return float(np.mean([sum(costs.get(j, 0) for j in reactions) for reactions in affected]))


@functools.lru_cache(maxsize=8)
def _failing_bounds(network: Network) -> float:
    """For each variant. Where a divisor's interval holds 0, a law is bounded anew at every change of what it reads."""
    costs = {
        j: _operations([law.propensity, *law.bounds])
        for j, law in network.laws.items()
        if any(node.op == "number" and math.isinf(node.value) for node in walk(law.bounds))
    }
    return _FAILING_SHARE * _per_firing(network, costs) if costs else 0


def _lazy_step(network: Network, variants: int) -> float:
    """One law is evaluated, at most. Renewals cost in proportion to the reactions that a firing affects."""
    degree = np.append(np.diff(network.dependents.starts)[:-1], 0)
    renewals = _PER_DEPENDENT * float(degree[network.changed_rows].sum(axis=1).mean())
    return _LAZY_STEP + renewals + variants * _failing_bounds(network)


def unrolling_pays(network: Network, variants: int) -> bool:
    """Whether tight bounds, with runs across the lanes, beat lazy ones."""
    return len(network.reactions) <= SMALL and _tight_step(network, variants) < _lazy_step(network, variants)


@functools.lru_cache(maxsize=8)
def intervals_are_futile(network: Network) -> bool:
    """Whether bounds that fail cost more than evaluating every law that a firing affects."""
    if not (failing := _failing_bounds(network)):
        return False
    exact = dict.fromkeys(range(len(network.reactions)), _MASS_ACTION)
    exact |= {j: _operations([law.propensity]) for j, law in network.laws.items()}
    return failing > _CLEARLY * _per_firing(network, exact)


def is_large(network: Network) -> bool:
    return len(network.reactions) > SMALL or _operations(law.propensity for law in network.laws.values()) > _LONG_LAWS


def renewal_costs(network: Network) -> Floats:
    """For each row, the steps that renewing its interval takes as long as. 0 keeps a width as it is."""
    (starts, readers), degree = network.dependents, np.diff(network.dependents.starts)
    each = np.where(np.isin(readers, list(network.laws)), _LAW_RENEWAL, _MASS_ACTION_RENEWAL)
    steps = np.ceil(_ROW_RENEWAL + np.diff(np.append(0, np.cumsum(each))[starts]))
    return np.where(network.rows.is_count & (degree > 0), steps, 0.0)
