"""How well fits do, as `docs/validation.md` shows it. Name sections to run only those."""

import functools
import sys
import time
import warnings

import numpy as np
import scipy.stats

import gpu_rfd as rfd
from benchmarks import dusp1, stl1
from benchmarks import genes as telegraph
from benchmarks.measuring import in_parallel, report, save_figure, table
from tests.fit_cases import CELLS, FURTHER_RECOVERIES, RECOVERIES

_SEEDS, _DATA_SETS = 20, {"RNA and protein together": 8}
_GENES, _CELLS, _GENE_SECONDS = 200, 100, 60
_FRESH_SEED = 20270103  # the fits were developed on the genes of the seeds 0, 1, 20261231, 20270101 and 20270102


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
    case, found = CELLS[name], []
    data = case.data(seed)
    maximum, errors, _ = case.exact(data)
    for options in ({}, {"method": "rfd"}):
        started = time.process_time()
        result = case.fit(data, seed, threads=1, **options)
        distance = np.abs(np.log(result.estimate.values / maximum) / errors).max()
        covers = ((result.lower <= case.truth) & (case.truth <= result.upper)).values.mean()
        found.append([result.method == "master", distance, covers, result.fits.item(), time.process_time() - started])
    return found


def cells():
    """Cells, beside the exact likelihood"""
    rows = []
    for name in CELLS:
        count = _DATA_SETS.get(name, 30)
        for index, found in enumerate(np.transpose(in_parallel(_cells, [(name, s) for s in range(count)]), (1, 2, 0))):
            solved, distances, covered, fits, seconds = found
            method = "rfd" if index else f"By default: {solved.sum():.0f} by master"
            shown = [f"{np.median(distances):.2f}", f"{distances.max():.2f}", f"{covered.mean():.0%}"]
            rows.append([name, count, method, *shown, int(count - fits.sum()), f"{np.median(seconds):.1f}"])
    header = ["Model", "Data sets", "Method", "From the exact maximum", "At most", "Covers", "Said not to fit"]
    return table([*header, "Seconds"], rows)


def _steady_fit(model, cells, bounds, **options):
    warnings.simplefilter("ignore", rfd.RfdWarning)
    return rfd.fit(model, cells, bounds, burn_in="steady", **{"seed": 1} | options)


def _exact(estimates, counts):
    return np.array([telegraph.log_likelihood(*each) for each in zip(estimates, counts, strict=True)])


@functools.cache
def _genes():
    """The true values, the table, the counts (gene, cell), and the greatest log-likelihoods that any fit finds."""
    truth, cells = telegraph.drawn(_GENES, _CELLS, _FRESH_SEED)
    counts = cells["M"].values.reshape(_GENES, _CELLS)
    ours = _steady_fit(telegraph.model(), cells, telegraph.BOUNDS, by="gene", seed=2).estimate.values
    theirs = in_parallel(functools.partial(telegraph.by_scipy, starts=12), counts)
    return truth, cells, counts, np.maximum(_exact(ours, counts), _exact(theirs, counts))


def genes():
    """Telegraph genes, beside SciPy on the closed form"""
    (truth, cells, counts, maxima), rows = _genes(), []
    ours = functools.partial(_steady_fit, telegraph.model(), cells, telegraph.BOUNDS, by="gene")
    fits = {
        "By default": lambda: ours().estimate.values,
        "The same on one core": lambda: ours(threads=1).estimate.values,
    }
    for starts in (1, 2, 3, 5):
        fits[f"SciPy on one core, from {starts}"] = lambda n=starts: [telegraph.by_scipy(each, n) for each in counts]
    for label, fit in fits.items():
        started, estimates = time.perf_counter(), fit()
        seconds, short = time.perf_counter() - started, maxima - _exact(estimates, counts)
        rows.append([label, f"{seconds:.1f}", (short > 0.1).sum(), f"{short.max():.2f}"])
    covers, truth = [], np.column_stack([truth, truth[:, 2] / truth[:, 1]])
    for intervals in ("profile", "curvature"):
        result = ours(intervals=intervals, derived={"burst": "k/off"})
        lower, upper = (np.hstack([result[end], result[f"derived_{end}"]]) for end in ("lower", "upper"))
        covers.append([intervals, *(f"{share:.1%}" for share in ((lower <= truth) & (truth <= upper)).mean(axis=0))])
    times = table(["Fit", "Seconds", "Over 0.1 short", "At most"], rows)
    return f"{times}\n\n{table(['Intervals', 'on', 'off', 'k', 'k/off'], covers)}"


def _simulated_gene(arguments):
    seed, counts = arguments
    options = {"method": "rfd", "threads": 1, "max_seconds": _GENE_SECONDS, "seed": seed}
    started, result = (
        time.perf_counter(),
        _steady_fit(telegraph.model(), {"time": 0 * counts, "M": counts}, telegraph.BOUNDS, **options),
    )
    exact = telegraph.log_likelihood(result.estimate.values, counts)
    error = (result.log_likelihood.item() - exact) / result.log_likelihood_stderr.item()
    return exact, result.converged.item(), error, time.perf_counter() - started


def simulated_genes():
    """The same genes, from runs"""
    *_, counts, maxima = _genes()
    exact, converged, errors, seconds = np.transpose(in_parallel(_simulated_gene, list(enumerate(counts))))
    rows = []
    for label, chosen in {"Converged": converged == 1, "Not converged": converged == 0}.items():
        short, is_within = (maxima - exact)[chosen], np.abs(errors[chosen]) < 2
        shown = [f"{np.median(short):.2f}", f"{short.max():.2f}", (short > 1).sum(), f"{is_within.mean():.0%}"]
        rows.append([label, chosen.sum(), *shown, f"{np.median(seconds[chosen]):.0f}"])
    header = ["Fits", "Genes", "Median short", "At most", "Over 1 short", "Within two standard errors"]
    far_short = np.flatnonzero(maxima - exact > 1).tolist()
    return f"{table([*header, 'Median seconds'], rows)}\n\nThe genes that are over 1 short: {far_short}."


def sequenced():
    """Two genes of single-cell sequencing"""
    poisson, rows = rfd.from_antimony("=> M; k; M =>; M; M = 0; k = 1"), []
    for method in ("master", "rfd"):
        one = _steady_fit(poisson, {"time": 0 * telegraph.TBCC, "M": telegraph.TBCC}, {"k": (0, 1000)}, method=method)
        cells = {"time": 0 * telegraph.TNFAIP1, "M": telegraph.TNFAIP1}
        other = _steady_fit(telegraph.model(), cells, telegraph.BOUNDS, method=method)
        exact = scipy.stats.poisson.logpmf(telegraph.TBCC, one.estimate.item()).sum()
        rows.append(
            [method, f"{exact:.3f}", f"{telegraph.log_likelihood(other.estimate.values, telegraph.TNFAIP1):.3f}"]
        )
    return table(["Method", "Tbcc", "Tnfaip1"], rows)


def imaged():
    """DUSP1 in human cells, and STL1 in yeast"""
    rows = []
    for name, case, cells, species in (("DUSP1", dusp1, dusp1.cells(), "M"), ("STL1", stl1, stl1.cells(1), "RNA")):
        started = time.perf_counter()
        result = _steady_fit(case.model(), cells, list(case.START), observables={case.COLUMN: species})
        seconds, fitted = time.perf_counter() - started, dict(zip(case.START, result.estimate.values, strict=True))
        exact = [f"{case.log_likelihood(values, cells):,.1f}" for values in (case.START, fitted)]
        rows.append(
            [
                name,
                result.method,
                *exact,
                f"{result.log_likelihood.item():,.1f}",
                result.converged.item(),
                f"{seconds:.0f}",
            ]
        )
    header = ["Gene", "Method", "At the start", "Fitted", "As the fit states it", "Converged", "Seconds"]
    second = " to ".join(f"{stl1.log_likelihood(values, stl1.cells(2)):,.0f}" for values in (stl1.START, fitted))
    return (
        f"{table(header, rows)}\n\n"
        f"STL1's second replica goes from {second}.\n\n{result.findings}\n\n{save_figure(rfd.plot(result), 'stl1.png')}"
    )


if __name__ == "__main__":
    report([recoveries, cells, sequenced, imaged, genes, simulated_genes], sys.argv[1:])
