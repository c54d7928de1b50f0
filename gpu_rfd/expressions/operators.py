"""What each operator of an expression computes, in any NumPy-like namespace `xp`.

Truth values are the numbers 0 and 1.
"""

import functools
import math
import operator
from typing import Any

import numpy as np

from cpu_reference.streams import hashed_uniform
from gpu_rfd.arrays import Array
from gpu_rfd.expressions.distributions import DISTRIBUTIONS, quantile

INCREASING = (
    *("sqrt", "exp", "log", "log2", "log10", "floor", "ceil"),
    *("asin", "atan", "sinh", "tanh", "asinh", "acosh", "atanh"),
)
FUNCTIONS = (*INCREASING, "abs", "acos", "sin", "cos", "tan", "cosh", "factorial")
LOGICAL = ("less", "less_equal", "equal", "and", "or", "not")
# No single state can compute these. "fired" is what "firings" becomes once its reaction is found, and "new" is
# how much that has risen since the output time before.
OF_PATHS = ("integral", "average", "highest", "lowest", "reached", "first_time", "firings", "fired", "new")

_FACTORIALS = [*(float(math.factorial(n)) for n in range(171)), math.inf]  # 171! overflows a double


def _factorial(xp: Any, n: Array) -> Array:
    """Return the factorial, or NaN unless n is whole and not negative."""
    defined = (n >= 0) & (n == xp.floor(n))
    index = xp.where(defined, xp.minimum(n, len(_FACTORIALS) - 1), 0).astype(xp.int32)
    return xp.where(defined, xp.asarray(_FACTORIALS)[index], math.nan)


def _piecewise(xp: Any, *args: Array) -> Array:
    """From (value, condition, value, condition, ..., otherwise), return the first value whose condition holds."""
    result = args[-1]
    for value, condition in zip(args[-3::-2], args[-2::-2], strict=True):
        result = xp.where(condition != 0, value, result)
    return result


def _position(xp: Any, table: Array, value: Array) -> Array:
    """Return how many of a rising table's entries are at most the value."""
    return xp.where(value == value, xp.searchsorted(xp.asarray(table), value, side="right"), 0) * 1.0


_SPECIAL: dict[str, Any] = {
    "add": lambda xp, *terms: functools.reduce(operator.add, terms),
    "multiply": lambda xp, *factors: functools.reduce(operator.mul, factors),
    "less": lambda xp, a, b: xp.where(a < b, 1.0, 0.0),
    "less_equal": lambda xp, a, b: xp.where(a <= b, 1.0, 0.0),
    "equal": lambda xp, a, b: xp.where(a == b, 1.0, 0.0),
    "not": lambda xp, a: 1.0 - a,
    "if": lambda xp, condition, a, b: xp.where(condition != 0, a, b),
    "negative_log": lambda xp, r: -xp.log(r),  # for r in (0, 1], where the kernels have a faster one
    "factorial": _factorial,
    "piecewise": _piecewise,
    "position": _position,
    "entry": lambda xp, table, index: xp.asarray(table)[xp.asarray(index).astype(xp.int32)],
}
_ARRAY_NAMES = {
    "and": "minimum",
    "or": "maximum",
    "min": "minimum",
    "max": "maximum",
    **{name: "arc" + name[1:] for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
}


def compute(xp: Any, op: str, *operands: Array) -> Array:
    """Return the value of one operator. A namespace other than NumPy brings its own random values."""
    if op in _SPECIAL:
        return _SPECIAL[op](xp, *operands)
    if xp is np and op == "hashed":
        return hashed_uniform(*operands)
    if xp is np and op in DISTRIBUTIONS:
        return quantile(op, *operands)
    return getattr(xp, _ARRAY_NAMES.get(op, op))(*operands)
