"""What sweeps and averages over time cost, beside the plain questions."""

import functools

import numpy as np

import gpu_rfd as rfd
from benchmarks.measuring import alternately, figure, table

_ONE_THREAD = {"backend": "cpu", "threads": 1, "seed": 1, "variance_reduction": False}


def sweeps():
    """A sweep of single runs"""
    model, size, times = rfd.load("birth-death"), 100_000, np.linspace(0, 10, 11)
    # Around the model's own values, so that both sides take as many steps.
    factors = np.random.default_rng(1).uniform(0.5, 1.5, (2, size))
    points = {"c1": 100 * factors[0], "c2": factors[1]}
    swept, plain = alternately(
        lambda: rfd.sweep(model, times, points, runs=1, **_ONE_THREAD),
        lambda: rfd.simulate(model, times, runs=size, **_ONE_THREAD),
    )
    return f"{size:,} points of one run each take {swept / plain:.2f} times as long as `simulate` with as many runs."


def steady_states():
    """A steady-state sensitivity"""
    ask = functools.partial(rfd.sensitivity, rfd.load("rho-gtpase"), [10], runs=512, step=0.05, **_ONE_THREAD)
    rows = []
    for parameter in ("c1", "c3"):
        requests = [functools.partial(ask, parameter, observables=[name]) for name in ("RD", "average(RD, 2)")]
        seconds, results = alternately(*requests, rounds=1), [request() for request in requests]
        work = [time * result.stderr.item() ** 2 for time, result in zip(seconds, results, strict=True)]
        cells = [f"{result.scaled.item():.5f} ± {result.scaled_stderr.item():.5f}" for result in results]
        rows.append([parameter, *cells, f"{seconds[1] / seconds[0]:.2f}", f"1/{figure(work[0] / work[1])}"])
    header = ["Rate", "Scaled, from `RD`", "From `average(RD, 2)`", "Time for a run", "Time to the same error"]
    return table(header, rows)
