"""Compares a GPU's kernel with the reference before its first use, on the user's own model."""

import dataclasses
import math
from collections.abc import Hashable

import numpy as np

from cpu_reference import RunError
from cpu_reference.sums import Feature, Histogram, Recipe
from gpu_rfd.arrays import Array, Floats
from gpu_rfd.backends.base import Backend, Batch
from gpu_rfd.backends.corrections import reference_corrections
from gpu_rfd.backends.cpu.backend import CpuBackend
from gpu_rfd.backends.reference import ReferenceBackend, reference_runs
from gpu_rfd.errors import BackendError, WrongResultError
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.readouts import Readouts
from gpu_rfd.planning.steppers import StiffLeaps

_RUNS = 35  # more than a warp, and not a whole number of vectors
_TRIALS = {"double": 100, "single": 16}  # of a short run; in single precision, rounding soon parts the paths
_STIFF_TRIALS = 8
_PROPENSITIES = 5_000_000  # that the reference evaluates in a first check, which bounds its time
_verified: set[Hashable] = set()


def verify_kernel(backend: Backend, group: Group, kernel: Hashable) -> None:
    """A GPU's kernel must pass a few short runs of the job that it is about to do, once in each process."""
    if kernel in _verified:
        return
    entries = group.network.entries_per_variant * group.variants
    runs = _RUNS
    if group.precision == "double":  # where every path must be equal, a few tell enough
        runs = int(np.clip(_PROPENSITIES // (_TRIALS["double"] * entries), 2, 5))
    trials = int(np.clip(_PROPENSITIES // (runs * entries), 8, _TRIALS[group.precision]))
    if isinstance(group.stepper, StiffLeaps):  # for which the reference evaluates all rates once for each row
        runs, trials = 2, _STIFF_TRIALS
    try:
        short = _shortened(group, trials)
        _compare(backend, short, runs, "this model")
    except RunError:
        return  # the model fails in the reference too, and the job itself will say how
    _verified.add(kernel)


def verify_corrections(
    backend: Backend, group: Group, runs: range, records: Array, found: Array, points: int, kernel: Hashable
) -> None:
    """The kernel of the control variates must agree with the reference on the first two runs that it is given."""
    if kernel in _verified:
        return
    first = backend.memory.download(records[:2]).astype(float)
    expected = reference_corrections(group, runs[:2], first, points)
    scale = np.abs(np.nan_to_num(first)).max(initial=0) + np.abs(np.nan_to_num(expected)).max(initial=0)
    if not np.allclose(backend.memory.download(found[:2]), expected, rtol=1e-6, atol=1e-8 * scale, equal_nan=True):
        raise _disagreement(backend, "the control variates of this model")
    _verified.add(kernel)


def verify_sums(backend: Backend, kernel: Hashable) -> None:
    """The kernel of the sums must agree with the reference on random numbers, in every kind of sum."""
    if kernel in _verified:
        return
    random, knots = np.random.default_rng(0), np.array([0.0, 1, 3])
    points, entries, variants, slots, runs = 2, 3, 4, 4, 11
    recipe = Recipe(
        points=points,
        rows=np.array([2, 0, 1]),
        variants=random.integers(variants, size=(3, 5)),
        weights=random.normal(size=(points, 3, 5)),
        products=[(feature, Feature.VALUE) for feature in Feature],
        edges=knots,
        histograms=[[Histogram([0, 2], [knots, knots])], [Histogram([1], [knots], is_soft=False)]],
        trial_limit=2,
    )
    values, corrections = random.integers(5, size=(2, runs, entries, variants)).astype(float)
    tallies = random.integers(5, size=(2, runs, 3), dtype=np.int64)
    expected = ReferenceBackend().sums(recipe, slots, variants)
    expected.add(0, values, corrections, tallies, skipped=0)
    with backend.activated():
        found = backend.sums(recipe, slots, variants)
        uploaded = (backend.memory.upload(values), backend.memory.upload(corrections), backend.memory.upload(tallies))
        found.add(0, *uploaded, skipped=0)
        for ours, theirs in zip(found.on_host(slots), expected.totals, strict=True):
            if not np.allclose(ours[..., : found.cells], theirs[..., : found.cells], rtol=1e-10, atol=1e-10):
                raise _disagreement(backend, "sums over runs")
    _verified.add(kernel)


def _shortened(group: Group, trials: int) -> Group:
    """Shorten a group's runs to about so many trials, with every row of the state recorded."""
    group = dataclasses.replace(group, controls=None, trial_limit=math.inf)
    scout = reference_runs(dataclasses.replace(group, times=group.times[-1:], precision="double"), range(2))
    for _ in range(trials):
        scout.step()
    end = np.where(scout.recorder.running, scout.t, group.times[-1]).min()
    rows = [*group.network.rows.named, *group.network.rows.trackers]
    readouts = Readouts.summing([[(row, 1.0)] for row in rows])
    times = group.start + (end - group.start) * np.array([0.31, 0.62, 0.93])
    return dataclasses.replace(group, times=times, readouts=readouts)


def completed(group: Group, backend: Backend, runs: int) -> Batch:
    """Return the first runs of a group, taken to their end."""
    [batch], _ = backend.start([group], range(runs))
    batch.launch()
    while batch.wait().finished < runs:
        batch.launch()
    return batch


def _records(group: Group, backend: Backend, runs: int) -> Floats:
    with backend.activated():
        return backend.memory.download(completed(group, backend, runs).records)


def _peer_in_single_precision(backend: Backend) -> Backend | None:
    """Return another back end that has single precision, which the reference lacks.

    Without JAX, there may be no other.
    """
    if backend.name != "cpu":
        try:
            return CpuBackend()
        except BackendError:
            pass
    try:
        from gpu_rfd.backends.jax.backend import JaxBackend
    except ImportError:
        return None
    return JaxBackend()


def _compare(backend: Backend, group: Group, runs: int, name: str) -> None:
    """Raise unless the records agree: in all runs, or in single precision in half of them."""
    is_double = group.precision == "double"
    if not (peer := ReferenceBackend() if is_double else _peer_in_single_precision(backend)):
        return
    expected = _records(group, peer, runs)
    try:
        found = _records(group, backend, runs)
        # What events compute need not be whole, nor need the counts of twins, and each back end rounds in its own way.
        is_whole = group.network.rows.is_count[: found.shape[2], None] & (not group.halved)
        is_same = np.where(
            is_whole, found == expected, np.isclose(found, expected, rtol=1e-8, atol=1e-10, equal_nan=True)
        )
        if isinstance(group.stepper, StiffLeaps):  # whose slopes are differences, which keep fewer digits
            is_same = np.isclose(found, expected, rtol=1e-4, atol=1e-4, equal_nan=True)
        equal = is_same.all(axis=(1, 2, 3)).mean()
    except RunError:
        equal = 0
    if equal < (1 if is_double else 0.5):
        raise _disagreement(backend, name)


def _disagreement(backend: Backend, subject: str) -> WrongResultError:
    return WrongResultError(
        f"The {backend.name!r} back end disagrees with the reference on {subject}, so its results cannot be "
        "trusted. Please report this, with the output of `gpu-rfd check --report`. "
        "Until then, choose another back end."
    )
