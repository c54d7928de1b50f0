"""Every question is a design: a table of variants, and linear contrasts over them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias


class Step(NamedTuple):
    name: str
    nominal: float
    size: float

    def values(self, multiple: int) -> list[tuple[str, float]]:
        return [(self.name, self.nominal + multiple * self.size)]


class Variant(NamedTuple):
    label: str
    values: tuple[tuple[str, float], ...] = ()  # the parameters and initial counts that are not nominal


NOMINAL = Variant("nominal")
Contrast: TypeAlias = Mapping[Variant, float]  # its weights add up to 0

# Multiples of the step, with their weights for a step of 1.
DIFFERENCES: dict[str, dict[int, float]] = {
    "forward": {0: -1, 1: 1},
    "backward": {-1: -1, 0: 1},
    "central": {-1: -1 / 2, 1: 1 / 2},
    "richardson": {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12},
}
_CENTRAL_BIAS = {-2: -1 / 12, -1: 2 / 12, 1: -2 / 12, 2: 1 / 12}  # central minus Richardson
_SECOND_DIFFERENCE = {-1: 1, 0: -2, 1: 1}


@dataclass(frozen=True)
class Design:
    """The nominal variant is always simulated, whether or not a contrast uses it."""

    contrasts: Sequence[Contrast] = ()
    asks_for_variance: bool = False  # the same contrasts of the variants' variances

    @property
    def variants(self) -> list[Variant]:
        return list(dict.fromkeys(itertools.chain([NOMINAL], *self.contrasts)))


def _moved(moves: Iterable[tuple[Step, int]]) -> Variant:
    made = [(step, multiple) for step, multiple in moves if multiple]
    label = " ".join(step.name + ("+" if multiple > 0 else "-") * abs(multiple) for step, multiple in made)
    return (
        Variant(label, tuple(value for step, multiple in made for value in step.values(multiple))) if made else NOMINAL
    )


def _along(step: Step, stencil: Mapping[int, float], order: int = 1) -> Contrast:
    return {_moved([(step, multiple)]): weight / step.size**order for multiple, weight in stencil.items()}


def gradient(steps: Sequence[Step], difference: str, variance: bool = False) -> Design:
    """One contrast for each parameter. With Richardson, the bias of its central difference follows each."""
    stencils = [DIFFERENCES[difference], *([_CENTRAL_BIAS] if difference == "richardson" else [])]
    return Design([_along(step, stencil) for step in steps for stencil in stencils], variance)


def second_derivatives(steps: Sequence[Step]) -> Design:
    """The upper triangle of the Hessian, row by row."""

    def mixed(a: Step, b: Step) -> Contrast:
        return {_moved([(a, i), (b, j)]): i * j / (4 * a.size * b.size) for i in (-1, 1) for j in (-1, 1)}

    pairs = itertools.combinations_with_replacement(steps, 2)
    return Design([_along(a, _SECOND_DIFFERENCE, order=2) if a is b else mixed(a, b) for a, b in pairs])


def differences_from_nominal(scenarios: Iterable[Variant]) -> Design:
    return Design([{NOMINAL: -1, scenario: 1} for scenario in scenarios])
