"""The memory of the kernel of the control variates. `kernels/controls/task.hpp` says what each array holds."""

import math
import weakref
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Array, Flags, Floats
from gpu_rfd.backends.corrections import simulated_coefficients
from gpu_rfd.backends.kernel_batch import Memory
from gpu_rfd.kernels.controls.source import Tiling
from gpu_rfd.kernels.job import TASK_FIELDS, packed_job
from gpu_rfd.planning.controls import Controls
from gpu_rfd.planning.group import Group

_DOUBLE = np.dtype(float)
# What does not change from batch to batch is laid out once, for each place and number of lanes.
_tables: weakref.WeakKeyDictionary[Controls, dict[Hashable, dict[str, Array]]] = weakref.WeakKeyDictionary()


def _in_chunks(weights: Floats, variants: int, lanes: int, is_kept: Flags | slice = slice(None)) -> Floats:
    """From (point × variant, place, ...) to (point, chunk, place, entry, lane), with the variants of each `Filter`."""
    used = min(variants, lanes)
    firsts = np.minimum(np.arange(0, variants, lanes), variants - used)
    weights = weights.reshape(len(weights) // variants, variants, weights.shape[1], -1)
    table = np.empty((len(weights), len(firsts), *weights[0, 0][:, is_kept].shape, lanes))
    for chunk, first in enumerate(firsts):  # one at a time, since they may be large
        of_lanes = weights[:, first + np.minimum(np.arange(lanes), used - 1)]
        table[:, chunk] = np.moveaxis(of_lanes[..., is_kept], 1, -1)
    return table


def _sparse(name: str, matrices: Floats, variants: int, lanes: int) -> dict[str, NDArray[Any]]:
    """The tables of a `SparseMatrix`, for matrices (point × variant, place, row, column)."""
    is_kept = np.asarray(matrices.any(axis=(0, 1)))
    rows, columns = np.nonzero(is_kept)
    return {
        f"{name}_entries": _in_chunks(matrices, variants, lanes, is_kept.ravel()),
        f"{name}_starts": np.searchsorted(rows, np.arange(len(is_kept) + 1)),
        f"{name}_columns": columns,
    }


def _fixed_tables(controls: Controls, variants: int, lanes: int) -> dict[str, NDArray[Any]]:
    drift, network, weights = controls.drift, controls.drift.network, controls.weights
    rate_constants = np.resize(network.rate_constant, drift.flows)
    rate_constants[list(drift.laws)] = ~np.arange(len(drift.laws))
    is_factor = (network.factor_rows != network.rows.constant) & (rate_constants[: len(network.reactions), None] >= 0)
    return {
        "edges": controls.schedule.edges,
        "output_of_stop": controls.schedule.output_of_stop,
        "quantity_rows": drift.rows,
        "rate_constants": rate_constants,
        "factor_starts": np.searchsorted(np.nonzero(is_factor)[0], np.arange(drift.flows + 1)),
        "factor_rows": network.factor_rows[is_factor],
        "factor_offsets": network.factor_offsets[is_factor],
        "change_starts": drift.change_starts,
        "changed": drift.changed,
        "changes": drift.changes,
        "trends": _in_chunks(weights.trends, variants, lanes),
        **_sparse("matrix", weights.matrices, variants, lanes),
        **_sparse("gradient", weights.gradients, variants, lanes),
    }


class KernelTask:
    """The `corrections` of some runs are filled in once up to `most_workers` have shared out all `items`."""

    def __init__(
        self, group: Group, runs: range, records: Array, points: int, memory: Memory, tiling: Tiling, most_workers: int
    ) -> None:
        controls, variants = group.controls, group.variants
        assert controls is not None
        _, outputs, observables, quantities = controls.weights.gradients.shape
        effects, chunks = controls.weights.matrices.shape[2], math.ceil(variants / tiling.lanes)
        carried = 0 if controls.weights.is_forward else effects
        coefficients = np.moveaxis(simulated_coefficients(group, runs), 2, 0)
        scratch = 2 * quantities + len(controls.drift.laws) + min(chunks, tiling.chunks) * (quantities + carried)
        self.items = points * math.ceil(len(runs) / points / tiling.runs) * math.ceil(chunks / tiling.chunks)
        self.workers = min(most_workers, self.items)

        def uploaded(arrays: dict[str, NDArray[Any]]) -> dict[str, Array]:
            filled = {
                name: array if array.size else np.zeros(1) for name, array in arrays.items()
            }  # to have an address
            return {k: memory.upload(a.astype(TASK_FIELDS[k].dtype(_DOUBLE), copy=False)) for k, a in filled.items()}

        tables = _tables.setdefault(controls, {})
        if (memory.place, tiling.lanes) not in tables:
            tables[memory.place, tiling.lanes] = uploaded(_fixed_tables(controls, variants, tiling.lanes))
        self.corrections = memory.zeros((len(runs), outputs, observables, variants), float)
        self.arrays = {
            **tables[memory.place, tiling.lanes],
            **uploaded({"times": controls.times_for(runs), "coefficients": coefficients}),
            "records": records,
            "scratch": memory.zeros((self.workers, scratch, tiling.runs, tiling.lanes), float),
            "corrections": self.corrections,
        }
        numbers = {
            "first_run": runs.start,
            "runs": len(runs),
            "points": points,
            "variants": variants,
            "chunks": chunks,
            "stops": len(group.times),
            "readouts": group.readouts.size,
            "coefficient_stride": coefficients[0].size * (len(coefficients) > 1),
            "quantities": quantities,
            "flows": controls.drift.flows,
            "intervals": controls.schedule.intervals,
            "outputs": outputs,
            "observables": observables,
            "effects": effects,
            "carried": carried,
            "workers": self.workers,
            "scratch_size": scratch,
        }
        addresses = {name: memory.address(array) for name, array in self.arrays.items()}
        self.packed = packed_job(numbers | addresses, _DOUBLE, TASK_FIELDS)
