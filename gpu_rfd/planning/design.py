"""Every question is a design: a table of variants, and linear contrasts over them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray


class Variant(NamedTuple):
    label: str
    values: tuple[tuple[str, float], ...] = ()  # the parameters and initial counts that are not nominal


NOMINAL = Variant("nominal")
Contrast: TypeAlias = Mapping[Variant, float]  # its weights add up to 0
Stencil: TypeAlias = Mapping[int, float]  # multiples of the step, with their weights for a step of 1


class Difference(NamedTuple):
    first: Stencil
    second: Stencil
    accuracy: int  # the power of the step by which the bias grows


def _mirrored(difference: Difference) -> Difference:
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
    """How one parameter is moved."""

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

    @property
    def variants(self) -> list[Variant]:
        return list(dict.fromkeys(itertools.chain([NOMINAL], *self.contrasts)))


def _moved(moves: Iterable[tuple[Step, int]]) -> Variant:
    made = [(step, multiple) for step, multiple in moves if multiple]
    label = " ".join(step.name + ("+" if multiple > 0 else "-") * abs(multiple) for step, multiple in made)
    values = tuple((step.name, step.nominal + multiple * step.size) for step, multiple in made)
    return Variant(label, values) if made else NOMINAL


def along(step: Step, stencil: Stencil, order: int = 1) -> Contrast:
    return {_moved([(step, multiple)]): weight / step.size**order for multiple, weight in stencil.items()}


def derivative(*steps: Step) -> Contrast:
    """By one parameter, or by two, which may be the same."""
    a, b = steps[0], steps[-1]
    if a.name == b.name:
        difference = DIFFERENCES[a.difference]
        return along(a, difference.first if len(steps) == 1 else difference.second, order=len(steps))
    terms = itertools.product(DIFFERENCES[a.difference].first.items(), DIFFERENCES[b.difference].first.items())
    return {_moved([(a, i), (b, j)]): u * v / (a.size * b.size) for (i, u), (j, v) in terms}


def central_bias(step: Step) -> Contrast:
    return along(step, _CENTRAL_BIAS)


def minus(a: Contrast, b: Contrast, factor: float = 1) -> Contrast:
    return {variant: a.get(variant, 0) - factor * b.get(variant, 0) for variant in {**a, **b}}


def gradient(steps: Sequence[Step]) -> Design:
    return Design([derivative(step) for step in steps])


def differences_from_nominal(scenarios: Iterable[Variant]) -> Design:
    return Design([{NOMINAL: -1, scenario: 1} for scenario in scenarios])
