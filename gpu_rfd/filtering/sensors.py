"""What each column of a series measures: a distribution, and its arguments as formulas."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpu_reference.densities import NOISES
from gpu_rfd.arrays import Floats
from gpu_rfd.errors import RequestError
from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.expressions.slopes import NoSlopeError, slope
from gpu_rfd.expressions.tree import ZERO, Expression, chances_in, number
from gpu_rfd.measurements.data import Data, are_whole, column_sizes

_UNTRUNCATED = (number(-np.inf), number(np.inf))
_FINEST = 1e-3  # of a continuous column's largest value


class Sensor(NamedTuple):
    noise: str  # a key of `NOISES`
    arguments: tuple[Expression, ...]
    grain: float  # the least difference of two values that a rough comparison takes note of

    @property
    def is_exact(self) -> bool:
        return self.noise == "exact"

    def is_smooth_in(self, name: str) -> bool:
        """Say whether the density has a slope by a parameter. It has none by a count."""
        try:
            slopes = [slope(argument, name) for argument in self.arguments]
        except NoSlopeError:
            return False
        return self.noise not in ("exact", "binomial") or slopes[0] is ZERO


def sensors_of(data: Data, formulas: Sequence[Expression]) -> list[Sensor]:
    """Read the formula of each column, and refuse what a filter cannot weigh."""
    grains = np.where(are_whole(data.values), 1, _FINEST * column_sizes(data.values))
    found = []
    for column, formula in enumerate(formulas):
        label, text = data.labels[column], data.formulas[column]
        noise, arguments = "exact", tuple[Expression, ...]([formula])
        if formula.op in NOISES and formula.args[-2:] == _UNTRUNCATED:
            noise, arguments = formula.op, formula.args[1:-2]
        if chances_in(*arguments):
            raise RequestError(
                f"A series cannot be weighed by {text!r}. The noise of {label!r} must be the outermost function, "
                f"without a truncation, and one of {', '.join(list(NOISES)[1:])}. So write normal(a*X + b, sd) for "
                "a*normal(X, sd/a) + b."
            )
        _check_values(label, text, noise, data.values[:, column])
        found.append(Sensor(noise, arguments, float(grains[column])))
    return found


def _check_values(label: str, text: str, noise: str, values: Floats) -> None:
    values = values[~np.isnan(values)]
    if noise == "exact" and (odd := values[values % 1 != 0]).size:
        raise RequestError(
            f"The series {label!r} has no noise, so it is taken for an exact count, but it holds {odd[0]:g}. Say what "
            f"was measured, as in observables={{{label!r}: 'normal({text}, sd)'}}."
        )
    is_count = noise != "exact" and DISTRIBUTIONS[noise].is_whole
    is_possible = (values >= 0) & (values % 1 == 0) if is_count else (values > 0) | (noise != "lognormal")
    if not is_possible.all():
        raise RequestError(
            f"The series {label!r} holds {values[~is_possible][0]:g}, which {text!r} never gives. Correct the value, "
            "leave it empty, or choose another noise."
        )
