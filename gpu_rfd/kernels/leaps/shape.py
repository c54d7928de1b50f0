"""The sizes, the memory, the tables and the formulas of the kernel of leaps."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rfd.arrays import Array
from gpu_rfd.expressions.tree import element, substitute
from gpu_rfd.kernels.effects import effect_formulas
from gpu_rfd.kernels.forms import code_of_forms, forms_of
from gpu_rfd.kernels.formulas import AT_TIME, IN_WINDOW, array_function, shared_formulas, table_function, value_function
from gpu_rfd.kernels.job import NETWORK_TABLES
from gpu_rfd.kernels.shape import Shape, reference_limits
from gpu_rfd.lowering.network import Network
from gpu_rfd.lowering.peaks import peaks_of

_MOST_UNROLLED = 1000  # operations of a trial in one variant
_MOST_LOCAL = 1024  # numbers in a thread's local memory, which a GPU sets aside for every thread that it can hold
_VARIANTS_APART = 12  # between the sizes of that memory, so that a pilot mostly shares the kernel
_IN_BOX = f"Ends lower, Ends upper, {IN_WINDOW}"
_AROUND_A_LEAP = "State x, const Real* lower, Coefficients c, const Real* means, Real u"


class LeapsShape(Shape):
    """A team's workspace is each `Variant` of `state.hpp`, and then its `Scratch`."""

    folder = "leaps"

    @property
    def lanes_per_run(self) -> int:
        return 1

    @property
    def variant_size(self) -> int:
        network = self.group.network
        return network.entries_per_variant + len(network.coefficients) + len(network.rate_rules) + 2

    @property
    def is_unrolled(self) -> bool:
        return self.group.operations_of_a_leap(1) <= _MOST_UNROLLED

    @property
    def local_variants(self) -> int:
        """Return for how many variants a GPU's thread has room in its local memory, or 0 if they stay in place."""
        room = self.group.variants + -self.group.variants % _VARIANTS_APART
        return room if self.target == "cuda" and self.is_unrolled and room * self.variant_size <= _MOST_LOCAL else 0

    @property
    def scratch_size(self) -> int:
        return 14 * self.group.network.entries_per_variant + 2

    @property
    def workspace(self) -> int:
        return self.group.variants * self.variant_size + self.scratch_size

    def state_in(self, workspace: Array, slot: int, slots: int) -> Array:
        team, lane = divmod(slot, self.lanes)
        variants = workspace.reshape(-1, self.workspace, self.lanes)[team, : -self.scratch_size, lane]
        return variants.reshape(-1, self.variant_size)[:, : self.group.network.rows.size].T

    def tables(self) -> dict[str, NDArray[Any]]:
        """They are in the code, where the compiler can fold those of a small network away."""
        return {name: np.zeros(0) for name in NETWORK_TABLES}

    def macros(self) -> dict[str, float]:
        network = self.group.network
        return super().macros() | {
            "ALL_COEFFICIENTS": len(network.coefficients),
            "VARIANT_SIZE": self.variant_size,
            "SCRATCH_SIZE": self.scratch_size,
            "FORMS": len(forms_of(network).forms),
            "ORDER": network.factor_rows.shape[1],
            "CHANGES": network.changed_rows.shape[1],
            "LAWS_DRIFT": network.timed or bool(network.dependents.lengths[network.rows.variables].any()),
            "PEAKS": len(peaks_of(network)),
            "IS_UNROLLED": self.is_unrolled,
            "LOCAL_VARIANTS": self.local_variants,
            **reference_limits("SCARCE", "FAR_MORE", "FEW_FIRINGS", "DEVIATIONS", "FIRST_LEAP", "SHORTEST_LEAP"),
            **reference_limits("SAFETY", "CAUTIOUS_GROWTH", "MOST_GROWTH", "NUDGE", "LARGE_MEAN"),
            **reference_limits("FREE_LEAPS", "MOST_LEAD"),
        }

    def formulas(self) -> str:
        return _formulas(self.group.network)


@functools.lru_cache(maxsize=32)
def _formulas(network: Network) -> str:
    rules, peaks = network.rate_rules, peaks_of(network)
    nudged = [
        substitute([rule.propensity], {element("x", row): element("nudged", k)})[0]
        for k, (row, rule) in enumerate(zip(network.rows.variables, rules, strict=True))
    ]
    parts = [
        *shared_formulas(network),
        *effect_formulas(network),
        *code_of_forms(network),
        *_tables(network),
        value_function("triggers_quiet", _IN_BOX, network.triggers_seem_quiet),
        array_function("all_rules", AT_TIME, [rule.propensity for rule in rules]),
        array_function("all_nudged_rules", f"const Real* nudged, {AT_TIME}", nudged),
        table_function("peak_row", [row for row, _ in peaks]),
        array_function("all_peaks", _AROUND_A_LEAP, [value for _, value in peaks]),
        array_function("all_rule_bounds", _IN_BOX, [end for rule in rules for end in rule.bounds]),
    ]
    return "\n".join(parts)


def _tables(network: Network) -> list[str]:
    forms, changed, change = forms_of(network), network.changed_rows, network.stoichiometry
    rate_or_law = network.rate_constant.copy()
    rate_or_law[list(network.laws)] = ~forms.starts  # negative, which marks a law
    largest_change = np.zeros(network.rows.size)
    np.maximum.at(largest_change, changed, np.abs(change))

    def changes_any(rows: ArrayLike) -> NDArray[np.bool_]:
        return np.asarray((np.isin(changed, rows) & (change != 0)).any(axis=1))

    indices = {
        "RATE_OR_LAW": rate_or_law,
        "LAW_OPERANDS": np.append(forms.operands, 0),  # C++ has no empty arrays
        "FACTOR_ROWS": network.factor_rows,
        "CHANGED_ROWS": changed,
        "HAS_BURSTS": np.isin(np.arange(len(changed)), [burst.reaction for burst in network.bursts]),
        "CHANGES_WATCHED": changes_any(np.flatnonzero(network.is_watched)),
        "CHANGES_WHOLE": changes_any(network.whole_counts),
        "IS_WATCHED": network.is_watched,
        "IS_UNREAD": np.isin(np.arange(network.rows.size), network.unread_counts),
    }
    amounts = {"FACTOR_OFFSETS": network.factor_offsets, "STOICHIOMETRY": change, "LARGEST_CHANGE": largest_change}
    return [*constant_tables("i32", indices), *constant_tables("real", amounts)]


def constant_tables(kind: str, tables: Mapping[str, NDArray[Any]]) -> list[str]:
    """Write tables of whole numbers as arrays of a C++ type."""
    return [
        f"LOOKUP_TABLE {kind} {name}[] = {{{','.join(map(str, table.astype(np.int64).ravel().tolist()))}}};"
        for name, table in tables.items()
    ]
