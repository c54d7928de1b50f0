"""How well the default's error bars hold, as `docs/validation.md` shows it. Name sections to run only those.

`COVERAGE_SEED` draws other fresh cases. The rule was developed on those of seed 0, which therefore prove little.
"""

import functools
import itertools
import os
import sys
import warnings
from unittest import mock

import numpy as np
from matplotlib.figure import Figure

import gpu_rfd as rfd
from benchmarks import workloads
from benchmarks.delays import bursts_and_delays
from benchmarks.measuring import alternately, in_parallel, report, save_figure, table
from benchmarks.scoring import Scores, width_beside_best
from gpu_rfd.results.plots.drawing import PALETTE
from gpu_rfd.steps import pilot
from tests.abrupt_cases import ABRUPT_FAMILIES
from tests.exact_cases import CASES, scores
from tests.fresh_cases import FAMILIES, fresh_case
from tests.hard_cases import HARD, KINK, SELF_REPRESSING, TELEGRAPH, information

_SEED = int(os.environ.get("COVERAGE_SEED", "1"))
_FRESH_CASES, _CASES_FOR_WIDTHS, _ABRUPT_CASES = 200, 50, 60
_SETTINGS = {
    "100 runs": {"runs": 100},
    "1,000 runs": {"runs": 1000},
    "10,000 runs": {"runs": 10_000},
    "`rtol=0.03`": {"rtol": 0.03, "max_runs": 50_000},
}
_COLUMNS = ["Flagged", "Covers", "With the flagged", "Beyond 4 standard errors"]
_WORK = 6e8  # trials × variants for one cell of the table of simple cases


def _scores(case, seeds, options, points=1):
    return Scores.of(functools.partial(case.ask, points, threads=1, **options), case.exact(points), range(seeds))


def _fresh(index):
    family, case, points = fresh_case(_SEED, index)
    seeds = {"100 runs": 20, "1,000 runs": 20, "10,000 runs": 10, "`rtol=0.03`": 4}
    # Each case has seeds of its own, so that chance does not move all cases alike.
    found = {
        name: Scores.of(
            functools.partial(case.ask, points, threads=1, **options),
            case.exact(points),
            range(100 * index, 100 * index + seeds[name]),
        )
        for name, options in _SETTINGS.items()
    }
    with mock.patch.multiple(pilot, _DEAR_RUN=0, _MOST_FREE_RUNS=0):
        ask = functools.partial(case.ask, points, threads=1, runs=100)
        as_if_dear = Scores.of(ask, case.exact(points), range(100 * index, 100 * index + seeds["100 runs"]))
    return family, found, as_if_dear, width_beside_best(case, points, 10_000) if index < _CASES_FOR_WIDTHS else []


def fresh():
    """Fresh cases"""
    families, found, as_if_dear, widths = zip(*in_parallel(_fresh, range(_FRESH_CASES)), strict=True)
    rows = [[name, *Scores.pooled([each[name] for each in found]).cells()] for name in _SETTINGS]
    for family in FAMILIES:
        members = [each for each, its in zip(found, families, strict=True) if its == family]
        rows.append([f"{family}, all four", *Scores.pooled([s for each in members for s in each.values()]).cells()])
    rows.append(["100 runs, with the pilot of dear ones", *Scores.pooled(as_if_dear).cells()])
    by_case = np.array([Scores.pooled(each.values()).coverage for each in found])
    widths = np.concatenate(widths)
    widths = widths[np.isfinite(widths)]
    return (
        f"{table(['', *_COLUMNS], rows)}\n\n"
        f"Of the {_FRESH_CASES} cases, {(by_case < 0.88).sum()} cover under 88% over all four settings, and the least "
        f"covers {np.nanmin(by_case):.0%}. Among {len(widths)} parameters, `stderr` is {np.median(widths):.2f} times "
        f"that of the best step in the median, and over twice for {(widths > 2).sum()}."
    )


def _abrupt(index):
    family, case, points = fresh_case(_SEED, index, ABRUPT_FAMILIES)
    ask, exact = functools.partial(case.ask, points, threads=1), case.exact(points)
    seeds = {100: range(100 * index, 100 * index + 10), 1000: range(100 * index + 10, 100 * index + 20)}
    return family, [Scores.of(functools.partial(ask, runs=runs), exact, its) for runs, its in seeds.items()]


def abrupt():
    """Fresh cases with something abrupt"""
    found, rows = in_parallel(_abrupt, range(_ABRUPT_CASES)), []
    for family, (k, runs) in itertools.product(ABRUPT_FAMILIES, enumerate(("100", "1,000"))):
        rows.append([family, runs, *Scores.pooled([each[k] for its, each in found if its == family]).cells()])
    return table(["", "Runs", *_COLUMNS], rows)


def _second_derivative(seeds, options):
    means = [SELF_REPRESSING.means([4], ["X"], {"g": 1 + k * 1e-3}).item() for k in (-1, 0, 1)]
    ask = functools.partial(rfd.hessian, rfd.from_antimony(SELF_REPRESSING.text), [4], "g", threads=1, **options)
    return Scores.of(ask, np.diff(means, 2) / 1e-6, range(seeds), "hessian")


def _fisher_information(seeds, options):
    ask = functools.partial(rfd.distribution, rfd.from_antimony(TELEGRAPH.text), [8], "M", "k", threads=1, **options)
    return Scores.of(ask, information(TELEGRAPH, "M", 8, "k"), range(seeds), "fisher", "fisher_stderr")


_WITHOUT_RTOL = {"Second derivative": _second_derivative, "Fisher information": _fisher_information}


def _hard(name):
    score = _WITHOUT_RTOL.get(name) or functools.partial(_scores, HARD.get(name, KINK))
    found = {
        setting: score(200 if options.get("runs", 10**4) <= 1000 else 100, options)
        for setting, options in _SETTINGS.items()
        if "rtol" not in options or name not in _WITHOUT_RTOL
    }
    return found, width_beside_best(HARD[name], 1, 10_000) if name in HARD else []


def _cell(found):
    flagged = found.flagged.mean()
    covers = f"{found.coverage:.0%}" if flagged < 1 else ""
    return covers + (f" ({flagged:.0%} flagged)" if flagged >= 0.005 else "")


def hard():
    """Hard cases"""
    names = [*HARD, *_WITHOUT_RTOL, "Kink"]
    found, widths = zip(*in_parallel(_hard, names), strict=True)
    rows = [
        [name, *(_cell(each[s]) if s in each else "" for s in _SETTINGS), ", ".join(f"{w:.1f}" for w in width)]
        for name, each, width in zip(names, found, widths, strict=True)
    ]
    pooled = [Scores.pooled([each[setting] for each in found if setting in each]) for setting in _SETTINGS]
    rows.append(["**All**", *(f"**{each.coverage:.1%}**" for each in pooled), ""])
    rows.append(["Beyond 4 standard errors", *(f"{each.far_off:.2%}" for each in pooled), ""])
    return table(["Case", *_SETTINGS, "`stderr` ÷ the best"], rows)


_SIMPLE = {
    "1,000 runs": (1, {}),
    "11 times": (11, {}),
    "100,000 runs": (1, {"runs": 100_000}),
    "`rtol=0.01`": (1, {"rtol": 0.01, "max_runs": 10**6}),
}


def _simple(name):
    """Each setting gets as many seeds as the work allows, up to 40. The first two get 10 in any case."""
    case, found = CASES[name], {}
    with warnings.catch_warnings(action="ignore", category=rfd.RfdWarning):
        first = case.ask(seed=0)
    work = (first.attrs["steps"] + 200) * first.attrs["group_size"]
    for setting, (points, options) in _SIMPLE.items():
        runs = options.get("runs", 1000)
        if "rtol" in options:
            runs *= max(1, np.max(1.96 * first["stderr"] / np.abs(case.exact()) / options["rtol"])) ** 2.5
        seeds = int(min(40, _WORK / (runs * work)))
        if seeds >= 4 or not options:
            found[setting] = _scores(case, max(seeds, 0 if options else 10), options, points)
    return found


def simple():
    """Cases that a fixed step gets wrong"""
    found, rows = in_parallel(_simple, list(CASES)), []
    for setting in _SIMPLE:
        of_cases = [each[setting] for each in found if setting in each]
        rows.append([setting, len(of_cases), *Scores.pooled(of_cases).cells()])
    by_case = {name: Scores.pooled(each.values()).coverage for name, each in zip(CASES, found, strict=True)}
    worst = min(by_case, key=by_case.get)
    return f"{table(['', 'Cases', *_COLUMNS], rows)}\n\nThe least of any case is {by_case[worst]:.0%} ({worst})."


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
    warnings.simplefilter("ignore", rfd.RfdWarning)
    rows = []
    for workload in workloads.available(workloads.BIRTH_DEATH, workloads.RHO, workloads.EGFR):
        cells = []
        for runs in (100, 1000):
            defaults = {"parameters": None, "difference": None, "threads": None, "variance_reduction": "auto"}
            ask = functools.partial(workload.sensitivity, runs=runs, **defaults)
            automatic, fixed = alternately(ask, functools.partial(ask, step=0.05), rounds=1)
            cells.append(f"{automatic / fixed:.1f}")
        rows.append([workload.source, *cells])
    return table(["Time ÷ that at a step of 5%", "100 runs", "1,000 runs"], rows)


if __name__ == "__main__":
    report([fresh, abrupt, hard, simple, bursts_and_delays, errors, cost], sys.argv[1:])
