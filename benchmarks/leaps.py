"""How fast `method="leap"` is, and how well its error bars hold. Name sections to run only those.

`COVERAGE_SEED` draws other cases. The method was developed on those of seeds 0 and 1, which therefore prove little.
"""

import functools
import os
import sys
import warnings

import numpy as np
import scipy.integrate

import gpu_rfd as rfd
from benchmarks.measuring import alternately, figure, in_parallel, report, seconds, table
from benchmarks.scoring import Scores
from tests import leap_cases
from tests.fresh_cases import fresh_case
from tests.stiff_cases import STIFF

_SEED = int(os.environ.get("COVERAGE_SEED", "2"))
_TIMES = np.linspace(0, 100, 11)
_POPULATION, _CASES = 5e6, 1e4  # so many that the rate equations give the mean, against which a bias shows
_COLUMNS = ["Flagged", "Covers", "With the flagged", "Beyond 4 standard errors"]


def epidemic():
    """An epidemic among five million"""
    model = rfd.from_antimony(leap_cases.seir(5_000_000))
    ask = functools.partial(rfd.sensitivity, model, _TIMES, seed=1)
    rfd.sensitivity(model, _TIMES / 10, seed=1)  # which compiles the exact method's kernels
    [before], found = alternately(lambda: ask(method="leap")), []
    exact_seconds = seconds(lambda: found.append(ask()))
    [after], [exact], leaping = alternately(lambda: ask(method="leap")), found, ask(method="leap")
    gaps = abs(exact.sensitivity - leaping.sensitivity) / np.hypot(exact.stderr, leaping.stderr)
    at = {"time": 100, "observable": "R", "parameter": "beta"}
    rows = [
        [
            name,
            figure(time),
            f"{result.steps:,.0f}",
            f"{result.sensitivity.sel(at):,.0f} ± {result.stderr.sel(at):,.0f}",
        ]
        for name, time, result in [("Exact", exact_seconds, exact), ("Leaps", (before + after) / 2, leaping)]
    ]
    return (
        f"{table(['Default gradient', 'Seconds', 'Steps of a run', '∂E[R(100)]/∂β'], rows)}\n\n"
        f"Leaps are {2 * exact_seconds / (before + after):,.0f} times as fast. Among {int(gaps.count())} entries, the "
        f"largest gap is {float(gaps.max()):.1f} standard errors."
    )


def populations():
    """The cost against the population"""
    sizes, options = [50_000, 5_000_000, 500_000_000], {"method": "leap", "step": 0.01, "seed": 1, "threads": 1}
    asks = [functools.partial(rfd.sensitivity, rfd.from_antimony(leap_cases.seir(n)), _TIMES, **options) for n in sizes]
    times = alternately(*(functools.partial(ask, variance_reduction=False) for ask in asks))
    return table(["Population", *(f"{n:,}" for n in sizes)], [["ms a run", *map(figure, times)]])


def _gillespy2(tolerance):
    import gillespy2

    model = gillespy2.Model()
    starts = {"S": _POPULATION - _CASES, "E": 0, "I": _CASES, "R": 0}
    model.add_species([gillespy2.Species(name, int(count), mode="discrete") for name, count in starts.items()])
    steps = [
        ({"S": 1, "I": 1}, {"E": 1, "I": 1}, 0.5 / _POPULATION),
        ({"E": 1}, {"I": 1}, 0.25),
        ({"I": 1}, {"R": 1}, 0.2),
    ]
    for index, (reactants, products, rate) in enumerate(steps):
        model.add_parameter(gillespy2.Parameter(f"c{index}", rate))
        model.add_reaction(gillespy2.Reaction(f"r{index}", reactants, products, rate=f"c{index}"))
    model.timespan(_TIMES / 2)
    os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)  # noqa: PTH120 (where it looks for SCons)
    solver = gillespy2.TauLeapingCSolver(model=model)
    return lambda runs: np.array(
        [r["R"][-1] for r in solver.run(number_of_trajectories=runs, tau_tol=tolerance, seed=1)]
    )


def _copasi(tolerance):
    import basico

    model = basico.new_model(name="seir", quantity_unit="#")
    for name, count in {"S": _POPULATION - _CASES, "E": 0, "I": _CASES, "R": 0}.items():
        basico.add_species(name, initial_concentration=count)
    for scheme, rate in {"S + I -> E + I": 0.5 / _POPULATION, "E -> I": 0.25, "I -> R": 0.2}.items():
        basico.add_reaction(scheme, scheme)
        basico.set_reaction_parameters(f"({scheme}).k1", value=rate)
    method = {"name": "Stochastic (τ-Leap)", "Epsilon": tolerance, "Max Internal Steps": 10**8}
    basico.set_task_settings("Time-Course", {"method": method, "problem": {"Duration": 50, "StepNumber": 10}})
    task = model.getTask("Time-Course")
    assert task.getMethod().getObjectName() == method["name"] and task.initialize(task.OUTPUT_SE)
    recovered = model.getModel().getMetabolite("R")

    def run():
        assert task.processRaw(True)
        task.restore()
        return recovered.getValue()

    return lambda runs: np.array([run() for _ in range(runs)])


def _recovered():
    def slope(time, counts):
        s, e, i, _ = counts
        return [-0.5 * s * i / _POPULATION, 0.5 * s * i / _POPULATION - 0.25 * e, 0.25 * e - 0.2 * i, 0.2 * i]

    return scipy.integrate.solve_ivp(slope, (0, 50), [_POPULATION - _CASES, 0, _CASES, 0], rtol=1e-10).y[3, -1]


def peers():
    """Beside other programs' leaps, at no more bias"""
    warnings.simplefilter("ignore", rfd.RfdWarning)
    model = rfd.from_antimony(leap_cases.seir(int(_POPULATION))).replace(
        species={"S": _POPULATION - _CASES, "I": _CASES}
    )
    options, exact, rows = {"method": "leap", "seed": 1, "threads": 1, "runs": 4000}, _recovered(), []
    taus = 5 / np.array([1, 2, 3, 4, 5, 7, 10, 14, 20, 40])
    biases = [rfd.simulate(model, _TIMES / 2, tau=tau, **options).expectation.sel(observable="R")[-1] for tau in taus]
    biases = np.array(biases) / exact - 1
    for name, build, tolerances in [("GillesPy2", _gillespy2, (0.03, 0.005)), ("COPASI", _copasi, (0.03, 0.005))]:
        for tolerance in tolerances:
            peer = build(tolerance)
            theirs = peer(1000).mean() / exact - 1
            chosen = np.argmax(np.abs(biases) <= abs(theirs))
            gradient = {"step": 0.01, "difference": "forward", "variance_reduction": False, "tau": taus[chosen]}
            ask = functools.partial(rfd.sensitivity, model, _TIMES / 2, **gradient, **options)
            our_time, their_time = (
                np.array(alternately(ask, functools.partial(peer, 300))) * 1e3 / [options["runs"], 300]
            )
            ratio = (1 + len(model.parameters)) * their_time / our_time
            cells = [
                f"{theirs:.2%}",
                figure(their_time),
                f"{taus[chosen]:.2g}",
                f"{biases[chosen]:.2%}",
                figure(our_time),
            ]
            rows.append([f"{name}, tolerance {tolerance}", *cells, f"{ratio:.0f}×"])
    return table(["Peer", "Its bias", "ms a trajectory", "Our `tau`", "Our bias", "ms a run", "Ratio"], rows)


def _scores(case, seeds, points=1, **options):
    return Scores.of(
        functools.partial(case.ask, points, method="leap", threads=1, **options), case.exact(points), seeds
    )


def _large(index):
    family, case = leap_cases.large_case(_SEED, index)
    return family, _scores(case, range(100 * index, 100 * index + 10))


def _small(index):
    _, case, points = fresh_case(_SEED, index)
    return "The small models of the exact method", _scores(case, range(100 * index, 100 * index + 5), points)


def _named(name):
    case = {"A continuous variable at a few molecules": leap_cases.driven()}.get(name) or leap_cases.outbreak(10**6, 2)
    return name, _scores(case, range(1000, 1100))


def stiff():
    """Stiff models"""
    warnings.simplefilter("ignore", rfd.RfdWarning)
    rows = []
    for name, case in STIFF.items():
        ask = functools.partial(case.ask, seed=1, threads=1)
        result, (means, sds) = ask(runs=1_000_000), np.transpose(list(case.moments.values()))
        responses = (result.sensitivity * result.value).values[0] / list(case.responses.values())
        errors = [result.expectation.values / means - 1, result.sd.values / sds - 1, responses - 1]
        rfd.sensitivity(case.model, [case.t_end / 1e4], list(case.responses), observables=list(case.moments), seed=1)
        leaping, exact = alternately(ask, functools.partial(ask, method="rfd"), rounds=1)
        cells = [f"{np.abs(each).max():.2%}" for each in errors]
        rows.append([name, *cells, figure(leaping), figure(exact), f"{exact / leaping:,.0f}×"])
    return table(["", "Means", "sds", "Derivatives", "Seconds", "Exact", "Ratio"], rows)


def coverage():
    """Coverage"""
    found = in_parallel(_large, range(10 * len(leap_cases.FAMILIES))) + in_parallel(_small, range(60))
    found += in_parallel(_named, ["A continuous variable at a few molecules", "Two cases among a million"])
    names = dict.fromkeys(name for name, _ in found)
    rows = [[name, *Scores.pooled([scores for its, scores in found if its == name]).cells()] for name in names]
    return table(["", *_COLUMNS], [*rows, ["**All**", *Scores.pooled([scores for _, scores in found]).cells()]])


if __name__ == "__main__":
    report([epidemic, populations, peers, stiff, coverage], sys.argv[1:])
