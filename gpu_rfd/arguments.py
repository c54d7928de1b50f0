"""Checks on single arguments. Each error gives the requirement and what arrived."""

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rfd.errors import RequestError


def unwrapped(value: Any) -> Any:
    """Return the number or text in an array of no dimensions, of NumPy, xarray or JAX. Anything else stays as it is."""
    return value.item() if getattr(value, "ndim", None) == 0 and hasattr(value, "item") else value


def as_mapping(value: Any) -> Any:
    """Return a pandas Series, or a DataArray along labels, as a dictionary.

    A mapping's own values are unwrapped too.
    """
    if len(getattr(value, "dims", ())) == 1 and hasattr(value, "to_series"):
        value = value.to_series()
    if isinstance(value, Mapping) or (getattr(value, "ndim", None) == 1 and hasattr(value, "items")):
        entries = {unwrapped(key): unwrapped(entry) for key, entry in value.items()}
        if len(entries) < len(value):
            raise RequestError(f"The label {max(entries, key=list(value.keys()).count)!r} is there twice. Keep one.")
        return entries
    return unwrapped(value)


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(value: Any, name: str, least: int = 1, most: int = 2**60) -> int:
    value = unwrapped(value)
    if not (is_number(value) and least <= value <= most and value == int(value)):
        span = f"of at least {least}" if most == 2**60 else f"from {least} to {most}"
        raise RequestError(f"{name} must be a whole number {span}, but got {value!r}.")
    return int(value)


def positive_number(value: Any, name: str) -> float:
    value = unwrapped(value)
    if not (is_number(value) and 0 < value < math.inf):
        raise RequestError(f"{name} must be a positive number, but got {value!r}.")
    return float(value)


def one_of(value: object, choices: Sequence[str], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        nearest = difflib.get_close_matches(str(value).lower(), choices, n=1)
        guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise RequestError(f"{name} must be one of {', '.join(choices)}, but got {value!r}.{guess}")
    return value


def name_list(value: object, name: str) -> list[str]:
    value = unwrapped(value)
    names = [value] if isinstance(value, str) else [*map(unwrapped, value)] if isinstance(value, Iterable) else []
    if not names or not all(isinstance(entry, str) for entry in names):
        raise RequestError(f"{name} must be a list of one or more texts, but got {value!r}.")
    if len(set(names)) < len(names):
        raise RequestError(f"{name} lists {max(names, key=names.count)!r} twice. List it once.")
    return [str(entry) for entry in names]


def checked_times(times: ArrayLike) -> NDArray[np.float64]:
    try:
        array = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size:
        raise RequestError(f"times must be a list of one or more numbers, but got {times!r:.100}.")
    if not (valid := np.isfinite(array) & (array >= 0)).all():
        raise RequestError(f"times must be finite and not negative (runs start at 0), but got {array[~valid][0]}.")
    if (late := np.flatnonzero(np.diff(array) <= 0)).size:
        before, after = array[late[0] : late[0] + 2]
        raise RequestError(f"times must be increasing, but {after:g} follows {before:g}. Sort them, and drop repeats.")
    return array
