"""The points of a sweep, from a grid."""

import math
from collections.abc import Sequence

import numpy as np

from gpu_rfd.arguments import whole_number
from gpu_rfd.arrays import Floats
from gpu_rfd.cli import values
from gpu_rfd.ensemble.memory import require_memory
from gpu_rfd.errors import RequestError

_FORMS = "NAME=1,2,5 or NAME=FIRST:LAST:COUNT, with :log after that for equal ratios"


def _axis(text: str) -> Floats:
    parts = text.split(":")
    if len(parts) == 1:
        return np.array([values.number(entry, "--grid") for entry in text.split(",")])
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise RequestError(f"--grid needs {_FORMS}, but got {text!r}.")
    first, last, count = (values.number(part, "--grid") for part in parts[:3])
    require_memory(8 * whole_number(count, "The count of --grid"), "The grid", "Take fewer points.")
    if not (math.isfinite(last - first) and (not parts[3:] or first * last > 0)):
        raise RequestError(f"The ends of --grid must be finite, and for :log of one sign, but got {text!r}.")
    axis = (np.geomspace if parts[3:] else np.linspace)(first, last, int(count))
    return np.array([float(f"{value:.14g}") for value in axis])


def grid(flags: Sequence[str]) -> dict[str, Floats]:
    """Return all combinations of some values. The last name changes fastest."""
    axes = {}
    for flag in flags:
        name, _, text = (part.strip() for part in flag.rpartition("="))
        if not name or name in axes:
            raise RequestError(f"--grid needs {_FORMS}, once for each name, but got {flag!r}.")
        axes[name] = _axis(text)
    require_memory(8 * len(axes) * math.prod(map(len, axes.values())), "The grid", "Take fewer points.")
    return {name: mesh.ravel() for name, mesh in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)}
