"""A ladder of steps, and what a pilot on it says about the bias of each.

The rungs rise by a factor of 3 and share each run. If the bias goes as h^p, the *gap* D(3h) - D(h) is 3^p - 1
times the bias at h, so a pilot of a tenth of the runs sees a bias below the main ensemble's error. A symmetric
difference cannot see a kink, nor a feature that lies between its two points. The *bend* does: it is how far
the even part of the response departs from a parabola. And where the effect is too weak for a gap to show, the
*curve* (the second difference) still tells how far from a straight line the response is.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.planning.design import DIFFERENCES, Contrast, Step, along, derivative, minus

BIAS_SHARE = 0.25  # of the standard error; it lowers the coverage of a 95% interval by less than one point
# The chance of seeing a bias that is not there, in any entry. Lower on the ladder, that would cost more precision.
_FALSE_AT_TOP, _FALSE_BELOW, _FALSE_AFTER_SEEN = 0.1, 0.004, 0.3
_UNSEEN = 0.8  # of a rung at which nothing shows any more: a step that is safe, whatever the rungs above suggest
_SETTLED = 0.05  # the relative gap from which an entry without noise can be extrapolated
_FAR_OFF = 0.15  # the relative gap from which the bias no longer follows a power of the step
_ABOVE_SECOND = 2.2  # the widest step, as a multiple of the second rung
_EVIDENT = 4  # standard errors


class Ladder(NamedTuple):
    """Each rung, from the lowest, has the step of each parameter in one derivative."""

    rungs: Sequence[tuple[Step, ...]]

    @classmethod
    def below(cls, top: Step, height: int, order: int) -> "Ladder":
        """For one parameter. If it acts in whole units, so does every rung, and there may be fewer."""
        if top.unit:
            height = min(height, 1 + max(0, math.floor(math.log(top.size / top.unit, 3) + 1e-6)))
        lowest = top.size / 3 ** (height - 1)
        lowest = top.unit * max(1, math.floor(lowest / top.unit + 1e-6)) if top.unit else lowest
        return cls([(top._replace(size=lowest * 3**k),) * order for k in range(height)])

    @property
    def scaled(self) -> list[Step]:
        """At each rung, the step by which the ladder is measured."""
        index = int(len(self.rungs) > 1 and self.rungs[0][0] == self.rungs[1][0])
        return [rung[index] for rung in self.rungs]

    @property
    def accuracy(self) -> int:
        return DIFFERENCES[self.scaled[0].difference].accuracy

    @property
    def has_bends(self) -> bool:
        stencil = DIFFERENCES[self.scaled[0].difference].first
        return len(self.rungs[0]) == 1 and 1 in stencil and -1 in stencil

    def contrasts(self) -> list[Contrast]:
        """The estimates and the gaps. For a first derivative, then the curves of the upper rungs, and any bends."""
        estimates = [derivative(*rung) for rung in self.rungs]
        gaps = [minus(upper, lower) for lower, upper in itertools.pairwise(estimates)]
        curves = [_curve(rung[0]) for rung in self.rungs if len(rung) == 1]
        bends = [minus(lower, upper, 1 / 3) for lower, upper in itertools.pairwise(curves) if self.has_bends]
        return [*estimates, *gaps, *curves[1:], *bends]


def _curve(step: Step) -> Contrast:
    """h f''/2, on points that the first difference has too."""
    stencil = DIFFERENCES[step.difference].first
    middle = 0 if 1 in stencil and -1 in stencil else 1 if 1 in stencil else -1
    return along(step, {middle - 1: 1 / 2, middle: -1, middle + 1: 1 / 2})


class Sample(NamedTuple):
    """A pilot's statistics of a ladder's contrasts, as (contrast, time, observable)."""

    runs: int
    mean: Floats
    variance: Floats  # of one run
    differed: Floats  # the share of the runs
    resolution: Floats  # the contrast in a run whose variants only just differ
    is_steady: Flags  # (time, observable): the nominal value was the same in every run


class Rung(NamedTuple):
    """What is known at a step from the rung above it, as (time, observable)."""

    size: float
    value: Floats
    sd: Floats  # of one run
    bias: Floats
    bias_stderr: Floats
    score: Floats  # the bias in standard deviations of a normal law
    bend: Floats  # on the scale of the bias
    bend_score: Floats
    departure: Floats  # the gap or the bend, relative to the value
    curve_bias: Floats  # what the curve suggests
    curve_score: Floats
    power: Floats  # of the step, by which the bias grows beside the standard error


def _threshold(chance: float, tests: Flags) -> float:
    return -NormalDist().inv_cdf(chance / 2 / max(1, int(tests.sum())))


class _Measured(NamedTuple):
    mean: Floats
    stderr: Floats

    def score(self, runs: int) -> Floats:
        """Student's t as a normal deviate, by Wallace's approximation."""
        return np.asarray(np.sqrt((runs - 1) * np.log1p((self.mean / self.stderr) ** 2 / (runs - 1))))


def standard_errors(score: float, runs: int) -> float:
    """That are as unlikely in so few runs as `score` is in a normal law. It undoes `_Measured.score`."""
    return math.sqrt((runs - 1) * math.expm1(score**2 / (runs - 1)))


def _curve_bias(upper: _Measured, gap: _Measured, curve: _Measured, is_one_sided: bool) -> Floats:
    """The bias of a second-order difference on a hyperbola of this curve, as far as the gap leaves room for it.

    A gap understates the bias once the upper rung nears saturation, and the more so on one side.
    """
    slope, room = np.abs(upper.mean), np.hypot(*gap)
    if not is_one_sided:
        return np.asarray(
            np.fmin((curve.mean / 3) ** 2 / slope, room / 8 * (1 + np.fmin(1, 2 * np.sqrt(room / slope))))
        )
    relative = np.hypot(*curve) / slope
    reach = relative / np.maximum(1 - 3 * relative, 0.1)  # the upper step, in units of the distance to the pole
    at_zero = slope * (1 + reach) * (1 + 2 * reach) / (1 + 3 * reach)
    return np.asarray(np.fmin(2 * at_zero * (reach / 3) ** 2, room / 8 * (1 + np.fmin(4, 6 * np.sqrt(room / slope)))))


def _rungs(ladder: Ladder, sample: Sample) -> Iterator[Rung]:
    height, order, runs = len(ladder.rungs), len(ladder.rungs[0]), sample.runs
    variance, growth = np.maximum(sample.variance, sample.resolution**2 / runs), 3**ladder.accuracy - 1

    def measured(position: int, least: Floats | float = 0) -> _Measured:
        if position >= len(variance):  # the ladder has no curves, or no bends
            return _Measured(np.zeros_like(variance[0]), np.ones_like(variance[0]))
        return _Measured(sample.mean[position], np.sqrt(np.maximum(variance[position], least) / runs))

    for k in reversed(range(height - 1)):
        # Where few runs differ, a lower rung often misses them all. The rung above tells what it should have met.
        least = (3 ** (2 * order - 1) - 1) * (1 - sample.differed[k + 1]) * sample.variance[k + 1]
        upper, gap, bend = measured(k + 1), measured(height + k, least), measured(3 * height - 2 + k, least)
        curve, is_one_sided = measured(2 * height - 1 + k), order == 1 and not ladder.has_bends
        yield Rung(
            ladder.scaled[k].size,
            sample.mean[k],
            np.sqrt(variance[k]),
            gap.mean / growth,
            gap.stderr / growth,
            gap.score(runs),
            np.abs(bend.mean) / 8,
            bend.score(runs),
            np.maximum(np.abs(gap.mean), np.abs(bend.mean)) / np.abs(sample.mean[k]),
            _curve_bias(upper, gap, curve, is_one_sided) * (ladder.accuracy == 2),
            # One side shows so little that a curve is assumed wherever there is an effect.
            np.where(is_one_sided & (upper.score(runs) > _EVIDENT), np.inf, curve.score(runs)),
            ladder.accuracy + np.clip(np.log(variance[k] / variance[k + 1]) / math.log(9), 0, order - 0.5),
        )


class Trust(NamedTuple):
    """What a pilot says of the estimates that one step will give, as (time, observable, ...)."""

    bias: Floats  # NaN where nothing is known
    bias_stderr: Floats
    is_rough: Flags  # no step is small enough
    steady_value: Floats  # of entries without noise, extrapolated to a step of 0; elsewhere NaN
    steady_error: Floats

    @classmethod
    def unknown(cls, shape: tuple[int, ...]) -> "Trust":
        nothing = np.full(shape, np.nan)
        return cls(nothing, nothing, np.zeros(shape, dtype=bool), nothing, nothing)


class Descent:
    """Follows each entry down one or more ladders, until its bias is lost in the pilot's noise."""

    @np.errstate(all="ignore")
    def __init__(self, ladder: Ladder, sample: Sample, runs: int) -> None:
        self.ladder, self.runs, shape = ladder, runs, sample.is_steady.shape
        self.rungs: list[Rung] = []  # from the highest
        self.limit = np.full(shape, np.inf)  # the largest step that each entry allows
        self.is_biased: Flags = np.zeros(shape, dtype=bool)  # at the lowest rung so far
        self.is_open: Flags = np.asarray(np.isfinite(sample.mean).all(axis=0))  # may need a lower ladder
        self.is_steady = self.is_open & sample.is_steady
        top = len(ladder.rungs) - 1
        self.moved = float(sample.differed[top][~sample.is_steady].max(initial=0))  # the share of runs, at the top
        self.is_evident = bool((sample.mean[top] ** 2 * sample.runs > _EVIDENT**2 * sample.variance[top]).any())
        # The top rung has nothing above to vouch for it. A small pilot vouches for less than the next, and a large
        # one for more. A second derivative stays there, as its mixed ladders need a rung above its step.
        order, accuracy = len(ladder.rungs[0]), ladder.accuracy
        unseen = math.sqrt(runs / sample.runs * (1 - 3.0 ** (1 - 2 * order))) / (3**accuracy - 1)
        reach = _ABOVE_SECOND if order == 1 and top else 1
        self.cap = ladder.scaled[-2:][0].size * min(reach, (0.33 / unseen) ** (1 / (accuracy + order - 0.5)))
        self.take(ladder, sample)

    @np.errstate(all="ignore")
    def take(self, ladder: Ladder, sample: Sample) -> None:
        """The first ladder, or one whose top is about the lowest rung so far."""
        self.ladder, height = ladder, len(ladder.rungs)
        self.is_steady &= (sample.variance[:height] <= (1e-9 * sample.mean[:height]) ** 2).all(axis=0)
        tested = self.is_open & (sample.differed[:height] > 0).any(axis=0)
        clear = np.zeros_like(tested)
        for rung in _rungs(ladder, sample):
            threshold = _threshold(_FALSE_BELOW if self.rungs else _FALSE_AT_TOP, tested)
            bends = rung.bend_score > threshold
            clear = tested & ((rung.score > threshold) | bends)
            goes_on = self.is_biased & (rung.score > _threshold(_FALSE_AFTER_SEEN, self.is_biased))
            if self.rungs:  # weak evidence counts only where the rung above is too far off to be extrapolated
                goes_on &= (rung.bias * self.rungs[-1].bias > 0) & (self.rungs[-1].departure > _FAR_OFF)
            curved = tested & (rung.curve_score > _threshold(_FALSE_AT_TOP, tested))
            suspected = np.where(curved, rung.curve_bias, 0)
            limit = self._allowed(rung, np.max([np.abs(rung.bias), rung.bend * bends, suspected], axis=0))
            self.limit = self.limit if self.rungs else self._allowed(rung, suspected)
            faded = np.where(self.is_biased, np.maximum(self.limit, np.minimum(limit, _UNSEEN * rung.size)), self.limit)
            self.limit, self.is_biased = np.where(clear | goes_on, limit, faded), clear | goes_on
            self.rungs.append(rung)
        if self.rungs:
            clear = np.where(self.is_steady, self.is_open & self._is_unsettled(), clear)
        lowest = ladder.scaled[0]
        self.is_open, self.is_biased = clear & (lowest.size > 1.5 * lowest.unit), clear

    def _allowed(self, rung: Rung, bias: Floats) -> Floats:
        """The step at which a bias that is seen at a rung has its share of the standard error."""
        return np.asarray(rung.size * (bias / (BIAS_SHARE * rung.sd / math.sqrt(self.runs))) ** (-1 / rung.power))

    def _is_unsettled(self) -> Flags:
        lowest, highest = (np.maximum(np.abs(rung.bias), rung.bend) for rung in (self.rungs[-1], self.rungs[0]))
        return np.asarray(8 * lowest > _SETTLED * np.maximum(np.abs(self.rungs[-1].value), 8 * highest))

    @property
    def size(self) -> float:
        """The largest step that all entries allow, apart from those that no step would satisfy."""
        if self.is_steady.all():  # without noise, a wide step gains nothing
            return self.ladder.scaled[0].unit or self.ladder.scaled[0].size
        return min(self.cap, float(self.limit[~self.is_open & ~self.is_steady].min(initial=np.inf)))

    @property
    def step(self) -> Step:
        return self.ladder.scaled[0]._replace(size=self.size)

    def is_weak(self, few: float) -> bool:
        """Whether nothing limits the step, and few runs differ or the ladder stands beside a limit."""
        is_limited = self.is_open.any() or self.size < self.cap / 2
        return not is_limited and (self.moved < few or not self.ladder.has_bends)

    @np.errstate(all="ignore")
    def trust(self, size: float) -> Trust:
        unit, power, trust = self.ladder.scaled[0].unit, self.ladder.accuracy, Trust.unknown(self.limit.shape)
        if not self.rungs:  # one whole unit, which has no bias by definition
            return trust._replace(bias=np.zeros(self.limit.shape), bias_stderr=np.zeros(self.limit.shape))

        def share(size: float, rung: Rung) -> float:
            return float(max(0, size**power - unit**power) / rung.size**power)

        nearest, *higher = [rung for rung in reversed(self.rungs) if rung.size >= 0.999 * size] or self.rungs[:1]
        expected, doubt = nearest.bias * share(size, nearest), nearest.bias_stderr * share(size, nearest)
        for rung in higher[:2]:  # these have less noise, as far as the power law holds
            guess = rung.bias * share(size, rung)
            error = np.hypot(rung.bias_stderr * share(size, rung), 2 * rung.departure * guess)
            is_better = (rung.score > _EVIDENT) & (error < doubt) & (np.abs(guess - expected) < 3 * doubt)
            expected, doubt = np.where(is_better, guess, expected), np.where(is_better, error, doubt)
        lowest, settled = self.rungs[-1], self.is_steady & ~self.is_open
        bias = lowest.bias * share(lowest.size, lowest)
        bias = np.where(np.abs(bias) > 1e-9 * np.abs(lowest.value), bias, 0)  # below that, it is rounding
        error = np.where(bias == 0, 0, 8 * bias**2 / np.maximum(np.abs(lowest.value), 8 * np.abs(bias)))
        return Trust(
            expected,
            doubt,
            self.is_open,
            np.where(settled, lowest.value - bias, np.nan),
            np.where(settled, error, np.nan),
        )
