"""A kernel's memory, on the host or on a device. It mirrors `kernels/job.hpp`."""

import abc
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cpu_reference import RunError
from gpu_rfd.backends.base import CAUSES, TALLIES, Batch, Status
from gpu_rfd.kernels.shape import Shape
from gpu_rfd.model.operators import Array

_ENTRIES, _DIALS = 5, 6
_RUN, _FAILURE, _NOW = 0, 2, 0


def _inputs(shape: Shape) -> dict[str, NDArray[Any]]:
    problem, network = shape.problem, shape.problem.network
    high = problem.times.astype(shape.real)
    spare_lanes = ((0, 0), (0, shape.padded_variants - problem.variants))
    rate = network.rate.copy()
    rate[list(network.laws)] = ~np.arange(len(network.laws))
    return {
        "times": np.column_stack([high, problem.times - high]).astype(shape.real),
        "initial": np.pad(problem.initial, spare_lanes, mode="edge").astype(shape.real),
        "coefficients": np.pad(problem.coefficients, spare_lanes, mode="edge").astype(shape.real),
        "readout_starts": problem.readouts.rows.starts,
        "readout_rows": problem.readouts.rows.entries,
        "readout_weights": problem.readouts.weights,
        "reaction_indices": np.column_stack([rate, network.factor, network.changed]),
        "reaction_amounts": np.column_stack([network.offset[:, : shape.offsets], network.change]).astype(shape.real),
        "dependent_starts": network.dependents.starts,
        "dependents": network.dependents.entries,
        "min_width": problem.min_width.astype(shape.real),
    }


class KernelBatch(Batch):
    def __init__(self, shape: Shape, runs: range, slots: int) -> None:
        self.shape, self.slots, problem = shape, slots, shape.problem
        self.arrays = {name: self.upload(array) for name, array in _inputs(shape).items()}
        self.arrays |= {
            "claimed": self.zeros((1,), np.int64),
            "ledger": self.zeros((_ENTRIES, slots), np.int64),
            "clocks": self.zeros((_DIALS, slots), shape.real),
            "streams": self.zeros((4, slots), f"u{shape.real.itemsize}"),
            "workspace": self.zeros((slots * shape.workspace,), shape.real),
            "records": self.zeros((len(runs), len(problem.times), problem.readouts.size, problem.variants), float),
            "tallies": self.zeros((len(runs), len(TALLIES)), np.int64),
        }
        self.arrays["ledger"][_RUN] = -1
        self.records, self.tallies = self.arrays["records"], self.arrays["tallies"]
        fields = {
            "key": np.uint64(problem.key),
            "first_run": np.int64(runs.start),
            "runs": np.int64(len(runs)),
            "slots": np.int64(slots),
            "outputs": np.int64(len(problem.times)),
            "readouts": np.int64(problem.readouts.size),
            "fluctuation": np.float64(problem.fluctuation),
            "cushion": np.float64(problem.cushion),
            "count_limit": np.float64(problem.count_limit),
            **{name: np.uint64(self.address(array)) for name, array in self.arrays.items()},
        }
        self.job = np.array([tuple(fields.values())], dtype=[(name, value.dtype) for name, value in fields.items()])

    @abc.abstractmethod
    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array: ...

    @abc.abstractmethod
    def upload(self, array: NDArray[Any]) -> Array: ...

    @abc.abstractmethod
    def download(self, array: Array) -> NDArray[Any]: ...

    @abc.abstractmethod
    def address(self, array: Array) -> int: ...

    def status(self) -> Status:
        ledger, now = self.download(self.arrays["ledger"]), self.download(self.arrays["clocks"][_NOW])
        if ledger[_FAILURE].any():
            slot = int(np.flatnonzero(ledger[_FAILURE])[0])
            raise RunError(CAUSES[ledger[_FAILURE, slot] - 1], float(now[slot]), self._state(slot))
        busy = ledger[_RUN] >= 0
        claimed = min(int(self.download(self.arrays["claimed"])[0]), len(self.records))
        covered = np.sum(now[busy], dtype=float) / (self.shape.problem.times[-1] or 1)
        finished = int(ledger[_RUN, busy].min(initial=claimed))
        return Status(
            finished, claimed - int(busy.sum()) + float(covered), int(self.download(self.tallies[:, 0].sum()))
        )

    def _state(self, slot: int) -> NDArray[np.float64]:
        problem, workspace = self.shape.problem, self.arrays["workspace"]
        rows, padded = problem.network.rows, self.shape.padded_variants
        if problem.layout == "runs":
            state = workspace.reshape(rows, padded, self.slots)[:, :, slot]
        else:
            state = workspace.reshape(self.slots, -1)[slot, : rows * padded].reshape(rows, padded)
        state = self.download(state)[:, : problem.variants].astype(float)
        state[-1] = 1  # the constant row, which only one layout stores
        return np.asarray(state)
