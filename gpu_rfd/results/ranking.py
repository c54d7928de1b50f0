"""Which entries of a result matter most, and which are not to be trusted."""

import json

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.results.result import Z_95, Result

_ROUNDING = 1e-12


def parameter_scales(result: Result) -> NDArray[np.float64]:
    """Return each parameter's value, or its step where that is larger, as it is for one near 0."""
    return np.where(result["step"] > np.abs(result["value"]), result["step"], result["value"])


def effect_sizes(result: Result) -> NDArray[np.float64]:
    """Return what entries are ranked by: for a sensitivity, the change for a relative change in the parameter.

    Those that are not told apart from 0 get negative sizes, in the same order, and so come last.
    """
    estimate = result[result.main]
    is_noise = result["unresolved"] | ~(np.abs(estimate) > Z_95 * result["stderr"])
    if result.main in ("sensitivity", "hessian"):
        scale = parameter_scales(result)
        estimate = estimate * (scale if result.main == "sensitivity" else np.outer(scale, scale))
    size = np.nan_to_num(np.abs(estimate))
    return np.asarray(np.where(is_noise, size / (size.max(initial=0) or 1) - 2 - 2 * result["unresolved"], size))


def leading_observables(result: Result) -> list[int]:
    """Return the positions of those worth showing, most telling first.

    Any that the user named all stay, in their order.

    Otherwise the species come first, by how far they move. What never changes is left out, unless a scenario moves it
    or it is a species that a parameter would set going, as a first case does with an epidemic.
    """
    labels = list(result.coords["observable"])
    if "species" not in result.attrs:
        return list(range(len(labels)))
    mean, sd = (np.nan_to_num(result[name]).reshape(-1, len(labels)) for name in ("expectation", "sd"))
    is_species = np.isin(labels, json.loads(result.attrs["species"]))
    reach, effect = np.ptp(mean, axis=0) + sd.max(axis=0), _largest_effects(result)
    if result.main == "difference":
        reach = reach + effect
    is_shown = (reach > _ROUNDING * np.abs(mean).max(axis=0)) | (is_species & (effect > 0))
    shown = np.flatnonzero(is_shown).tolist()
    return sorted(shown, key=lambda o: (not is_species[o], -reach[o])) or list(range(len(labels)))


def _largest_effects(result: Result) -> NDArray[np.float64]:
    """Return the largest derivative or difference of each observable, or 0 if the result has none."""
    dims, estimate = result.variables[result.main]
    other_axes = tuple(axis for axis, dim in enumerate(dims) if dim != "observable")
    return np.asarray(np.nan_to_num(np.abs(estimate)).max(axis=other_axes) * (result.main != "expectation"))


def caveats(result: Result) -> NDArray[np.str_]:
    """Return for each entry the worst that there is to say of it, or nothing."""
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
