"""The fitted parameters, and the coordinates in which the search moves them."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_rfd.arguments import as_mapping, is_number, name_list, unwrapped
from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.errors import RequestError
from gpu_rfd.model import Model
from gpu_rfd.steps.given import adjustable_id
from gpu_rfd.steps.whole_units import find_amounts, whole_units

Bounds = dict[str, tuple[float, float] | None]  # by label. Without bounds, a parameter starts from the model's value

_KNEE = 1e-6  # of the high end of a range from 0, or of 1 if that is less. Below it, the coordinate is linear
_EVEN_STARTS = 1 / 3  # of those in such a range, which are spread evenly over its values and not their logarithms
_LINEAR_SPAN = math.log(100)  # a range with negative values is as long as two decades are in logarithms
_UNBOUNDED_SD = 1.5  # of a coordinate without bounds, which is as if those were a factor of 20 on either side
_ON_BOUND = 1e-9  # the distance from a bound that is only rounding
_FARTHEST = math.log(1e8)  # that a parameter without bounds may go from its start


def checked_bounds(parameters: Any) -> Bounds:
    given = as_mapping(parameters)
    if not isinstance(given, Mapping):
        return dict.fromkeys(name_list(parameters, "parameters"))
    bounds: Bounds = {}
    for label in name_list(list(given), "parameters"):
        ends = [*map(unwrapped, given[label])] if np.ndim(np.array(given[label], object)) == 1 else []
        is_range = len(ends) == 2 and all(map(is_number, ends)) and -math.inf < ends[0] < ends[1] < math.inf
        if given[label] is not None and not is_range:
            raise RequestError(
                f"The bounds of {label!r} must be (low, high), both finite and with low below high, but got "
                f"{given[label]!r:.80}. To hold it at a value, set that in the model."
            )
        bounds[label] = (float(ends[0]), float(ends[1])) if is_range else None
    return bounds


@dataclass(frozen=True, eq=False)
class Space:
    """A *position* has a coordinate for each parameter: its logarithm if it is positive, or else a multiple of it.

    So a move by 1 is a large one for every parameter. In a range from 0, a small *knee* is added before the logarithm
    is taken, so that the range works as one of many decades does. Arrays are (parameter,).
    """

    labels: list[str]  # as the user wrote them
    names: list[str]
    is_logarithmic: Flags
    scales: Floats  # of those that are not
    is_bounded: Flags
    limits: Floats  # (2, parameter): the least and the greatest values
    given: Floats  # the model's own values
    units: Floats  # of a parameter that acts in whole units, or else 0
    knees: Floats | float = 0

    @classmethod
    def of(cls, model: Model, bounds: Bounds, observables: Sequence[str], has_knees: bool = True) -> "Space":
        """Checkpoints of earlier releases have no knees, and take a range from 0 as one with negative values."""
        names = [adjustable_id(model, label) for label in bounds]
        name_list(names, "parameters")
        given = np.array([{**model.parameters, **model.species}[name] for name in names], float)
        for (label, ends), name, value in zip(bounds.items(), names, given, strict=True):
            if name in model.scope.random:
                raise RequestError(f"{label!r} is random, so it has no single value. Fit the arguments of its draw.")
            if ends is None and not 0 < abs(value) < math.inf:
                raise RequestError(f"{label!r} starts at {value:g}, which gives no scale. Give it bounds (low, high).")
        ranges = [ends or _around(value) for ends, value in zip(bounds.values(), given, strict=True)]
        limits, is_bounded = np.transpose(ranges), np.array([ends is not None for ends in bounds.values()])
        scales = np.where(is_bounded, (limits[1] - limits[0]) / _LINEAR_SPAN, np.abs(given))
        units = whole_units(model, find_amounts(model, observables), dict(zip(names, given, strict=True)))
        least_units = np.array([min(its, default=0) for its in units], float)
        knees = np.minimum(_KNEE * np.minimum(limits[1], 1), np.where(given > 0, given / 100, np.inf))
        knees = np.where((limits[0] == 0) & has_knees, np.maximum(knees, least_units), 0)
        return cls(list(bounds), names, limits[0] + knees > 0, scales, is_bounded, limits, given, least_units, knees)

    @property
    def size(self) -> int:
        return len(self.names)

    @functools.cached_property
    def low(self) -> Floats:
        return self.position(self.limits[0])

    @functools.cached_property
    def high(self) -> Floats:
        return self.position(self.limits[1])

    @np.errstate(all="ignore")
    def position(self, values: Floats) -> Floats:
        return np.where(self.is_logarithmic, np.log(values + self.knees), values / self.scales)

    @np.errstate(all="ignore")
    def unlimited(self, position: Floats) -> Floats:
        return np.where(self.is_logarithmic, np.exp(position) - self.knees, position * self.scales)

    def unrounded(self, position: Floats) -> Floats:
        """Return the parameters' values, within their limits."""
        values = np.where(position >= self.high - _ON_BOUND, self.limits[1], self.unlimited(position))
        return np.where(position <= self.low + _ON_BOUND, self.limits[0], values)

    @np.errstate(all="ignore")
    def values(self, position: Floats) -> Floats:
        """Return the same, with those that act in whole units a whole number of them from the model's value."""
        values = self.unrounded(position)
        if not self.units.any():
            return values
        fewest, most = (self.limits - self.given) / self.units
        moves = np.clip(np.round((values - self.given) / self.units), np.ceil(fewest - 1e-9), np.floor(most + 1e-9))
        return np.where(self.units > 0, self.given + moves * self.units, values)

    def snapped(self, position: Floats) -> Floats:
        """Return the nearest position that the parameters can take."""
        clipped = np.minimum(np.maximum(position, self.low), self.high)
        return np.where(self.units > 0, self.position(self.values(position)), clipped) if self.units.any() else clipped

    def slopes(self, position: Floats) -> Floats:
        """Return the slopes of the values by their coordinates."""
        return np.where(self.is_logarithmic, self.unrounded(position) + self.knees, self.scales)

    @property
    def middle(self) -> Floats:
        return self.prior[0]

    @functools.cached_property
    def prior(self) -> tuple[Floats, Floats]:
        """Return a middle and a standard deviation: those of the bounds, or wide ones around the model's value."""
        middle = np.where(self.is_bounded, (self.low + self.high) / 2, self.position(self.given))
        return middle, np.where(self.is_bounded, (self.high - self.low) / 4, _UNBOUNDED_SD)

    def starts(self, count: int, random: np.random.Generator) -> Floats:
        """Return the model's values if the bounds allow them, and then a Latin hypercube, as (start, parameter)."""
        given = self.position(np.clip(self.given, *self.limits))
        if not self.is_bounded.any():
            return given[None]
        strata = random.permuted(np.tile(np.arange(count), (self.size, 1)), axis=1).T
        shares = (strata + random.random(strata.shape)) / count
        spread = self.low + shares * (self.high - self.low)
        if np.any(self.knees):
            is_even = (self.knees > 0) & (random.random(strata.shape) < _EVEN_STARTS)
            spread = np.where(is_even, self.position(shares * self.limits[1]), spread)
        starts = np.where(self.is_bounded, spread, given)
        if (np.clip(self.given, *self.limits) == self.given).all():
            starts[0] = given
        return self.snapped(starts)


def _around(value: float) -> tuple[float, float]:
    """Return the limits of a parameter without bounds."""
    factor = math.exp(_FARTHEST)
    return (value / factor, value * factor) if value > 0 else (value * factor, -value * factor)
