"""The sizes that a kernel is compiled for."""

import math
from dataclasses import dataclass

import numpy as np

from gpu_rfd import limits
from gpu_rfd.planning.group import BURST, Group


@dataclass(frozen=True)
class Shape:
    group: Group
    lanes: int

    @property
    def real(self) -> np.dtype[np.floating]:
        return np.dtype(np.float64 if self.group.precision == "double" else np.float32)

    @property
    def slots_per_team(self) -> int:
        return self.lanes if self.group.layout == "runs" else 1

    @property
    def unrolls_variants(self) -> bool:
        """Many variants would not fit in registers anyway, and unrolling them only swells the code."""
        return self.group.layout == "runs" and self.group.variants <= 3

    @property
    def padded_variants(self) -> int:
        variants = self.group.variants
        return variants if self.group.layout == "runs" else math.ceil(variants / self.lanes) * self.lanes

    @property
    def offsets(self) -> int:
        offset = self.group.network.offset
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
    def workspace(self) -> int:
        """Reals for each slot."""
        state = self.group.network.rows * self.padded_variants
        if self.group.layout == "runs":
            return state
        common = math.ceil(4 * self.group.network.rows / self.fan_out)
        return 3 * state + (self.tree_nodes[0] + 2 * sum(self.tree_nodes) + 1 + common) * self.fan_out

    @property
    def change_fields(self) -> tuple[int, int]:
        """The least entry of any state change vector, and the bits that hold an entry above it."""
        change = self.group.network.change
        least = int(change.min(initial=0))
        return least, max(1, (int(change.max(initial=0)) - least).bit_length())

    def packed_changes(self) -> list[int]:
        """The state change vectors as bit fields in the fraction of a real: [word][reaction]."""
        network, (least, bits) = self.group.network, self.change_fields
        fields = np.finfo(self.real).nmant // bits
        words = [network.dense_changes[first : first + fields] - least for first in range(0, network.counts, fields)]
        return [int(packed) for word in words for packed in (1 << bits * np.arange(len(word))) @ word]

    def macros(self) -> dict[str, int]:
        network = self.group.network
        common = {
            "DOUBLE_PRECISION": self.group.precision == "double",
            "LANES": self.lanes,
            "VARIANTS": self.group.variants,
            "REACTIONS": len(network.reactions),
            "ROWS": network.rows,
            "COUNTS": network.counts,
            "FIRST_TRIGGER": len(network.state),
            "EVENTS": len(network.events),
            "ASSIGNMENTS": sum(len(event.assignments) for event in network.events),
            "TIMED_LAWS": network.timed,
            "TIMED_TRIGGERS": bool(network.timed_events),
            "BURST": BURST,
            "CASCADE_LIMIT": limits.EVENT_CASCADE,
            "LAW_SEARCH": limits.LAW_SEARCH,
            "SEARCH_LIMIT": limits.TRIGGER_SEARCH,
        }
        if self.group.layout == "runs":
            least, bits = self.change_fields
            depth = max(1, (len(network.reactions) - 1).bit_length())
            return common | {
                "UNROLLS_VARIANTS": self.unrolls_variants,
                "DEPTH": depth,
                "LEAST_CHANGE": least,
                "CHANGE_BITS": bits,
            }
        return common | {
            "LAWS": len(network.laws),
            "ORDER": network.factor.shape[1],
            "OFFSETS": self.offsets,
            "CHANGES": network.changed.shape[1],
            "FAN_OUT_BITS": self.fan_out.bit_length() - 1,
            "TREE_LEVELS": len(self.tree_nodes),
            "LONGEST_STREAK": network.longest_streak,
            "WORKSPACE": self.workspace,
        }
