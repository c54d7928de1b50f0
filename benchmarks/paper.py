"""Remakes the experiments of the paper's section 4, as `docs/validation.md` shows them."""

import functools
import sys

import numpy as np
from matplotlib.figure import Figure

import cpu_reference
import gpu_rfd as rfd
from benchmarks import workloads
from benchmarks.measuring import alternately, figure, peers, report, save_figure, table
from gpu_rfd.results.plots.drawing import PALETTE

BIRTH_DEATH, RHO = rfd.load("birth-death"), rfd.load("rho-gtpase")
METHODS = {
    "CRN": {"method": "crn"},
    "CFD": {"method": "cfd"},
    "RFD, δ = 10%": {"fluctuation": 0.1},
}
TIMED = METHODS | {"RFD, automatic": {}}
COLOURS = dict(zip(METHODS, PALETTE[2::-1], strict=True)) | {"independent": "grey"}
COMMON = {"runs": 1000, "seed": 1, "backend": "cpu", "variance_reduction": False}

birth_death = functools.partial(rfd.sensitivity, BIRTH_DEATH, parameters="c2", difference="forward", step=0.1, **COMMON)
rho = functools.partial(rfd.sensitivity, RHO, parameters="c1", difference="forward", step=0.2, **COMMON)


def _curves(axes, results, observable):
    for name, result in results.items():
        colour, entry = COLOURS[name], result.sel(observable=observable).squeeze()
        axes.fill_between(
            entry.time,
            *(entry.sensitivity + sign * 1.96 * entry.stderr for sign in (-1, 1)),
            color=colour,
            alpha=0.2,
            lw=0,
        )
        axes.plot(entry.time, entry.sensitivity, color=colour, label=name, lw=1)
    axes.set_xlabel("time")


def sensitivity_over_time():
    """Birth–death: the sensitivity over time"""
    times, drawing = np.linspace(0, 100, 201), Figure(figsize=(10, 3.6), layout="constrained")
    results = {name: birth_death(times, **options) for name, options in METHODS.items()}
    for axes, limits in zip(
        drawing.subplots(1, 2), [{"xlim": (0, 10)}, {"xlim": (0, 100), "ylim": (-104, -80)}], strict=True
    ):
        _curves(axes, results, "S")
        axes.plot(
            times, (100 - 100 / 1.1) * (np.exp(-1.1 * times) - 1) / 0.1, "k--", lw=1, label="exact forward difference"
        )
        axes.plot(times, 100 * (np.exp(-times) - 1), "k:", lw=1, label="exact derivative")
        axes.set(ylabel="∂E[S] / ∂c2", **limits)
    drawing.axes[0].legend(frameon=False)
    return save_figure(drawing, "birth-death.png")


def spread_against_runs():
    """Birth–death: the estimators' standard deviation against the number of runs"""
    drawing, sizes, rows = Figure(figsize=(6, 3.8), layout="constrained"), [10, 30, 100, 300, 1000], []
    axes = drawing.subplots()
    methods = METHODS | {"independent": {"method": "independent"}}
    for (name, options), marker in zip(methods.items(), "s^ov", strict=True):
        paths = birth_death([100], **options | {"runs": 30_000, "paths": True}).paths.values[:, :, 0, 0]
        estimates = np.diff(paths).ravel() / 0.1
        spread = [estimates.reshape(-1, size).mean(axis=1).std(ddof=1) for size in sizes]
        axes.loglog(sizes, spread, marker + "-", color=COLOURS[name], label=name, mfc="none")
        rows.append([name, f"{estimates.mean():.2f}", f"{estimates.std():.2f}"])
    axes.set(xlabel="runs", ylabel="sd of the estimate at t = 100")
    axes.legend(frameon=False)
    return f"{table(['Method', 'Mean of 30,000 runs', 'sd of one run'], rows)}\n\n{save_figure(drawing, 'spread.png')}"


def _costs(ask, runs, paper):
    requests = [functools.partial(ask, **options, runs=runs, threads=1) for options in TIMED.values()]
    times = alternately(*requests, rounds=3)
    rows = [
        [
            name,
            f"{result.steps:,.0f}",
            steps,
            f"{result.bound_updates:,.0f}",
            updates,
            figure(1e3 * time / runs),
            f"{times[0] / time:.2f}×",
            gain,
        ]
        for name, result, time, (steps, updates, gain) in zip(
            TIMED, (r() for r in requests), times, [*paper, ("", "", "")], strict=True
        )
    ]
    return table(["Method", "Steps", "Paper", "Bound updates", "Paper", "ms a run", "Against CRN", "Paper"], rows)


def one_rate():
    """Birth–death: the cost with c2 perturbed"""
    paper = [("40,000", "40,000", "1×"), ("20,600", "20,600", "2×"), ("22,100", "160", "2×")]
    return _costs(functools.partial(birth_death, [100]), 1024, paper)


def both_rates():
    """Birth–death: the cost with both rates perturbed"""
    scenarios = {"c1": {"c1": 101}, "c2": {"c2": 1.1}, "both": {"c1": 101, "c2": 1.1}}
    paper = [("", "", "1×"), ("", "", "1.9×"), ("22,500", "", "3.89×")]
    return _costs(functools.partial(rfd.compare, BIRTH_DEATH, [100], scenarios, **COMMON), 1024, paper)


def fluctuation_rates():
    """Birth–death: Table 1, over the fluctuation rate"""
    paper = {0.01: "−90.18 ± 8.242, 48.4", 0.1: "−90.05 ± 8.345, 34.7", 0.2: "−90.06 ± 8.021, 37.8"}
    paper |= {0.3: "−90.14 ± 8.180, 38.0", 0.9: "−90.03 ± 8.438, 42.1"}
    times = alternately(
        *(functools.partial(birth_death, [100], fluctuation=f, runs=256, threads=1) for f in paper), rounds=3
    )

    def cells(paths):
        estimates = np.diff(paths).ravel() / 0.1
        mean_error, sd = estimates.std() / np.sqrt(len(estimates)), estimates.std(ddof=1)
        sd_error = ((estimates - estimates.mean()) ** 2).std() / np.sqrt(len(estimates)) / (2 * sd)
        if abs(sd - 8.8273) > 4 * sd_error or abs(estimates.mean() + 90.9091) > 4 * mean_error:
            raise SystemExit(f"The pair has mean {estimates.mean()} and sd {sd}, which is off the exact values.")
        return [f"{estimates.mean():.2f} ± {mean_error:.2f}", f"{sd:.2f} ± {sd_error:.2f}"]

    rows = []
    for index, (fluctuation, time) in enumerate(zip(paper, times, strict=True)):
        result = birth_death([100], fluctuation=fluctuation, runs=5000, paths=True, seed=index)
        counts = (f"{count:,.0f}" for count in (result.steps, result.bound_updates))
        rows.append(
            [
                f"{fluctuation:.0%}",
                *cells(result.paths.values[:, :, 0, 0]),
                *counts,
                figure(1e3 * time / 256),
                paper[fluctuation],
            ]
        )
    pair = cpu_reference.mass_action([[0], [1]], [[1], [0]], [[100, 1], [100, 1.1]], [100])
    outcome = cpu_reference.cfd(pair, [100], cpu_reference.Streams(1, range(2000)))
    rows.append(["reference CFD", *cells(outcome.paths[:, 0, 0]), f"{outcome.steps.mean():,.0f}", "", "", ""])
    rows.append(["exact", "-90.91", "8.83", "", "", "", ""])
    return table(
        ["δ", "Sensitivity", "sd of one pair", "Steps", "Bound updates", "ms a run", "Paper: mean ± sd, ms"], rows
    )


def rho_sensitivities():
    """Rho: the sensitivity of RA, RE and RD to c1"""
    results = {name: rho(np.linspace(0, 10, 51), **options) for name, options in METHODS.items()}
    drawing = Figure(figsize=(11, 5.6), layout="constrained")
    for column, species in zip(drawing.subplots(2, 3, sharex=True).T, ("RA", "RE", "RD"), strict=True):
        _curves(column[0], results, species)
        _curves(column[1], {name: result for name, result in results.items() if name != "CRN"}, species)
        column[0].set(title=f"∂E[{species}] / ∂c1", xlabel="")
        column[1].set_title("without CRN")
    drawing.axes[0].legend(frameon=False)
    return save_figure(drawing, "rho.png")


def rho_cost():
    """Rho: the cost"""
    paper = [("288,000", "288,000", "1×"), ("145,000", "145,000", "0.8×"), ("253,000", "21,300", "2.2×")]
    return _costs(functools.partial(rho, [10]), 64, paper)


def time_to_precision():
    """The time to reach a standard error"""
    methods = {"RFD": "rfd", "CFD": "cfd", "CRN": "crn", "independent": "independent"}
    cases = [(workloads.BIRTH_DEATH, "S", 4096), (workloads.RHO_PAIR, "RD", 256), (workloads.RHO, "RD", 64)]
    rows = []
    for workload, observable, runs in cases + [(w, "Rfree", 32) for w in workloads.available(workloads.MULTISITE)]:
        requests = [
            functools.partial(workload.sensitivity, method=m, runs=runs, observables=observable)
            for m in methods.values()
        ]
        bngsim, rebop = peers(workload)
        *times, bngsim_time, rebop_time = alternately(*requests, bngsim, rebop, rounds=1)
        # Runs until the noisiest parameter's scaled sensitivity has a standard error of 0.001.
        errors = [ask(threads=None, runs=4 * runs).scaled_stderr[-1].max().item() for ask in requests]
        needed = [4 * runs * (error / 0.001) ** 2 for error in errors]
        peer = (len(workload.parameters) + 1) * min(bngsim_time / bngsim.count, rebop_time / rebop.count)
        totals = [n * time / runs for n, time in zip(needed, times, strict=True)] + [needed[-1] * peer]
        rows.append([f"{workload.title}: {observable}", *map(figure, totals)])
    return table(["Seconds on one thread", *methods, "independent, on the fastest peer"], rows)


if __name__ == "__main__":
    report(
        [
            *(sensitivity_over_time, spread_against_runs, one_rate, both_rates, fluctuation_rates),
            *(rho_sensitivities, rho_cost, time_to_precision),
        ],
        sys.argv[1:],
    )
