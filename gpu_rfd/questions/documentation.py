"""What the docstrings of the questions have in common. Each has placeholders, so that `help()` shows it whole."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_SHARED = {
    "model_and_times": """
        model: From `load`, `from_antimony` or `Model`.
        times: When to observe, in rising order. Every run starts at time 0, whatever the first of these is.
    """,
    "steps": """
        difference: The finite difference, for all parameters or as a mapping by name. It is "central" by default, or
            "forward", "backward", their second-order forms "forward2" and "backward2", or "richardson".
        step: How far each parameter is moved, as a share of its value: a number, or a mapping by name. With "auto",
            the default, a short trial chooses steps whose bias is small beside the error bar. The default is 0.05
            instead if `absolute_step`, `difference` or `paths=True` is given.
        absolute_step: The same in each parameter's own units. It goes before `step`.
    """,
    "tolerance": """
        rtol: Add runs until the half-width of each 95% interval is at most this share of its estimate. The result
            then has `converged`, which says where that was reached, and for derivatives `negligible`, which says
            where the estimate was too small to wait for. Without `runs`, it starts from fewer where runs are dear.
        atol: Or until it is at most this, in the estimate's own units.
        max_runs: The most runs for `rtol` and `atol`. It is a million by default.
    """,
    "observing": """
        observables: What to observe, as names or formulas, such as "P" or "M > 10". By default, all species and all
            of the model's named observables.
        runs: How many runs to average, 1,000 by default. With `rtol` or `atol`, the fewest.
        paths: Whether to keep every trajectory, in the variable `paths`.
        burn_in: "steady" starts each run from the steady state. A number runs the model for that long before time 0.
        before: Values of parameters and species for the burn-in, such as {"dose": 0}. At time 0 each gets its own
            value, and only that is varied.
    """,
    "data": """
        data: A DataFrame, or the path of a CSV file or an .xlsx workbook, with a column `time`. It may be wide or long.
            With a row for each cell, the likelihood of the counts is maximised. With a row for each time, the means are
            fitted, weighted by any columns `X_SEM`, or `X_SD` and `X_N`. `X_SD` alone is the error of the mean itself.
    """,
    "meaning": """
        observables: A mapping from columns to formulas, which may be random, as in {"spots": "binomial(M, p)"}. By
            default, the columns that name a species or an observable.
        kind: Whether the rows are "cells", "means", or single "series" such as one outbreak. By default, several rows
            for each time are cells, and one is a mean.
        series: A column whose labels tell independent series apart. They share the parameters.
        conditions: The columns that set a parameter or an initial count, as a list, or as a mapping to what each sets.
            No other column then does. Or PEtab's table of conditions, as a path or a DataFrame. By default, every
            column that names a parameter.
        units: Whether amounts are "counts" of molecules, as by default, or in the units of the "model" file.
    """,
    "options": """
        seed: A whole number from 0 to 2**64 - 1, which repeats a result. By default one is drawn, and recorded.
        method: "rfd", the default, is exact. "leap" is approximate, and far faster for large counts and stiff
            models. "master" solves the master equation of a small model without any noise, for `simulate`,
            `sensitivity`, `distribution` and `fit`. "auto" takes whichever of those three needs the least work.
            "cfd", "crn" and "independent" are older exact methods.
        tau: With `method="leap"`, the length of a leap. By default it follows the model.
        variance_reduction: Whether to subtract the noise that can be predicted (control variates): True, False, or
            "auto", the default, for wherever that saves time.
        max_seconds: Stop after this long, and answer from the runs that are finished.
        checkpoint: A file in which to save progress. The same call then goes on from there.
        progress: True shows a bar on a terminal or in a notebook, and elsewhere a line now and then. A function is
            called with the runs done and the runs planned. Trial runs together count as less than one.
        backend: Where to simulate: "cpu", "cupy" (an NVIDIA GPU), "jax", "reference", or "auto", the default.
        threads: How many the "cpu" back end uses. By default, all cores.
        devices: The number of a GPU, or a list of them. It implies "cupy".
        client: A `dask.distributed.Client`, to spread the runs over a cluster.
        precision: "double", the default, or "single", which is faster on consumer GPUs.
        batch_size: How many runs are held in memory at a time. By default, as many as suit the back end.
        fluctuation: How far counts may move before the bounds on the rates are renewed, from 0 to 1, or "auto". It
            changes only the speed.
        group_size: The most parameter sets that are simulated together in a run. It changes only the speed.
    """,
    "means": """
        The mean of each observable is in `expectation`, with its standard error `expectation_stderr`, and the standard
        deviation between runs in `sd`. They are over (time, observable).
    """,
    "errors": """
        `stderr` is the standard error. `differed` counts the runs in which the change made any difference, and
        `unresolved` marks the estimates that rest on too few. `variance_ratio` says how many times smaller control
        variates made the variance.
    """,
    "bias": """
        With automatic steps or leaps, `bias` and `bias_stderr` estimate the systematic error, and `biased` marks where
        it exceeds the noise or the derivative does not exist. `leap_bias` is the part that leaps cause.
    """,
    "of_steps": """
        Over the parameter, `value` is its value and `step` the step taken. `discrete` marks those that were moved by
        whole molecules. One that cannot be moved has NaN for its derivatives, and its `reason` says why.
    """,
}


def documented(question: F) -> F:
    """Replace each line of the docstring that holds only a placeholder, such as {options}."""
    lines = []
    for line in inspect.cleandoc(question.__doc__ or "").splitlines():
        if (name := line.strip().strip("{}")) in _SHARED and line.strip() == f"{{{name}}}":
            line = textwrap.indent(textwrap.dedent(_SHARED[name]).strip(), line.removesuffix(line.strip()))
        lines.append(line)
    question.__doc__ = "\n".join(lines)
    return question
