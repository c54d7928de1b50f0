"""A kernel's memory, on the host or on a device."""

import abc
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cpu_reference import RunError
from gpu_rfd.arrays import Array
from gpu_rfd.backends.base import CAUSES, TALLIES, Batch, Status
from gpu_rfd.kernels.forms import forms_of
from gpu_rfd.kernels.job import DIAL, ENTRY, FIELDS, TALLY, packed_job
from gpu_rfd.kernels.shape import Shape
from gpu_rfd.planning.steppers import SelfSizingIntervals

_RUN, _FAILURE, _NOW = ENTRY["RUN"], ENTRY["FAILURE"], DIAL["NOW_HIGH"]


def _by_run(table: NDArray[Any], shape: Shape) -> NDArray[Any]:
    """From (row, variant, run) to (run, row, lane)."""
    return np.moveaxis(table, 2, 0)[..., np.minimum(np.arange(shape.padded_variants), shape.group.variants - 1)]


def _inputs(shape: Shape, runs: range) -> dict[str, NDArray[Any]]:
    group, network = shape.group, shape.group.network
    high = group.times.astype(shape.real)
    initial, coefficients = group.values_for(runs)
    flags = [network.is_tracked] if network.trackers else []
    rate = network.rate_constant.copy()
    rate[list(network.laws)] = ~forms_of(network).starts
    # After each row's list of reactions comes that of all of them.
    starts = np.append(network.dependents.starts, network.dependents.starts[-1] + len(rate))
    dependents = np.append(network.dependents.entries, np.arange(len(rate))).astype(np.int32)
    bits = np.zeros((network.rows.size + 1, shape.stale_words), np.uint64)
    if shape.stale_words:
        rows = np.repeat(np.arange(network.rows.size + 1), np.diff(starts))
        np.bitwise_or.at(bits, (rows, dependents // 64), np.uint64(1) << (dependents % 64).astype(np.uint64))
    return {
        "times": np.column_stack([high, group.times - high]),
        "initial": _by_run(initial, shape),
        "coefficients": _by_run(coefficients, shape),
        "readout_starts": group.readouts.rows.starts,
        "readout_rows": group.readouts.rows.entries,
        "readout_weights": group.readouts.weights,
        "reaction_indices": np.column_stack([rate, network.factor_rows, network.changed_rows, *flags]),
        "reaction_amounts": np.column_stack([network.factor_offsets[:, : shape.offsets], network.stoichiometry]),
        "law_operands": forms_of(network).operands,
        "dependent_bits": bits,
        "dependent_starts": starts,
        "dependents": dependents,
        "renewal_costs": group.intervals.renewal_costs,
        "min_width": group.intervals.min_width,
    }


class KernelBatch(Batch):
    xp: Any = np

    def __init__(self, shape: Shape, runs: range, slots: int) -> None:
        self.shape, self.slots, group = shape, slots, shape.group
        types = {name: field.dtype(shape.real) for name, field in FIELDS.items()}
        written = {
            "claimed": (1,),
            "ledger": (len(ENTRY), slots),
            "clocks": (len(DIAL), slots),
            "streams": (4, slots),
            "workspace": (slots * shape.workspace,),
            "records": (len(runs), len(group.times), group.readouts.size, group.variants),
            "tallies": (len(runs), len(TALLIES)),
        }
        inputs = _inputs(shape, runs)
        self.arrays = {name: self.upload(array.astype(types[name], copy=False)) for name, array in inputs.items()}
        self.arrays |= {name: self.zeros(sizes, types[name]) for name, sizes in written.items()}
        self.arrays["ledger"][_RUN] = -1
        self.records, self.tallies = self.arrays["records"], self.arrays["tallies"]
        numbers = {
            "key": group.key,
            "first_run": runs.start,
            "runs": len(runs),
            "slots": slots,
            "variants": group.variants,
            "padded": shape.padded_variants,
            "slot_size": shape.workspace,
            "initial_stride": inputs["initial"][1:2].size,
            "coefficient_stride": inputs["coefficients"][1:2].size,
            "is_self_sizing": isinstance(group.stepper, SelfSizingIntervals),
            "window_patience": group.intervals.window_patience,
            "outputs": len(group.times),
            "readouts": group.readouts.size,
            "fluctuation": group.stepper.fluctuation,
            "cushion": group.intervals.cushion,
            "count_limit": group.count_limit,
        }
        self.job = packed_job(numbers | {name: self.address(array) for name, array in self.arrays.items()}, shape.real)

    @abc.abstractmethod
    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array: ...

    @abc.abstractmethod
    def upload(self, array: NDArray[Any]) -> Array: ...

    @abc.abstractmethod
    def download(self, array: Array) -> NDArray[Any]: ...

    @abc.abstractmethod
    def address(self, array: Array) -> int: ...

    def status(self) -> Status:
        """Reduced where the arrays lie, so that only a few numbers cross from a device."""
        xp, ledger, now = self.xp, self.arrays["ledger"], self.arrays["clocks"][_NOW]
        busy, trials, runs = ledger[_RUN] >= 0, self.tallies[:, TALLY["TRIALS"]], len(self.records)
        counts = [self.arrays["claimed"][0], xp.where(busy, ledger[_RUN], runs).min(), busy.sum(), trials.sum()]
        counts += [trials.max(), ledger[_FAILURE].max(), ledger[_FAILURE].argmax()]
        claimed, first_busy, under_way, total, longest, failure, slot = self.download(xp.stack(counts)).tolist()
        if failure:
            time, run = float(self.download(now[slot])), int(self.download(ledger[_RUN, slot]))
            raise RunError(CAUSES[failure], time, self._state(slot), run)
        claimed = min(claimed, runs)
        covered = float(self.download(xp.where(busy, now, 0).sum())) / (self.shape.group.times[-1] or 1)
        return Status(min(first_busy, claimed), claimed - under_way + covered, total, longest)

    def _state(self, slot: int) -> NDArray[np.float64]:
        group, workspace = self.shape.group, self.arrays["workspace"]
        rows, padded = group.network.rows.size, self.shape.padded_variants
        if group.layout == "runs":
            state = workspace.reshape(-1, padded, self.slots)[:rows, :, slot]
        else:
            state = workspace.reshape(self.slots, -1)[slot, self.shape.scalars :][: 3 * rows * padded].reshape(
                rows, 3, padded
            )[:, 0]
        state = self.download(state)[:, : group.variants].astype(float)
        state[group.network.rows.constant] = 1  # which only one layout stores
        return np.asarray(state)
