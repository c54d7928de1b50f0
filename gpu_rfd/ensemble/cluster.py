"""Spreads ranges of runs over a `dask.distributed` cluster."""

import collections
import math
import time
import uuid
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

from gpu_rfd.backends.base import TURN_SECONDS
from gpu_rfd.backends.choice import open_backend
from gpu_rfd.ensemble.batches import Report, run_here
from gpu_rfd.ensemble.moments import merge
from gpu_rfd.errors import BackendError, RequestError
from gpu_rfd.options import Options
from gpu_rfd.planning.plan import Plan

_TASK_SECONDS = 1.0
_TASKS_PER_THREAD = 4  # in flight, or finished and waiting for an earlier one
_FIRST_RUNS = 16


@dataclass(frozen=True)
class _Work:
    plan: Plan
    backend: str
    threads: int
    devices: Sequence[int] | None
    batch_size: int | None


def _hold(work: _Work) -> _Work:
    return work


def _summarise(work: _Work, start: int, stop: int) -> tuple[Report, float]:
    """On a worker, with the back end that suits it."""
    started, summary = time.perf_counter(), None
    backends = open_backend(work.backend, work.threads, work.devices)
    for report in run_here(work.plan, backends, range(start, stop), work.batch_size):
        if report.summary:
            summary = merge(summary, report.summary, work.plan.contrasts)
    return Report(backends[0].name, summary), time.perf_counter() - started


def connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise BackendError("A scheduler needs Dask. Install it with `pip install 'gpu-rfd[dask]'`.") from None
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(f"Cannot reach the Dask scheduler at {address!r} ({error}). Is it running?") from None


def run_on_cluster(plan: Plan, options: Options, runs: range) -> Generator[Report, None, None]:
    """Results are taken in order of run, and Dask repeats the tasks of a lost worker."""
    client = options.client
    if not all(hasattr(client, method) for method in ("submit", "nthreads")):
        raise RequestError(f"client must be a dask.distributed.Client, but got {client!r}.")
    import distributed

    # Dask gives each of a worker's threads a task, so by default a task uses one.
    work = _Work(plan, options.backend, options.threads or 1, options.devices, options.batch_size)
    # Unlike scattered data, a task's result can be recovered when the workers that hold it die.
    shared = client.submit(_hold, work, key=f"plan-{uuid.uuid4()}")
    pending: collections.deque[tuple[Any, int]] = collections.deque()
    start, size = runs.start, _FIRST_RUNS
    try:
        while pending or start < runs.stop:
            threads = max(1, sum(client.nthreads().values()))
            while start < runs.stop and len(pending) < _TASKS_PER_THREAD * threads:
                # Tasks shrink towards the end, so that the workers finish together.
                count = min(size, max(_FIRST_RUNS, math.ceil((runs.stop - start) / (2 * threads))), runs.stop - start)
                pending.append((client.submit(_summarise, shared, start, start + count, priority=-start), count))
                start += count
            try:
                report, seconds = pending[0][0].result(timeout=5 * TURN_SECONDS)
            except TimeoutError:
                yield Report("", under_way=sum(count for future, count in pending if future.done()))
                continue
            count = pending.popleft()[1]
            size = _FIRST_RUNS * max(1, round(count * min(16, _TASK_SECONDS / seconds) / _FIRST_RUNS))
            yield report._replace(under_way=sum(count for future, count in pending if future.done()))
    except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
        raise BackendError(f"The Dask cluster failed ({error}). With checkpoint=, the same call resumes.") from error
    finally:
        for future in (*(future for future, _ in pending), shared):
            future.release()
