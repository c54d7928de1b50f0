"""How well fits do, as `docs/validation.md` shows it. Name sections to run only those."""

import sys
import time
import warnings

import numpy as np

import gpu_rfd as rfd
from benchmarks import stl1
from benchmarks.measuring import in_parallel, report, save_figure, table
from tests.fit_cases import CELLS, FURTHER_RECOVERIES, RECOVERIES

_SEEDS, _DATA_SETS = 20, {"RNA and protein together": 12}


def _recovery(arguments):
    name, seed = arguments
    warnings.simplefilter("ignore", rfd.RfdWarning)
    problem = (RECOVERIES | FURTHER_RECOVERIES)[name]
    data, started = problem.data(seed), time.process_time()
    result = problem.fit(data, seed, threads=1)
    return problem.worst_factor(result), time.process_time() - started


def recoveries():
    """Means, within 20,000 trajectories"""
    rows = []
    for name in RECOVERIES | FURTHER_RECOVERIES:
        factors, seconds = np.transpose(in_parallel(_recovery, [(name, seed) for seed in range(_SEEDS)]))
        rows.append([name, f"{(factors < 2).sum()} of {_SEEDS}", f"{np.median(seconds):.1f}", f"{seconds.max():.1f}"])
    return table(["Problem", "All within a factor of 2", "Seconds on one core", "At most"], rows)


def _cells(arguments):
    name, seed = arguments
    warnings.simplefilter("ignore", rfd.RfdWarning)
    case = CELLS[name]
    data = case.data(seed)
    result, (maximum, errors, _) = case.fit(data, seed, threads=1), case.exact(data)
    covers = (result.lower <= case.truth) & (case.truth <= result.upper)
    return np.abs(np.log(result.estimate.values / maximum) / errors).max(), covers.values.mean(), result.fits.item()


def cells():
    """Cells, beside the exact likelihood"""
    rows = []
    for name in CELLS:
        count = _DATA_SETS.get(name, 50)
        distances, covered, fits = np.transpose(in_parallel(_cells, [(name, seed) for seed in range(count)]))
        shown = [
            f"{np.median(distances):.2f}",
            f"{distances.max():.2f}",
            f"{covered.mean():.0%}",
            int(count - fits.sum()),
        ]
        rows.append([name, count, *shown])
    return table(["Model", "Data sets", "From the exact maximum", "At most", "Covers", "Said not to fit"], rows)


def yeast():
    """STL1 in yeast"""
    warnings.simplefilter("ignore", rfd.RfdWarning)
    started, options = time.perf_counter(), {"observables": {stl1.COLUMN: "RNA"}, "burn_in": stl1.BURN_IN, "seed": 1}
    result = rfd.fit(stl1.model(), stl1.cells(replica=1), list(stl1.START), **options)
    minutes, fitted = (time.perf_counter() - started) / 60, dict(zip(stl1.START, result.estimate.values, strict=True))
    rows = [
        [label, *(f"{stl1.log_likelihood(values, stl1.cells(replica)):,.0f}" for replica in (1, 2))]
        for label, values in {"At the start": stl1.START, "Fitted": fitted}.items()
    ]
    return (
        f"{table(['Exact log-likelihood', 'Replica 1', 'Replica 2'], rows)}\n\n"
        f"It takes {minutes:.1f} minutes and {result.trajectories:,} trajectories, and puts the log-likelihood at "
        f"{-result.objective.item():,.0f}.\n\n{result.findings}\n\n{save_figure(rfd.plot(result), 'stl1.png')}"
    )


if __name__ == "__main__":
    report([recoveries, cells, yeast], sys.argv[1:])
