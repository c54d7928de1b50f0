"""Which entries of a result matter most, and which are not to be trusted."""

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.results.result import Z_95, Result


def parameter_scales(result: Result) -> NDArray[np.float64]:
    """Each parameter's value, or its step where that is larger, as it is for one near 0."""
    return np.where(result["step"] > np.abs(result["value"]), result["step"], result["value"])


def effect_sizes(result: Result) -> NDArray[np.float64]:
    """What entries are ranked by: for a sensitivity, the change for a relative change in the parameter.

    Those that are not told apart from 0 get negative sizes, in the same order, and so come last.
    """
    estimate = result[result.main]
    is_noise = result["unresolved"] | ~(np.abs(estimate) > Z_95 * result["stderr"])
    if result.main in ("sensitivity", "hessian"):
        scale = parameter_scales(result)
        estimate = estimate * (scale if result.main == "sensitivity" else np.outer(scale, scale))
    size = np.nan_to_num(np.abs(estimate))
    return np.asarray(np.where(is_noise, size / (size.max(initial=0) or 1) - 2 - 2 * result["unresolved"], size))


def caveats(result: Result) -> NDArray[np.str_]:
    """For each entry, the worst that there is to say of it, or nothing."""
    shape, flags = result[result.main].shape, result.variables
    stuck = np.isnan(result["step"]) if "step" in flags else False
    stuck = np.expand_dims(stuck, (1, 2)) if result.swept and "step" in flags else stuck
    found = {
        "cannot be moved": np.logical_or.outer(stuck, stuck) if result.main == "hessian" else stuck,
        "biased": result["biased"] if "biased" in flags else False,
        "unresolved": result["unresolved"] if "unresolved" in flags else False,
        "not converged": ~result["converged"] if "converged" in flags else False,
    }
    return np.select([np.broadcast_to(where, shape).astype(bool) for where in found.values()], list(found), "")
