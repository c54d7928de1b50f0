"""The sizes, the memory, the tables and the formulas of the kernel of stiff leaps."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.kernels.formulas import AT_TIME, switch_function
from gpu_rfd.kernels.leaps.shape import LeapsShape, constant_tables
from gpu_rfd.kernels.shape import reference_limits
from gpu_rfd.lowering.jacobian import Pattern, pattern_of
from gpu_rfd.lowering.network import Network
from gpu_rfd.planning.steppers import StiffLeaps

_MOST_UNROLLED = 15_000  # operations of a trial in one variant. That halves its time, and takes some seconds to compile
_MOST_PAIRS = 1000  # up to which the solving alone is unrolled. It takes the most time, and compiles quickly


class StiffLeapsShape(LeapsShape):
    """A team's workspace is each `Variant` of `state.hpp`, and then its `Scratch`."""

    folder = "stiff_leaps"

    @property
    def pattern(self) -> Pattern:
        return pattern_of(self.group.network)

    @property
    def variant_size(self) -> int:
        network, pattern = self.group.network, self.pattern
        own = (
            9 * pattern.amounts + 2 * (len(network.rows.counts) + 1) + 4 * len(network.reactions) + 2 * pattern.entries
        )
        return network.rows.size + len(network.coefficients) + own

    @property
    def is_unrolled(self) -> bool:
        return self.group.operations_of_a_leap(1) <= _MOST_UNROLLED if self.target == "cpu" else super().is_unrolled

    @property
    def scratch_size(self) -> int:
        return (
            11 * self.group.network.entries_per_variant
            + len(self.pattern.reads.entries)
            + self.pattern.entries
            + 4 * len(self.group.network.rate_rules)
        )

    def tables(self) -> dict[str, NDArray[Any]]:
        assert isinstance(self.group.stepper, StiffLeaps)
        return super().tables() | {"resolved_below": np.array(self.group.stepper.resolved_below)}

    def macros(self) -> dict[str, float]:
        pattern = self.pattern
        return super().macros() | {
            "ENTRIES": pattern.entries,
            "PAIRS": len(pattern.neighbours.entries),
            "IS_SOLVING_UNROLLED": self.target == "cpu" and len(pattern.neighbours.entries) <= _MOST_PAIRS,
            "SLOPES": len(pattern.reads.entries),
            "TIMED_FLOWS": bool(pattern.is_timed.any()),
            **reference_limits("GRAIN", "MOST_NOISE", "WHOLE", "NEARLY_ONE", "FAINT", "MEMORY", "APPROACH", "RESOLVED"),
            **reference_limits("ROUGHNESS", "STIFF_SAFETY", "SLIGHT", "SLIGHT_NOISE", "UNSEEN_NOISE", "QUIET_SEARCH"),
            **reference_limits("MOST_WASTE", "MOST_CUTS", "MOST_BEND", "DOUBT", "SLIGHT_BLUR", "ABUNDANT"),
        }

    def formulas(self) -> str:
        return super().formulas() + _formulas(self.group.network)


@functools.lru_cache(maxsize=32)
def _formulas(network: Network) -> str:
    pattern = pattern_of(network)
    neighbours, reads, entry = pattern.neighbours, pattern.reads, pattern.entry
    later = np.split(neighbours.entries, neighbours.starts[1:-1])
    consumed = np.where(network.stoichiometry < 0, network.changed_rows, -1)
    indices = {
        "SLOPE_STARTS": reads.starts,
        "SLOPE_ROWS": reads.entries,
        "IS_TIMED": pattern.is_timed,
        "PIVOTS": pattern.order,
        "PAIR_STARTS": neighbours.starts,
        "PAIR_ROWS": neighbours.entries,
        "PAIR_PIVOTS": pattern.order[neighbours.owners],
        "UPDATE_STARTS": np.cumsum([0, *neighbours.lengths**2]),
        "UPDATED": np.concatenate([entry[np.ix_(rows, rows)].ravel() for rows in later]),
        "SLOPE_ENTRIES": entry[pattern.changed[reads.owners], reads.entries[:, None]],
        "CHANGE_ENTRIES": entry[network.changed_rows[:, :, None], network.changed_rows[:, None]],
        "FACTOR_IS_CONSUMED": (network.factor_rows[:, :, None] == consumed[:, None]).any(axis=2),
        "FACTOR_ENTRIES": entry[network.factor_rows[:, :, None], network.factor_rows[:, None]],
    }
    rules = switch_function("one_rule", AT_TIME, [rule.propensity for rule in network.rate_rules])
    return "\n".join(
        ["", rules, *constant_tables("i32", {name: np.append(table, 0) for name, table in indices.items()})]
    )
