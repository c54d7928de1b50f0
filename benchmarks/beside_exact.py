"""Whether a gradient from leaps is what the exact method gives with the same steps, as far as that is affordable."""

import numpy as np

import gpu_rfd as rfd
from benchmarks.ode_gradient import CLOSE, STDERRS

_PARAMETERS, _SECONDS = 3, 15
_FEWEST_RUNS, _MOST_RUNS = 50, 1000


def beside_the_exact_method(model, result):
    """Return an outcome and its details, for the means and for the parameters that move them most."""
    is_claimed = (result.stderr > 0) & ~(result.biased | result.unresolved)
    if not is_claimed.any():
        return "every derivative is flagged", ""
    effects = (abs(result.sensitivity * result.value) / abs(result.expectation).max("time")).where(is_claimed)
    chosen = np.argsort(-effects.sum(["time", "observable"]).values)[:_PARAMETERS]
    ours = result.isel(parameter=chosen)
    try:
        exact = _exactly(model, ours)
    except rfd.SimulationError:
        exact = None
    if exact is None or exact.runs < _FEWEST_RUNS:
        return "the exact method is too slow", ""

    one_molecule = 1 / min(ours.runs, exact.runs)  # in one run
    means = _errors(ours, exact, "expectation", "expectation_stderr", one_molecule).where(is_claimed.any("parameter"))
    derivatives = _errors(ours, exact, "sensitivity", "stderr", one_molecule / ours.step)
    derivatives = derivatives.where(is_claimed.isel(parameter=chosen) & ~exact.unresolved)
    off = sum((errors > STDERRS).sum().item() for errors in (means, derivatives))
    compared = means.count().item() + derivatives.count().item()
    detail = (
        f"{off} of {compared} entries are off in {exact.runs} exact runs; the worst mean by {means.max().item():.1f} "
        f"standard errors and the worst of {derivatives.count().item()} derivatives by {derivatives.max().item():.1f}"
    )
    return "differs from the exact method" if off else "agrees with the exact method", detail


def _exactly(model, ours):
    names = ours.parameter.values.tolist()
    return rfd.sensitivity(
        model,
        ours.time.values,
        names,
        observables=ours.observable.values.tolist(),
        absolute_step=dict(zip(names, ours.step.values.tolist(), strict=True)),
        difference={name: _difference_of(name, ours.difference) for name in names},
        runs=_MOST_RUNS,
        max_seconds=_SECONDS,
        variance_reduction=False,
        seed=2,
        threads=1,
    )


def _difference_of(name, text):
    """The text is one difference for all, or else lists those that are not central."""
    return dict(each.rsplit("=", 1) for each in text.split("; ")).get(name, "central") if "=" in text else text


def _errors(ours, exact, value, stderr, least_stderr):
    """Return by how many standard errors the two differ, beyond what counts as close."""
    gap = abs(ours[value] - exact[value]) - CLOSE * abs(exact[value]).max("time")
    return gap / np.maximum(np.hypot(ours[stderr], exact[stderr]), least_stderr)
