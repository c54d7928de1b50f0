"""A kernel's memory, on the host or on a device. `kernels/shared/job.hpp` says what each array holds."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_reference import RunError
from cpu_reference.limits import most_leaps
from gpu_rfd.backends.base import Batch, Status, failure_of
from gpu_rfd.backends.memory import Memory
from gpu_rfd.backends.rings import Rings
from gpu_rfd.backends.starts import given_tables, start_tables
from gpu_rfd.kernels.job import DIAL, ENTRY, FAILURE, FIELDS, TALLY, packed_job
from gpu_rfd.kernels.shape import Shape
from gpu_rfd.planning.steppers import Leaps, SelfSizingIntervals

_IDLE = -1  # the run in a slot that has none
_STARTS = ("initial", "coefficients")


def _stride(table: NDArray[Any]) -> int:
    """Return the distance from one run's entries to the next one's, or 0 if all runs share them."""
    return math.prod(table.shape[1:]) if len(table) > 1 else 0


class KernelBatch(Batch):
    """Its runs take turns in a number of slots. A subclass calls the kernel."""

    def lay_out(self, shape: Shape, slots: int, memory: Memory, threads: int = 1) -> None:
        """Make the kernel's arrays, and the job that points to them."""
        self.shape, self.slots, self.memory, group, runs = shape, slots, memory, self.group, self.runs
        types = {name: field.dtype(shape.real) for name, field in FIELDS.items()}
        written = {
            "claimed": (1,),
            "ledger": (len(ENTRY), slots),
            "clocks": (len(DIAL), slots),
            "streams": (4, slots),
            "workspace": (slots * shape.workspace,),
        }
        inputs: dict[str, NDArray[Any]] = {
            "stops": group.stops,
            "readout_starts": group.readouts.rows.starts,
            "readout_rows": group.readouts.rows.entries,
            "readout_weights": group.readouts.weights,
            **shape.tables(),
        }
        self.arrays = {"records": self.records, "tallies": self.tallies}
        if group.given_coefficients is None:
            tables = start_tables(group, runs, shape.padded_variants, shape.real, threads)
            inputs |= zip(_STARTS, tables, strict=True)
        else:
            self.arrays |= zip(_STARTS, given_tables(group, shape.padded_variants, shape.real, memory), strict=True)
        self.arrays |= memory.uploaded(inputs, types)
        initial, coefficients = (self.arrays[name] for name in _STARTS)
        self.arrays |= memory.allocated({name: (sizes, types[name]) for name, sizes in written.items()})
        self.arrays["ledger"][ENTRY["RUN"]] = _IDLE
        # Views that every turn reads. On a GPU each call costs the host time, in which other devices wait.
        self._trials, self._now = self.tallies[:, TALLY["TRIALS"]], self.arrays["clocks"][DIAL["NOW_HIGH"]]
        self._run_in_slot, self._failures = (self.arrays["ledger"][ENTRY[name]] for name in ("RUN", "FAILURE"))
        self._run_or_beyond = self._run_in_slot.view(np.uint64)  # in which an idle slot has the largest number
        self._claimed = self.arrays["claimed"].reshape(())
        self._rings = Rings(shape, slots, memory.zeros)
        leaps = group.stepper if isinstance(group.stepper, Leaps) else Leaps()
        self._numbers = {
            "key": group.key,
            "first_run": runs.start,
            "runs": len(runs),
            "slots": slots,
            "variants": group.variants,
            "padded": shape.padded_variants,
            "slot_size": shape.workspace,
            "outputs": len(group.times),
            "readouts": group.readouts.size,
            "width": self.width,
            "period": max(len(initial), len(coefficients)),
            "initial_stride": _stride(initial),
            "coefficient_stride": _stride(coefficients),
            "start": group.start,
            "fluctuation": group.stepper.fluctuation,
            "is_self_sizing": isinstance(group.stepper, SelfSizingIntervals),
            "cushion": group.intervals.cushion,
            "window_patience": group.intervals.window_patience,
            "count_limit": group.count_limit,
            "trial_limit": group.trial_limit,
            "accuracy": leaps.accuracy,
            "tau": leaps.tau or 0,
            "most_leaps": most_leaps(group.duration, leaps.tau),
            "halved": group.halved,
        }
        self.job = self._packed_job()

    def _packed_job(self) -> NDArray[Any]:
        arrays = self.arrays | {"pending": self._rings.array}
        addresses = {name: self.memory.address(array) for name, array in arrays.items()}
        return packed_job(self._numbers | self._rings.numbers | addresses, self.shape.real)

    def status(self) -> Status:
        """Find how far the batch has come, where the arrays lie, so that only a few numbers leave a device."""
        xp, runs = self.memory.xp, len(self.records)
        is_busy = self._run_in_slot != _IDLE
        on_device = {
            "claimed": self._claimed,
            "first_busy": self._run_or_beyond.min(),
            "busy": is_busy.sum(),
            "trials": self._trials.sum(),
            **({"longest": self._trials.max()} if self.group.trial_limit < math.inf else {}),
            "failure": self._failures.max(),
            "clocks": xp.where(is_busy, self._now, 0).sum(),
        }
        *counts, clocks = self.memory.download(xp.stack(list(on_device.values()))).tolist()
        found = dict(zip(on_device, map(int, counts), strict=False))
        if found["failure"]:
            self._mend_or_raise(self.memory.download(self._failures))
        claimed, busy = min(found["claimed"], runs), found["busy"]
        progress = claimed - busy + busy * self.group.share_done(clocks / max(busy, 1))
        return Status(min(found["first_busy"], claimed), progress, found["trials"], found.get("longest", 0))

    def _mend_or_raise(self, codes: NDArray[Any]) -> None:
        """Runs whose stores are full have only paused, and go on once those are larger."""
        others = np.where(codes == FAILURE["BAD_PENDING"], 0, codes)
        if others.any() or not self._rings.can_grow(self.memory.most_pending_bytes):
            slot = int((others if others.any() else codes).argmax())
            raise self._failure(int(codes[slot]), slot)
        self._rings.grow()
        self._failures[...] = 0
        self.job = self._packed_job()

    def _failure(self, code: int, slot: int) -> RunError:
        group = self.group
        time = float(self.memory.download(self.arrays["clocks"][DIAL["NOW_HIGH"], slot]))
        run = int(self.memory.download(self.arrays["ledger"][ENTRY["RUN"], slot]))
        state = self.memory.download(self.shape.state_in(self.arrays["workspace"], slot, self.slots))
        state = state[:, : group.variants].astype(float)
        state[group.network.rows.constant] = 1  # which only one layout stores
        if code == FAILURE["BAD_PENDING"]:
            code += FAILURE["CAUSES"] * int(state[group.network.rows.pending_counts].max(axis=1).argmax())
        return failure_of(code, time, state, run)
