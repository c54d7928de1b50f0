"""The sizes, the memory and the tables of the kernel with variants across its lanes."""

import collections
import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Array
from gpu_rfd.kernels.effects import effect_formulas
from gpu_rfd.kernels.forms import code_of_forms, form_sizes, forms_of
from gpu_rfd.kernels.formulas import IN_WINDOW, shared_formulas, table_function, value_function
from gpu_rfd.kernels.shape import Shape, reference_limits
from gpu_rfd.lowering.network import Network, Ragged

_LEAST_FAN_OUT = 8  # children of a node of the sum tree; narrower registers take several comparisons for one
_MOST_STALE_WORDS = 2  # that stay in registers
_SHORT_FORMS = 300  # nodes in all, which a GPU's kernel may have in line
_COMMON_FIELDS, _PARTS = 8, 3  # of `Common` and of `Part` in `tables.hpp`


class VariantsShape(Shape):
    """A slot's workspace is its `scalars`, and then (row, part, variant), with one more row for scratch."""

    folder = "variants_across_lanes"

    @property
    def lanes_per_run(self) -> int:
        return self.lanes

    @property
    def offsets(self) -> int:
        """Count the columns of `factor_offsets` to store: none, unless some reaction takes two of one species."""
        offsets = self.group.network.factor_offsets
        return offsets.shape[1] if offsets.any() else 0

    @property
    def fan_out(self) -> int:
        return max(_LEAST_FAN_OUT, self.lanes)

    @property
    def tree_nodes(self) -> list[int]:
        """Return how many nodes each level of the sum tree has, from the lowest."""
        nodes = [math.ceil(len(self.group.network.reactions) / self.fan_out)]
        while nodes[-1] > 1:
            nodes.append(math.ceil(nodes[-1] / self.fan_out))
        return nodes

    @property
    def stale_words(self) -> int:
        """Count the words that hold a bit for each reaction, or return 0 if there are too many."""
        words = math.ceil(len(self.group.network.reactions) / 64)
        return words if words <= _MOST_STALE_WORDS else 0

    @property
    def scalars(self) -> int:
        """Return the reals of a slot that all variants share.

        Each part is whole nodes, which keeps the vectors aligned.
        """
        floors, total = self.tree_nodes[0], 1
        weights_and_sums = 2 * sum(self.tree_nodes)
        common = math.ceil(_COMMON_FIELDS * self.group.network.rows.size / self.fan_out)
        return (floors + weights_and_sums + total + common) * self.fan_out

    @property
    def workspace(self) -> int:
        entries = (self.group.network.rows.size + 1) * _PARTS * self.padded_variants
        return self.scalars + math.ceil(entries / self.fan_out) * self.fan_out

    def state_in(self, workspace: Array, slot: int, slots: int) -> Array:
        shape = (self.group.network.rows.size, _PARTS, self.padded_variants)
        entries = workspace.reshape(slots, -1)[slot, self.scalars : self.scalars + math.prod(shape)]
        return entries.reshape(shape)[:, 0]

    def tables(self) -> dict[str, NDArray[Any]]:
        """Return the tables as `Reaction` and `Law` in `laws.hpp` read them."""
        network, intervals, forms = self.group.network, self.group.intervals, forms_of(self.group.network)
        rate_or_law = network.rate_constant.copy()
        rate_or_law[list(network.laws)] = ~forms.starts  # negative, which marks a law
        indices = [rate_or_law, network.factor_rows, network.changed_rows]
        if network.trackers:
            indices.append(network.is_tracked.astype(np.int32))
        dependents = _dependents_and_all(network)
        return {
            "reaction_indices": np.column_stack(indices),
            "reaction_amounts": np.column_stack([network.factor_offsets[:, : self.offsets], network.stoichiometry]),
            "law_operands": forms.operands,
            "dependent_bits": _as_bits(dependents, self.stale_words),
            "dependent_starts": dependents.starts,
            "dependents": dependents.entries,
            "min_width": intervals.min_width,
            "renewal_costs": intervals.renewal_costs,
            "resolved_below": np.zeros(0),
        }

    def macros(self) -> dict[str, float]:
        network = self.group.network
        return super().macros() | {
            "FORMS": len(forms_of(network).forms),
            "LONG_FORMS": sum(form_sizes(network)) > _SHORT_FORMS,
            "ORDER": network.factor_rows.shape[1],
            "OFFSETS": self.offsets,
            "CHANGES": network.changed_rows.shape[1],
            "FAN_OUT_BITS": self.fan_out.bit_length() - 1,
            "TREE_LEVELS": len(self.tree_nodes),
            "LONGEST_STREAK": network.longest_streak,
            "STALE_WORDS": self.stale_words,
            "SCALARS": self.scalars,
            **reference_limits("FIRST_LEVEL", "WIDER", "NARROWER", "PATIENCE"),
        }

    def formulas(self) -> str:
        return _formulas(self.group.network, tuple(self.tree_nodes))


@functools.lru_cache(maxsize=32)
def _formulas(network: Network, tree_nodes: tuple[int, ...]) -> str:
    parts = [
        *shared_formulas(network),
        *effect_formulas(network),
        *_effects_by_reaction(network),
        *code_of_forms(network),
        value_function("triggers_quiet", f"Ends lower, Ends upper, {IN_WINDOW}", network.triggers_quiet),
        table_function("is_watched", network.is_watched),
        table_function("nodes_below", itertools.accumulate(tree_nodes, initial=0)),
    ]
    return "\n".join(parts)


def _effects_by_reaction(network: Network) -> list[str]:
    bursting = [burst.reaction for burst in network.bursts]
    moves_a_contested = np.flatnonzero(np.isin(network.changed_rows, network.contested).any(axis=1)).tolist()
    moves_a_contested += [burst.reaction for burst in network.bursts if burst.row in network.contested]
    return [
        table_function("has_effects", dict.fromkeys([*bursting, *(delay.reaction for delay in network.delays)], True)),
        table_function("first_burst", {j: bursting.index(j) for j in bursting}),
        table_function("burst_count", collections.Counter(bursting)),
        table_function("moves_a_contested", dict.fromkeys(moves_a_contested, True)),
    ]


def _dependents_and_all(network: Network) -> Ragged:
    """After each row's list of reactions comes that of all of them."""
    starts, entries = network.dependents
    everything = np.arange(len(network.reactions), dtype=np.int32)
    return Ragged(np.append(starts, starts[-1] + len(everything)), np.append(entries, everything))


def _as_bits(lists: Ragged, words: int) -> NDArray[np.uint64]:
    """Return (list, word), with a bit set for each entry."""
    bits = np.zeros((len(lists.lengths), words), np.uint64)
    if words:
        word, place = np.divmod(lists.entries, 64)
        np.bitwise_or.at(bits, (lists.owners, word), np.uint64(1) << place.astype(np.uint64))
    return bits
