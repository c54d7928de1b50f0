"""Every question is a design: a table of variants, and linear contrasts over them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray


class Variant(NamedTuple):
    """Holds one set of parameter values and initial counts."""

    label: str
    values: tuple[tuple[str, float], ...] = ()  # the parameters and initial counts that are not nominal


NOMINAL = Variant("nominal")
Contrast: TypeAlias = Mapping[Variant, float]  # its weights add up to 0
Stencil: TypeAlias = Mapping[int, float]  # multiples of the step, with their weights for a step of 1


class Difference(NamedTuple):
    """Holds a finite difference, with its stencils for the first and the second derivative."""

    first: Stencil
    second: Stencil
    accuracy: int  # the power of the step by which the truncation error grows


def _mirrored(difference: Difference) -> Difference:
    """Return the same difference to the other side."""
    first, second, accuracy = difference
    return Difference(
        {-k: -first[k] for k in reversed([*first])}, {-k: second[k] for k in reversed([*second])}, accuracy
    )


_FORWARD = Difference({0: -1, 1: 1}, {0: 1, 1: -2, 2: 1}, 1)
_FORWARD2 = Difference({0: -3 / 2, 1: 2, 2: -1 / 2}, {0: 2, 1: -5, 2: 4, 3: -1}, 2)
DIFFERENCES = {
    "central": Difference({-1: -1 / 2, 1: 1 / 2}, {-1: 1, 0: -2, 1: 1}, 2),
    "forward": _FORWARD,
    "backward": _mirrored(_FORWARD),
    "forward2": _FORWARD2,
    "backward2": _mirrored(_FORWARD2),
    "richardson": Difference(
        {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12},
        {-2: -1 / 12, -1: 16 / 12, 0: -30 / 12, 1: 16 / 12, 2: -1 / 12},
        4,
    ),
}
_CENTRAL_BIAS = {-2: -1 / 12, -1: 2 / 12, 1: -2 / 12, 2: 1 / 12}  # central minus Richardson


class Step(NamedTuple):
    """Says how one parameter is moved."""

    name: str
    nominal: float
    size: float
    difference: str = "central"
    unit: float = 0  # for a parameter that acts in whole units, the change that makes one
    obstacle: str = ""  # why it cannot be moved at all


@dataclass(frozen=True)
class Design:
    """The nominal variant is always simulated, whether or not a contrast uses it."""

    contrasts: Sequence[Contrast] = ()
    asks_for_variance: bool = False  # the same contrasts of the variants' variances
    # In a sweep these take the place of the contrasts' own weights, as (term, point, contrast), and variants' values.
    weights_by_point: NDArray[np.float64] | None = None
    moves_by_point: Mapping[Variant, Mapping[str, NDArray[np.float64]]] = field(default_factory=dict)
    scales: NDArray[np.float64] | None = None  # (contrast,): factors that make derivatives comparable, as the values do

    @property
    def variants(self) -> list[Variant]:
        """List each variant once, with the nominal one first."""
        return list(dict.fromkeys(itertools.chain([NOMINAL], *self.contrasts)))


def _moved(moves: Iterable[tuple[Step, int]]) -> Variant:
    """Return the variant with each parameter some multiple of its step away.

    The label has a sign for each, as in "k++ g-".
    """
    made = [(step, multiple) for step, multiple in moves if multiple]
    if not made:
        return NOMINAL
    label = " ".join(step.name + "+" * multiple + "-" * -multiple for step, multiple in made)
    return Variant(label, tuple((step.name, step.nominal + multiple * step.size) for step, multiple in made))


def along(step: Step, stencil: Stencil, order: int = 1) -> Contrast:
    """Return a stencil in one parameter, for a derivative of some order."""
    return {_moved([(step, multiple)]): weight / step.size**order for multiple, weight in stencil.items()}


def derivative(*steps: Step) -> Contrast:
    """Return the contrast for a derivative by one parameter, or by two, which may be the same."""
    a, b = steps[0], steps[-1]
    if len(steps) == 1:
        return along(a, DIFFERENCES[a.difference].first)
    if a.name == b.name:
        return along(a, DIFFERENCES[a.difference].second, order=2)
    return {
        _moved([(a, i), (b, j)]): weight_a * weight_b / (a.size * b.size)
        for i, weight_a in DIFFERENCES[a.difference].first.items()
        for j, weight_b in DIFFERENCES[b.difference].first.items()
    }


def central_bias(step: Step) -> Contrast:
    """Return an estimate of the central difference's truncation error."""
    return along(step, _CENTRAL_BIAS)


def gradient(steps: Sequence[Step]) -> Design:
    return Design([derivative(step) for step in steps])


def differences_from_nominal(scenarios: Iterable[Variant]) -> Design:
    return Design([{NOMINAL: -1, scenario: 1} for scenario in scenarios])
