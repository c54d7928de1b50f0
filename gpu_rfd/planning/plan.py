"""A design made concrete: the groups for a back end, and how to combine what it records of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.planning.design import Variant
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.network import Floats, Network
from gpu_rfd.planning.observables import Observables


class Contrasts(NamedTuple):
    """As tables of (term, contrast). Short contrasts are padded with their first variant, at weight 0.

    A variant is a position among those of all groups, of which the nominal one is the first.
    """

    variant: NDArray[np.intp]
    weight: Floats

    @classmethod
    def of(cls, contrasts: Sequence[dict[int, float]]) -> "Contrasts":
        terms = max(map(len, contrasts), default=2)
        variant = [[*c, *[next(iter(c))] * (terms - len(c))] for c in contrasts]
        weight = [[*c.values(), *[0.0] * (terms - len(c))] for c in contrasts]
        return cls(
            np.array(variant, dtype=np.intp).reshape(-1, terms).T,
            np.array(weight, float).reshape(-1, terms).T,
        )

    @property
    def size(self) -> int:
        return int(self.variant.shape[1])


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that a worker needs to summarise any range of runs."""

    groups: list[Group]
    contrasts: Contrasts
    observables: Observables
    seed: int
    keeps_paths: bool
    keeps_spreads: bool  # the moments that the sensitivity of the variance needs
    step_limit: float = math.inf  # a run that takes more steps fails

    @property
    def network(self) -> Network:
        return self.groups[0].network

    @property
    def times(self) -> Floats:
        return self.groups[0].times

    @property
    def variants(self) -> list[Variant]:
        return [variant for group in self.groups for variant in group.members]
