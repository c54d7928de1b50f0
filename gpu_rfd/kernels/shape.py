"""The sizes that a kernel is compiled for."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cpu_reference import limits as reference
from cpu_reference.rows import StateRows
from gpu_rfd import limits
from gpu_rfd.kernels.forms import forms_of
from gpu_rfd.lowering.network import Network
from gpu_rfd.planning.group import STRETCH, Group

WARP = 32
_MOST_STALE_WORDS = 2
_THREAD_VALUES = 70  # counts and propensities for which a GPU thread's 255 registers have room


def _variants_in_a_thread(network: Network) -> int:
    return max(1, _THREAD_VALUES // network.entries_per_variant)


def _row_macros(rows: StateRows) -> dict[str, int]:
    """For each kind of row how many there are and where they start, as TRIGGERS and FIRST_TRIGGER."""
    macros = {"ROWS": rows.size}
    for kind, block in vars(rows).items():
        macros[kind.upper()] = len(block)
        macros["FIRST_" + kind.upper().removesuffix("S")] = block.start
    return macros


@dataclass(frozen=True)
class Shape:
    group: Group
    lanes: int
    target: Literal["cpu", "cuda"] = "cpu"

    @classmethod
    def for_cuda(cls, group: Group) -> "Shape":
        """One thread holds a run if it can, or else the smallest part of a warp with a thread for each variant."""
        is_alone = group.layout == "runs" and group.variants <= _variants_in_a_thread(group.network)
        return cls(group, 1 if is_alone else min(WARP, 1 << (group.variants - 1).bit_length()), "cuda")

    @property
    def real(self) -> np.dtype[np.floating]:
        return np.dtype(np.float64 if self.group.precision == "double" else np.float32)

    @property
    def lanes_per_run(self) -> int:
        return 1 if self.group.layout == "runs" and self.target == "cpu" else self.lanes

    @property
    def slots_per_team(self) -> int:
        return self.lanes // self.lanes_per_run

    @property
    def padded_variants(self) -> int:
        return math.ceil(self.group.variants / self.lanes_per_run) * self.lanes_per_run

    @property
    def unrolls_variants(self) -> bool:
        """Many variants would not fit in registers anyway, and unrolling them only swells the code."""
        own = self.padded_variants // self.lanes_per_run
        most = 3 if self.target == "cpu" else _variants_in_a_thread(self.group.network)
        return self.group.layout == "runs" and own <= most

    @property
    def offsets(self) -> int:
        offset = self.group.network.factor_offsets
        return offset.shape[1] if offset.any() else 0

    @property
    def fan_out(self) -> int:
        return max(8, self.lanes)

    @property
    def tree_nodes(self) -> list[int]:
        """How many nodes each level of the sum tree has."""
        nodes = [math.ceil(len(self.group.network.reactions) / self.fan_out)]
        while nodes[-1] > 1:
            nodes.append(math.ceil(nodes[-1] / self.fan_out))
        return nodes

    @property
    def stale_words(self) -> int:
        """That hold a bit for each reaction, or 0 if there are too many for registers."""
        words = math.ceil(len(self.group.network.reactions) / 64)
        return words if words <= _MOST_STALE_WORDS else 0

    @property
    def scalars(self) -> int:
        """The reals of a slot that all variants share: floors, the sum tree, and eight for each row."""
        common = math.ceil(8 * self.group.network.rows.size / self.fan_out)
        return (self.tree_nodes[0] + 2 * sum(self.tree_nodes) + 1 + common) * self.fan_out

    @property
    def slot_coefficients(self) -> int:
        """Where runs lie across the lanes and have coefficients of their own, each slot holds a copy."""
        return len(self.group.coefficients) if self.group.varying_coefficients else 0

    @property
    def workspace(self) -> int:
        """Reals for each slot."""
        rows = self.group.network.rows.size
        if self.group.layout == "runs":
            return (rows + self.slot_coefficients) * self.padded_variants
        return self.scalars + math.ceil(3 * (rows + 1) * self.padded_variants / self.fan_out) * self.fan_out

    @property
    def change_fields(self) -> tuple[int, int]:
        """The least entry of any state change vector, and the bits that hold an entry above it."""
        change = self.group.network.stoichiometry
        least = int(change.min(initial=0))
        return least, max(1, (int(change.max(initial=0)) - least).bit_length())

    def packed_changes(self) -> list[int]:
        """The state change vectors as bit fields in the fraction of a real: [word][reaction]."""
        network, (least, bits) = self.group.network, self.change_fields
        fields = np.finfo(self.real).nmant // bits
        words = [
            network.stoichiometry_matrix[first : first + fields] - least
            for first in range(0, len(network.rows.counts), fields)
        ]
        return [int(packed) for word in words for packed in (1 << bits * np.arange(len(word))) @ word]

    def macros(self) -> dict[str, float]:
        network = self.group.network
        common: dict[str, float] = {
            "DOUBLE_PRECISION": self.group.precision == "double",
            "LANES": self.lanes,
            "REACTIONS": len(network.reactions),
            **_row_macros(network.rows),
            "EVENTS": len(network.events),
            "ASSIGNMENTS": sum(len(event.assignments) for event in network.events),
            "DRAWN_VARIANCE": limits.DRAWN_VARIANCE,
            "TIMED_LAWS": network.timed,
            "TIMED_TRIGGERS": bool(network.timed_events),
            "STRETCH": STRETCH,
            "CASCADE_LIMIT": limits.EVENT_CASCADE,
            "LAW_SEARCH": limits.LAW_SEARCH,
            "SEARCH_LIMIT": limits.TRIGGER_SEARCH,
        }
        if self.group.layout == "runs":
            least, bits = self.change_fields
            depth = max(1, (len(network.reactions) - 1).bit_length())
            return common | {
                "VARIANTS": self.group.variants,
                "PADDED": self.padded_variants,
                "UNROLLS_VARIANTS": self.unrolls_variants,
                "SLOT_COEFFICIENTS": self.slot_coefficients,
                "DEPTH": depth,
                "LEAST_CHANGE": least,
                "CHANGE_BITS": bits,
            }
        return common | {
            "FORMS": len(forms_of(network).forms),
            "ORDER": network.factor_rows.shape[1],
            "OFFSETS": self.offsets,
            "CHANGES": network.changed_rows.shape[1],
            "FAN_OUT_BITS": self.fan_out.bit_length() - 1,
            "TREE_LEVELS": len(self.tree_nodes),
            "LONGEST_STREAK": network.longest_streak,
            "STALE_WORDS": self.stale_words,
            "SCALARS": self.scalars,
            **{name: getattr(reference, name) for name in ("FIRST_LEVEL", "WIDER", "NARROWER", "PATIENCE")},
        }
