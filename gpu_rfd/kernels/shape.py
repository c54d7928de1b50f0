"""The sizes that a kernel is compiled for, and the memory that it works on."""

import abc
import math
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from cpu_reference import limits as reference
from cpu_reference.rows import StateRows
from gpu_rfd import limits
from gpu_rfd.arrays import Array
from gpu_rfd.kernels.effects import effect_macros
from gpu_rfd.planning.group import STRETCH, Group

WARP = 32  # threads


@dataclass(frozen=True)
class Shape(abc.ABC):
    """This is a group in one of the kernels.

    A *team* is the `lanes` that act together: a vector register, or some threads of a warp. A *slot* is the memory
    for one run at a time.
    """

    group: Group
    lanes: int
    target: Literal["cpu", "cuda"] = "cpu"
    folder: ClassVar[str]  # of the kernel's headers

    @property
    @abc.abstractmethod
    def lanes_per_run(self) -> int: ...

    @property
    @abc.abstractmethod
    def workspace(self) -> int:
        """Return the reals of each slot."""

    @abc.abstractmethod
    def formulas(self) -> str:
        """Return the C++ for the network's reactions, events and trackers."""

    @abc.abstractmethod
    def tables(self) -> dict[str, NDArray[Any]]:
        """Return the arrays that `job.NETWORK_TABLES` names."""

    @abc.abstractmethod
    def state_in(self, workspace: Array, slot: int, slots: int) -> Array:
        """Return the state (row, padded variant) of a run that has failed."""

    @property
    def real(self) -> np.dtype[np.floating]:
        return self.group.real

    @property
    def slots_per_team(self) -> int:
        return self.lanes // self.lanes_per_run

    @property
    def padded_variants(self) -> int:
        """Count the variants with the spare lanes, which repeat the last one."""
        return math.ceil(self.group.variants / self.lanes_per_run) * self.lanes_per_run

    def macros(self) -> dict[str, float]:
        """Return what `generated/sizes.hpp` defines. Each kernel adds its own."""
        network = self.group.network
        return {
            "DOUBLE_PRECISION": self.group.precision == "double",
            "RUNS_ACROSS_LANES": self.group.layout != "variants",
            "LANES": self.lanes,
            "REACTIONS": len(network.reactions),
            **_row_macros(network.rows),
            "EVENTS": len(network.events),
            "ASSIGNMENTS": sum(len(event.assignments) for event in network.events),
            **effect_macros(network),
            "TIMED_LAWS": network.timed,
            "TIMED_TRIGGERS": bool(network.timed_events),
            "STRETCH": STRETCH,
            "DRAWN_VARIANCE": limits.DRAWN_VARIANCE,
            **reference_limits("EVENT_CASCADE", "TRIGGER_SEARCH", "LAW_SEARCH", "COARSE_PARTS"),
        }


def reference_limits(*names: str) -> dict[str, float]:
    return {name: getattr(reference, name) for name in names}


def _row_macros(rows: StateRows) -> dict[str, int]:
    """Say for each kind of row how many there are and where they start, as TRIGGERS and FIRST_TRIGGER."""
    macros = {"ROWS": rows.size}
    for kind, block in vars(rows).items():
        macros[kind.upper()] = len(block)
        macros["FIRST_" + kind.upper().removesuffix("S")] = block.start
    return macros
