"""A ladder of steps, and what a pilot measures on it. `rule.py` draws the conclusions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.planning.design import DIFFERENCES, NOMINAL, Contrast, Stencil, Step, Variant, along, derivative

# Between neighbouring rungs, by the derivative's order. A step may fall short of the best one by about this factor,
# and a second derivative's noise grows much faster for that.
RATIOS = {1: 3, 2: 2}
_CURVES: dict[str, Stencil] = {  # half of what the slope of a difference's second half has over that of its first
    "central": {-1: 1 / 2, 0: -1, 1: 1 / 2},
    "richardson": {-1: 1 / 2, 0: -1, 1: 1 / 2},
    "forward2": {0: 1 / 2, 1: -1, 2: 1 / 2},
    "backward2": {0: 1 / 2, -1: -1, -2: 1 / 2},
}


class Ladder(NamedTuple):
    """Holds the steps that are compared for one derivative.

    Each rung, from the lowest, has the step of each of its parameters.
    """

    rungs: Sequence[tuple[Step, ...]]
    measure: int = 0  # which of a rung's steps gives its size
    may_kink: bool = False  # whether the parameter enters something that is not smooth, such as `max`
    may_lose_phase: bool = False  # whether lost correlation is a warning sign

    @classmethod
    def below(cls, top: Step, height: int, order: int) -> "Ladder":
        """Return the ladder for one parameter.

        If it acts in whole units, so does every rung, and there may be fewer.
        """
        ratio = RATIOS[order]
        lowest = top.size / ratio ** (height - 1)
        if top.unit:
            height = min(height, 1 + max(0, math.floor(math.log(top.size / top.unit, ratio) + 1e-6)))
            units = math.floor(top.size / ratio ** (height - 1) / top.unit + 1e-6)
            lowest = top.unit * (max(1, units) if height > 1 else 1)  # nothing vouches for a lone rung of more
        return cls([(top._replace(size=lowest * ratio**k),) * order for k in range(height)])

    @classmethod
    def around(cls, steps: tuple[Step, ...], moves: Sequence[bool]) -> "Ladder":
        """Return one for a mixed derivative: the given steps, and a rung below and above in those that it `moves`."""

        def rung(factor: float) -> tuple[Step, ...]:
            return tuple(_scaled(step, factor) if move else step for step, move in zip(steps, moves, strict=True))

        return cls([rung(1 / RATIOS[2]), rung(1), rung(RATIOS[2])], measure=moves.index(True))

    def extension(self, height: int) -> "Ladder":
        """Return the next rungs down. In whole units there may be fewer, or none."""
        lowest, second = self.rungs[:2]
        rungs = []
        for k in range(height, 0, -1):
            rung = tuple(
                a if a == b else _scaled(a, RATIOS[len(lowest)] ** -k) for a, b in zip(lowest, second, strict=True)
            )
            units = rung[self.measure].size / (rung[self.measure].unit or math.nan)
            if not abs(units - round(np.nan_to_num(units))) > 1e-6:  # which is so without a unit too
                rungs.append(rung)
        return self._replace(rungs=rungs)

    @property
    def lowest(self) -> Step:
        return self.rungs[0][self.measure]

    @property
    def is_two_sided(self) -> bool:
        return all({-1, 1} <= DIFFERENCES[step.difference].first.keys() for step in self.rungs[0])

    def estimates(self) -> list[Contrast]:
        """Return the derivative at each rung, with its two outermost variants first."""
        contrasts: list[Contrast] = []
        for rung in self.rungs:
            first, *between, last = derivative(*rung).items()
            contrasts.append(dict([first, last, *between]))
        return contrasts

    @property
    def variants(self) -> set[Variant]:
        """Return those that are its own."""
        return {variant for contrast in self.estimates() for variant in contrast} - {NOMINAL}

    def curves(self) -> dict[int, Contrast]:
        """Return a first derivative's curves by rung: at the top, and at every rung if it has two sides."""
        stencil = _CURVES.get(self.lowest.difference)
        if not stencil or len(self.rungs[0]) > 1:
            return {}
        first = 0 if self.is_two_sided else len(self.rungs) - 1
        return {k: along(self.rungs[k][0], stencil) for k in range(first, len(self.rungs))}


def _scaled(step: Step, factor: float) -> Step:
    return step._replace(size=step.size * factor)


class Readings(NamedTuple):
    """Holds what a pilot found on a ladder. Arrays are (rung, time, observable), from the lowest rung."""

    value: Floats  # the estimate of the derivative
    variance: Floats  # of one run's estimate
    kurtosis: Floats
    differed: Floats  # the share of the runs in which the estimate was not 0
    resolution: Floats  # the estimate in a run whose variants only just differ
    lost: Floats  # the share of their correlation that the outermost variants have lost
    lost_stderr: Floats
    curve: Floats  # it goes as the step where the mean is smooth, and stays level at a kink. NaN if not measured
    curve_stderr: Floats
    is_steady: Flags  # neither the estimate nor the nominal value varied from run to run

    def under(self, upper: "Readings") -> "Readings":
        return Readings._make(np.concatenate(pair) for pair in zip(self, upper, strict=True))


class Evidence(NamedTuple):
    """Holds all that the rule goes by."""

    readings: Readings
    pilot_runs: int
    sizes: Floats  # (rung,)
    order: int = 1  # of the derivative
    accuracy: int = 2  # the power of the step by which the truncation error grows
    is_two_sided: bool = True
    unit: float = 0  # the least step, for a parameter that acts in whole units
    other_sizes: Floats | None = None  # (rung,): those of the second parameter, in a second derivative
    may_kink: bool = False

    @classmethod
    def of(cls, ladder: Ladder, readings: Readings, pilot_runs: int) -> "Evidence":
        sizes, step = np.array([rung[ladder.measure].size for rung in ladder.rungs]), ladder.lowest
        accuracy = min(DIFFERENCES[each.difference].accuracy for each in ladder.rungs[0])
        order = len(ladder.rungs[0])
        others = np.array([rung[1 - ladder.measure].size for rung in ladder.rungs]) if order == 2 else None
        return cls(
            readings, pilot_runs, sizes, order, accuracy, ladder.is_two_sided, step.unit, others, ladder.may_kink
        )

    @property
    def ratio(self) -> int:
        return RATIOS[self.order]

    @property
    def heights(self) -> Floats:
        """Return the sizes, shaped to broadcast against the readings."""
        return self.sizes[:, None, None]

    @property
    def divisors(self) -> Floats:
        """Return what each rung's difference is divided by, shaped likewise."""
        return self.heights if self.other_sizes is None else self.heights * self.other_sizes[:, None, None]
