"""How well automatic steps do, as `docs/validation.md` shows it. Name sections to run only those."""

import dataclasses
import functools
import sys

import numpy as np
from matplotlib.figure import Figure

import gpu_rfd as rfd
from benchmarks import workloads
from benchmarks.measuring import alternately, report, save_figure, table
from gpu_rfd.planning.design import DIFFERENCES
from gpu_rfd.results.plots.drawing import PALETTE
from tests.exact_cases import CASES, coverage, scores

_COLUMNS = {
    "1,000 runs": {},
    "11 times": {"points": 11},
    "100,000 runs": {"runs": 100_000},
    "`rtol=0.01`": {"rtol": 0.01, "max_runs": 10**7},
}
_WORK, _FEWEST_SEEDS, _MOST_SEEDS = 3e9, 20, 200  # steps × variants for one cell


def _seeds(case, first, options):
    """As many as the work allows. The first two columns get the fewest in any case."""
    runs = options.get("runs", 1000)
    if "rtol" in options:
        runs *= max(1, np.max(1.96 * first["stderr"] / np.abs(case.exact()) / options["rtol"])) ** 2.5
    seeds = int(min(_MOST_SEEDS, _WORK / (runs * (first.attrs["steps"] + 200) * first.attrs["group_size"])))
    return max(seeds, _FEWEST_SEEDS) if runs == 1000 else seeds * (seeds >= _FEWEST_SEEDS)


def _best_by_hand(case, first):
    """The stderr at each parameter's step of least mean squared error, which takes the exact bias to find.

    It is NaN if the widest step has no bias and meets no limit, since then a wider one is always better.
    """
    values, best = np.array([case.model.parameters[name] for name in case.parameters.split()]), []
    kinds = dict(part.split("=") for part in first.attrs["difference"].split("; ") if "=" in part)
    for p, name in enumerate(case.parameters.split()):
        kind = kinds.get(name, "central") if kinds else first.attrs["difference"]
        found = [(np.inf, np.nan)]
        for size in first["step"][p] * 2.0 ** np.arange(-1, 3.6, 0.5):
            size = max(1, round(size)) if case.is_discrete else size
            stencil, move = DIFFERENCES[kind].first.items(), np.eye(len(values))[p] * size
            try:
                result = dataclasses.replace(case, parameters=name).ask(absolute_step=size, difference=kind, seed=1)
            except rfd.RfdError:  # the step is beyond a limit
                break
            stderr = result["stderr"].ravel()[0]
            exact = sum(w / size * np.ravel(case.mean(case.times(1), *values + k * move))[0] for k, w in stencil)
            found.append((np.hypot(exact - case.exact()[0, 0, p], stderr), stderr))
            if found[-1][0] > 2 * min(found)[0]:
                break
        else:
            found = found[:1] if np.isclose(*found[-1], rtol=1e-6) else found
        best.append(min(found)[1])
    return np.array(best)


def intervals():
    """Coverage of the exact derivative"""
    rows, pooled = [], {column: [] for column in _COLUMNS}
    for name, case in CASES.items():
        first, cells = case.ask(seed=0), []
        for column, options in _COLUMNS.items():
            if seeds := _seeds(case, first, options):
                z, stderr = scores(case, range(seeds), **options)
                pooled[column].append(coverage(z))
            cells.append(f"{coverage(z):.0%} ({seeds})" if seeds else "")
            if not options:
                median = np.median(stderr, axis=0)[: len(first["step"])]
        fixed = coverage(scores(case, range(5), step=0.05)[0]) if _has_fixed_step(case) else None
        shares = [f"{share:.2f}" if np.isfinite(share) else "no best" for share in median / _best_by_hand(case, first)]
        rows.append([name, *cells, ", ".join(shares), "no answer" if fixed is None else f"{fixed:.0%}"])
        print(rows[-1], file=sys.stderr)
    rows.append(["**All**", *(f"**{np.mean(shares):.1%}**" for shares in pooled.values()), "", ""])
    return table(["Case", *_COLUMNS, "`stderr` ÷ the best by hand", "At a step of 5%"], rows)


def _has_fixed_step(case):
    try:
        return not case.ask(step=0.05, seed=0)["unresolved"].all()
    except rfd.RfdError:
        return False


def errors():
    """The error against the runs"""
    case, runs = CASES["Temperature"], np.array([100, 316, 1000, 3162, 10_000, 31_623])
    drawing = Figure(figsize=(6, 3.6), layout="constrained")
    axes = drawing.subplots()
    for (label, step), colour in zip(
        {"step of 5%": 0.05, "automatic step": "auto"}.items(), PALETTE[1::-1], strict=True
    ):
        found = [scores(case, range(20), runs=int(n), step=step) for n in runs]
        error, stderr = (
            np.array([[np.sqrt(np.mean((z * e) ** 2)), np.median(e)] for z, e in found]).T / case.exact().item()
        )
        axes.loglog(runs, error, "o-", color=colour, label=f"{label}: true error")
        axes.loglog(runs, stderr, "--", color=colour, label=f"{label}: stderr")
    axes.set(xlabel="runs", ylabel="relative to the derivative")
    axes.legend(frameon=False, fontsize="small")
    return save_figure(drawing, "error-against-runs.png")


def cost():
    """The cost of a default call"""
    rows = []
    for workload in workloads.available(workloads.RHO, workloads.EGFR):
        ask = functools.partial(workload.sensitivity, parameters=None, difference=None, runs=320, threads=None)
        automatic, fixed = alternately(ask, functools.partial(ask, step=0.05), rounds=1)
        rows.append([workload.source, f"{automatic / fixed:.2f}"])
    return table(["Model", "Time ÷ that at a step of 5%"], rows)


if __name__ == "__main__":
    report([intervals, errors, cost], sys.argv[1:])
