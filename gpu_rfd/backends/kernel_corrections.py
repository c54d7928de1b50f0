"""Lays out the control variates for their kernel. `kernels/controls/task.hpp` says what each array holds."""

import math
import weakref
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Array, Flags, Floats
from gpu_rfd.backends.kernel_task import Task, TaskRunner
from gpu_rfd.backends.memory import Memory
from gpu_rfd.backends.starts import start_tables
from gpu_rfd.backends.threads import in_slices
from gpu_rfd.kernels.controls.source import controls_source
from gpu_rfd.kernels.job import CORRECTION_FIELDS
from gpu_rfd.planning.controls import Controls
from gpu_rfd.planning.group import Group

_AT_ONCE = 2**18  # weights, which stay in the cache while they are rearranged
# What does not change from batch to batch is laid out once, for each place and number of lanes.
_tables: weakref.WeakKeyDictionary[Controls, dict[Hashable, dict[str, Array]]] = weakref.WeakKeyDictionary()


def _in_chunks(weights: Floats, variants: int, runner: TaskRunner, is_kept: Flags | slice = slice(None)) -> Floats:
    """Turn (point × variant, place, ...) into (point, chunk, place, entry, lane), with each `Filter`'s variants."""
    lanes = runner.tiling.lanes
    used = min(variants, lanes)
    of_lanes = np.minimum(np.arange(0, variants, lanes), variants - used)[:, None] + np.minimum(range(lanes), used - 1)
    weights = weights.reshape(len(weights) // variants, variants, weights.shape[1], -1)
    table: Floats = Memory().zeros((len(weights), len(of_lanes), *weights[0, 0][:, is_kept].shape, lanes))

    def fill(places: slice) -> None:
        table[:, :, places] = np.moveaxis(weights[:, :, places][..., is_kept][:, of_lanes], 2, -1)

    in_slices(fill, table.shape[2], _AT_ONCE // max(1, weights[:, :, :1].size), runner.threads)
    return table


def _sparse(name: str, matrices: Floats, variants: int, runner: TaskRunner) -> dict[str, NDArray[Any]]:
    """Return the tables of a `SparseMatrix`, for matrices (point × variant, place, row, column)."""
    is_kept = np.asarray(matrices.any(axis=(0, 1)))
    rows, columns = np.nonzero(is_kept)
    return {
        f"{name}_entries": _in_chunks(matrices, variants, runner, is_kept.ravel()),
        f"{name}_starts": np.searchsorted(rows, np.arange(len(is_kept) + 1)),
        f"{name}_columns": columns,
    }


def _fixed_tables(controls: Controls, variants: int, runner: TaskRunner) -> dict[str, NDArray[Any]]:
    drift, network, weights = controls.drift, controls.drift.network, controls.weights
    rate_constants = np.resize(network.rate_constant, drift.flows)
    rate_constants[list(drift.laws)] = ~np.arange(len(drift.laws))
    is_factor = (network.factor_rows != network.rows.constant) & (rate_constants[: len(network.reactions), None] >= 0)
    return {
        "stop_fields": controls.stops,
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
        "trends": _in_chunks(weights.trends, variants, runner),
        **_sparse("matrix", weights.matrices, variants, runner),
        **_sparse("gradient", weights.gradients, variants, runner),
    }


def correct_by_kernel(
    runner: TaskRunner, group: Group, runs: range, points: int, records: Array, corrections: Array, width: int
) -> str:
    """Do what `Backend.correct` does, and return the source of the kernel that did it."""
    controls, variants, tiling = group.controls, group.variants, runner.tiling
    assert controls is not None
    source = controls_source(controls.drift, variants, tiling)
    _, outputs, observables, quantities = controls.weights.gradients.shape
    effects, chunks = controls.weights.matrices.shape[2], math.ceil(variants / tiling.lanes)
    carried = 0 if controls.weights.is_forward else effects
    _, coefficients = start_tables(group, runs, variants, group.real, runner.threads)  # as the simulation rounded them
    scratch = 2 * quantities + len(controls.drift.laws) + min(chunks, tiling.chunks) * (quantities + carried)
    items = points * math.ceil(len(runs) / points / tiling.runs) * math.ceil(chunks / tiling.chunks)
    workers = min(runner.most_workers(source, math.prod(records.shape)), items)

    tables, key = _tables.setdefault(controls, {}), (runner.memory.place, tiling.lanes)
    if key not in tables:
        tables[key] = runner.uploaded(_fixed_tables(controls, variants, runner), CORRECTION_FIELDS)
    arrays = {
        **tables[key],
        **runner.uploaded({"coefficients": coefficients}, CORRECTION_FIELDS),
        "records": records,
        "scratch": runner.memory.zeros((workers, scratch, tiling.runs, tiling.lanes)),
        "corrections": corrections,
    }
    numbers = {
        "first_run": runs.start,
        "runs": len(runs),
        "points": points,
        "variants": variants,
        "width": width,
        "chunks": chunks,
        "stops": len(group.times),
        "readouts": group.readouts.size,
        "period": len(coefficients),
        "coefficient_stride": coefficients[0].size,
        "quantities": quantities,
        "flows": controls.drift.flows,
        "intervals": controls.schedule.intervals,
        "outputs": outputs,
        "observables": observables,
        "effects": effects,
        "carried": carried,
        "scratch_size": scratch,
    }
    runner.run_task(Task(source, runner.packed(numbers, arrays, CORRECTION_FIELDS), items, workers))
    return source
