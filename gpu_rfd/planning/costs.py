"""What a step costs with tight and with lazy bounds, in vector operations, from the network's structure alone.

How large the counts are and how far the variants drift apart shows only in a run. The lazy bounds see to that
themselves, as their intervals size themselves by `renewal_costs`.
"""

from collections.abc import Iterable

import numpy as np

from gpu_rfd.model.expression import Expression, walk
from gpu_rfd.model.operators import LOGICAL
from gpu_rfd.planning.network import SMALL, Floats, Network
from gpu_rfd.planning.tidying import is_multiplied_power

_PLAIN = (*LOGICAL, "add", "multiply", "negative", "min", "max", "abs", "floor", "ceil", "if")
_QUOTIENT, _FUNCTION = 4, 20
_LAZY_STEP, _PER_DEPENDENT = 100, 110  # of a lazy step, with the renewals that it causes on average


def _operations(formulas: Iterable[Expression]) -> int:
    ops = ["multiply" if is_multiplied_power(node) else node.op for node in walk(formulas) if node.args]
    return sum(1 if op in _PLAIN else _QUOTIENT if op in ("divide", "sqrt") else _FUNCTION for op in ops)


def _tight_step(network: Network, variants: int) -> float:
    """Every variant evaluates every law, and updates every count."""
    laws = network.laws.values()
    formulas = [*(law.exact for law in laws), *(event.trigger for event in network.events)]
    over_windows = [end for law in laws if law.timed for end in (law.floor, law.ceiling)]
    return variants * (len(network.reactions) + network.counts + _operations([*formulas, *over_windows]))


def _lazy_step(network: Network) -> float:
    """One law is evaluated, at most. Renewals cost in proportion to the reactions that a firing affects."""
    degree = np.append(np.diff(network.dependents.starts)[:-1], 0)
    return _LAZY_STEP + _PER_DEPENDENT * float(degree[network.changed].sum(axis=1).mean())


def tight_bounds_pay(network: Network, variants: int) -> bool:
    return len(network.reactions) <= SMALL and _tight_step(network, variants) < _lazy_step(network)


def renewal_costs(network: Network) -> Floats:
    """For each row, the steps that renewing its interval takes as long as. 0 keeps a width as it is."""
    degree = np.diff(network.dependents.starts)
    return np.where((np.arange(network.rows) < network.counts) & (degree > 0), np.ceil(3 + 1.5 * degree), 0.0)
