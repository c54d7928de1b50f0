"""The memory of the kernel of the control variates. `kernels/controls/task.hpp` says what each array holds."""

import math
import weakref
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Array, Floats
from gpu_rfd.backends.corrections import simulated_coefficients
from gpu_rfd.backends.kernel_batch import Memory
from gpu_rfd.kernels.controls.source import Tiling
from gpu_rfd.kernels.job import TASK_FIELDS, packed_job
from gpu_rfd.planning.controls import Controls
from gpu_rfd.planning.group import Group

_DOUBLE = np.dtype(float)
# What does not change from batch to batch is laid out once, for each place and number of lanes.
_tables: weakref.WeakKeyDictionary[Controls, dict[Hashable, dict[str, Array]]] = weakref.WeakKeyDictionary()


def _in_chunks(weights: Floats, variants: int, lanes: int) -> Floats:
    """From (point × variant, ...) to (point, chunk, ..., lane), with the variants that `correct_block` takes."""
    used = min(variants, lanes)
    firsts = np.minimum(np.arange(0, variants, lanes), variants - used)
    of_lanes = firsts[:, None] + np.minimum(np.arange(lanes), used - 1)
    return np.moveaxis(weights.reshape(len(weights) // variants, variants, -1)[:, of_lanes], 2, -1)


def _fixed_tables(controls: Controls, variants: int, lanes: int) -> dict[str, NDArray[Any]]:
    drift, network = controls.drift, controls.drift.network
    rate_constants = np.resize(network.rate_constant, drift.flows)
    rate_constants[list(drift.laws)] = ~np.arange(len(drift.laws))
    return {
        "edges": controls.schedule.edges,
        "output_of_stop": controls.schedule.output_of_stop,
        "quantity_rows": drift.rows,
        "rate_constants": rate_constants,
        "factor_rows": network.factor_rows,
        "factor_offsets": network.factor_offsets,
        "change_starts": drift.change_starts,
        "changed": drift.changed,
        "changes": drift.changes,
        "matrices": _in_chunks(controls.weights.matrices, variants, lanes),
        "gradients": _in_chunks(controls.weights.gradients, variants, lanes),
        "trends": _in_chunks(controls.weights.trends, variants, lanes),
    }


class KernelTask:
    """The `corrections` of some runs are filled in once up to `most_workers` have shared out all `blocks`."""

    def __init__(
        self, group: Group, runs: range, records: Array, points: int, memory: Memory, tiling: Tiling, most_workers: int
    ) -> None:
        controls, variants = group.controls, group.variants
        assert controls is not None
        _, outputs, observables, quantities = controls.weights.gradients.shape
        effects, rows = controls.weights.matrices.shape[2], group.network.rows.size
        coefficients = np.moveaxis(simulated_coefficients(group, runs), 2, 0)
        scratch = rows + 2 * quantities + tiling.runs * (coefficients.shape[1] + 2 * quantities + effects)
        self.blocks = points * math.ceil(len(runs) / points / tiling.runs)
        self.workers = min(most_workers, self.blocks)

        def uploaded(arrays: dict[str, NDArray[Any]]) -> dict[str, Array]:
            return {k: memory.upload(a.astype(TASK_FIELDS[k].dtype(_DOUBLE), copy=False)) for k, a in arrays.items()}

        tables = _tables.setdefault(controls, {})
        if (memory.place, tiling.lanes) not in tables:
            tables[memory.place, tiling.lanes] = uploaded(_fixed_tables(controls, variants, tiling.lanes))
        self.corrections = memory.zeros((len(runs), outputs, observables, variants), float)
        self.arrays = {
            **tables[memory.place, tiling.lanes],
            **uploaded({"times": controls.times_for(runs), "coefficients": coefficients}),
            "records": records,
            "scratch": memory.zeros((self.workers, scratch, tiling.lanes), float),
            "corrections": self.corrections,
        }
        numbers = {
            "first_run": runs.start,
            "runs": len(runs),
            "points": points,
            "variants": variants,
            "chunks": math.ceil(variants / tiling.lanes),
            "stops": len(group.times),
            "readouts": group.readouts.size,
            "rows": rows,
            "coefficient_count": coefficients.shape[1],
            "coefficient_stride": coefficients[0].size * (len(coefficients) > 1),
            "quantities": quantities,
            "flows": controls.drift.flows,
            "order": group.network.factor_rows.shape[1],
            "intervals": controls.schedule.intervals,
            "outputs": outputs,
            "observables": observables,
            "effects": effects,
            "is_forward": controls.weights.is_forward,
            "workers": self.workers,
            "scratch_size": scratch,
        }
        addresses = {name: memory.address(array) for name, array in self.arrays.items()}
        self.packed = packed_job(numbers | addresses, _DOUBLE, TASK_FIELDS)
