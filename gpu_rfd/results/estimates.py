"""The one owner of an error bar: estimates with their noise, their allowances for bias, and their flags.

The runs give the noise, and control variates lessen it. Automatic steps put a floor under it, and leaps add an
allowance to it. Each of those sets its own field, and only `Estimates.stderr` combines them.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.errors import warn
from gpu_rfd.planning.leap_bias import Bias
from gpu_rfd.results.rare import FEW
from gpu_rfd.results.result import Result

RESOLVED_RUNS = 10  # that must differ before a standard error means much


def picked(array: NDArray[Any], positions: ArrayLike, missing: float = np.nan) -> NDArray[Any]:
    """Take entries of the last axis. The position -1 stands for one that was not computed."""
    positions = np.asarray(positions)
    if positions.shape == array.shape[-1:] and (positions == np.arange(len(positions))).all():
        return array
    if (positions < 0).any():
        array = np.concatenate([array, np.full((*array.shape[:-1], 1), missing, array.dtype)], axis=-1)
    return array[..., positions]


@np.errstate(all="ignore")
def largest_response(values: Floats, scales: Floats | float) -> Floats:
    """Return for each derivative the size that would make it its observable's largest response.

    The values are (time, observable, derivative), after any point, and the scales make them comparable.
    """
    responses = np.nan_to_num(np.abs(values) * scales, posinf=0)
    return np.asarray(responses.max(axis=(-3, -1), keepdims=True, initial=0) / scales)


class StepBias(NamedTuple):
    """Holds what a pilot has shown of the truncation error of automatic steps."""

    value: Floats
    stderr: Floats
    evident: Floats  # the least size that is surely not the pilot's noise
    is_rough: Flags  # the mean has a jump or a kink there, so that no step would do


@dataclass(frozen=True)
class Estimates:
    """Each array is (time, observable, contrast), after any point."""

    value: Floats
    noise: Floats  # the standard error that the runs leave, with any control variates
    plain_noise: Floats  # the same as it would be without them
    differed: NDArray[np.int64]  # the runs in which the contrast was not 0
    unresolved: Flags  # too few runs differed for the noise to mean much
    large: Floats  # the contrast in the few runs that carry its variance, or 0 if many do
    met: Floats  # how many such runs there were, or infinity
    step_floor: Floats | None = None  # the least standard error that holds the bias of the steps
    step_bias: StepBias | None = None
    leap_bias: Bias | None = None

    @classmethod
    def plain(cls, value: Floats, noise: Floats, unresolved: Flags | bool = False) -> "Estimates":
        """Return estimates of which nothing more is known."""
        differed, large, met, flags = (np.broadcast_to(each, value.shape) for each in (0, 0.0, np.inf, unresolved))
        return cls(value, noise, noise, differed, flags, large, met)

    def with_controls(self, value: Floats, noise: Floats, is_used: Flags) -> "Estimates":
        return replace(self, value=np.where(is_used, value, self.value), noise=np.where(is_used, noise, self.noise))

    def with_steps(self, floor: Floats, bias: StepBias) -> "Estimates":
        return replace(self, step_floor=floor, step_bias=bias)

    def with_leaps(self, bias: Bias | None) -> "Estimates":
        return replace(self, leap_bias=bias)

    def with_zeros(self, is_zero: Flags) -> "Estimates":
        """Make some entries exactly 0, without noise, bias or flags."""

        def cleared(array: NDArray[Any], fill: float = 0) -> NDArray[Any]:
            return np.where(is_zero, np.asarray(fill, array.dtype), array)

        fields: dict[str, Any] = {"met": cleared(self.met, np.inf)}
        for name in ("value", "noise", "plain_noise", "unresolved", "large", "step_floor"):
            fields[name] = None if (array := getattr(self, name)) is None else cleared(array)
        for name, bias in (("step_bias", self.step_bias), ("leap_bias", self.leap_bias)):
            fields[name] = bias and type(bias)(*map(cleared, bias))
        return replace(self, **fields)

    def _bar(self, noise: Floats) -> Floats:
        def floored(noise: Floats) -> Floats:
            return noise if self.step_floor is None else np.maximum(noise, self.step_floor)

        if self.leap_bias is None:
            return floored(noise)
        doubt = np.fmin(self.leap_bias.doubt, self.leap_bias.most_doubt * floored(self.plain_noise))
        return np.asarray(np.hypot(floored(noise), np.maximum(self.leap_bias.margin, doubt)))

    @functools.cached_property
    def stderr(self) -> Floats:
        """Return the standard error that is reported, with all its allowances."""
        return self._bar(self.noise)

    @functools.cached_property
    def plain_stderr(self) -> Floats:
        """Return the same as it would be without control variates."""
        return self.stderr if self.noise is self.plain_noise else self._bar(self.plain_noise)

    @property
    def lasting_stderr(self) -> Floats:
        """Return the part of the standard error that holds the bias of leaps, which no further runs remove."""
        return np.zeros(1) if self.leap_bias is None else self.leap_bias.margin

    @property
    def passing_stderr(self) -> Floats:
        """Return the rest of it."""
        return np.asarray(np.sqrt(np.maximum(self.stderr**2 - self.lasting_stderr**2, 0)))

    @property
    def is_controlled(self) -> Flags:
        return np.asarray((self.stderr != self.plain_stderr) & np.isfinite(self.stderr))

    @property
    @np.errstate(all="ignore")
    def variance_ratio(self) -> Floats:
        return np.where(self.is_controlled, (self.plain_stderr / self.stderr) ** 2, 1)

    @property
    def rests_on_few(self) -> Flags:
        """Flag those in which many runs differed, but a few of them by far more than the others."""
        return (self.met < FEW) & (self.differed >= RESOLVED_RUNS)

    @property
    def is_biased_by_steps(self) -> Flags:
        if self.step_bias is None:
            return np.zeros(self.value.shape, bool)
        is_shown = np.abs(self.step_bias.value) > np.maximum(self.stderr, self.step_bias.evident)
        return np.asarray(self.step_bias.is_rough | (is_shown & ~self.unresolved))

    @property
    def is_biased_by_leaps(self) -> Flags:
        if self.leap_bias is None:
            return np.zeros(self.value.shape, bool)
        is_shown = np.abs(self.leap_bias.value) > np.maximum(self.passing_stderr, self.leap_bias.tolerated)
        return np.asarray(is_shown | self.leap_bias.is_unknown)

    def at(self, positions: ArrayLike) -> "Estimates":
        """Take some of the contrasts. At the position -1 there is none, so the value is NaN."""
        missing = {"value": np.nan, "noise": np.nan, "plain_noise": np.nan, "differed": 0, "unresolved": True}
        missing |= {"large": 0, "met": np.inf} | ({} if self.step_floor is None else {"step_floor": 0})
        fields: dict[str, Any] = {name: picked(getattr(self, name), positions, fill) for name, fill in missing.items()}
        for name, bias in (("step_bias", self.step_bias), ("leap_bias", self.leap_bias)):
            fields[name] = bias and type(bias)(*(picked(array, positions, 0) for array in bias))
        return Estimates(**fields)

    def add_to(self, result: Result, dims: tuple[str, ...], name: str) -> None:
        result.add(dims, **{name: self.value}, stderr=self.stderr, unresolved=self.unresolved, differed=self.differed)
        result.add(dims, variance_ratio=self.variance_ratio)

    def add_bias_to(self, result: Result, dims: tuple[str, ...]) -> None:
        """Add what is known of the bias, if anything is, to any that the result has already."""
        parts = [(bias.value, bias.stderr) for bias in (self.step_bias, self.leap_bias) if bias]
        if not parts:
            return
        parts += [(result["bias"], result["bias_stderr"])] if "bias" in result.variables else []
        values, errors = zip(*parts, strict=True)
        total, error = functools.reduce(np.add, values), functools.reduce(np.hypot, errors)
        result.add(dims, bias=total, bias_stderr=error, biased=self.is_biased_by_steps | self.is_biased_by_leaps)
        if self.leap_bias:
            result.add(dims, leap_bias=self.leap_bias.value)
        if self.leap_bias and (count := self.is_biased_by_leaps.sum()):
            warn(
                f"The leaps bias {count:,} entries by more than their noise, or may do so; see `biased`. They are "
                f'{result.attrs["mean_leap"]:.2g} long on average. Give a shorter tau=, or use the exact method="rfd".'
            )
