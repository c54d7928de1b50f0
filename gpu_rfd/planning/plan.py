"""A design made concrete: the groups for a back end, and how to combine what it records of them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.errors import UnsupportedError
from gpu_rfd.lowering.network import Network
from gpu_rfd.planning.design import Variant
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.leap_bias import LeapBias
from gpu_rfd.planning.observables import Observables


class Contrasts(NamedTuple):
    """Holds contrasts as tables of (term, contrast). Short contrasts are padded with their first variant, at weight 0.

    A variant is a position among those of all groups, of which the nominal one is the first. In a sweep the steps
    differ from point to point, and the weights are (term, point, contrast).
    """

    variant: NDArray[np.intp]
    weight: Floats

    @classmethod
    def of(cls, contrasts: Sequence[dict[int, float]]) -> "Contrasts":
        terms = max(map(len, contrasts), default=2)
        variant = np.zeros((terms, len(contrasts)), np.intp)
        weight = np.zeros((terms, len(contrasts)))
        for column, contrast in enumerate(contrasts):
            variant[:, column] = next(iter(contrast))
            variant[: len(contrast), column] = list(contrast)
            weight[: len(contrast), column] = list(contrast.values())
        return cls(variant, weight)

    @property
    def terms(self) -> int:
        return len(self.variant)

    @property
    def size(self) -> int:
        return int(self.variant.shape[1])

    @property
    def spread_weight(self) -> Floats:
        """Return the weights with axes of length 1 for the time and the observable."""
        return self.weight[..., None, None, :]


@dataclass(frozen=True, eq=False)
class Plan:
    """Holds everything that a worker needs to summarise any range of runs."""

    experiment: Experiment
    groups: list[Group]
    contrasts: Contrasts
    observables: Observables
    keeps_spreads: bool  # the moments that the sensitivity of the variance needs
    points: range | None = None  # of a sweep, whose summaries have the point as a further first axis
    stays_plain: Flags | None = None  # (contrast,): whether it may use no control. It is None if there are none
    abruptness: float = 0  # what controls may leave in a rare run, as `controls/abruptness.py` measures it
    leap_bias: LeapBias = field(default_factory=LeapBias)

    @property
    def has_controls(self) -> bool:
        """Say whether its runs yield control variates."""
        return self.groups[0].controls is not None

    @property
    def uses_controls(self) -> bool:
        """Say whether its estimates do, which may also be from saved runs alone."""
        return self.stays_plain is not None

    @property
    def round_size(self) -> int:
        """Return the runs that give each point one."""
        return len(self.points) if self.points else 1

    def at(self, points: range) -> "Plan":
        """Return the plan for the statistics of some points."""
        if self.points is None:
            return self
        weight = self.contrasts.weight
        if weight.ndim == 3:
            weight = weight[:, points.start : points.stop]
        return replace(self, contrasts=self.contrasts._replace(weight=weight), points=points)

    def recording_states(self, times: Floats) -> "Plan":
        """Return a plan of the same runs whose paths hold the whole state at some times, and that takes no contrasts.

        In place of the observables come the rows but for the constant one, and then any readouts that are not a row.
        """
        readouts, _ = self.observables.readouts.after_rows(self.network.rows.size - 1)
        return replace(
            self,
            groups=[replace(group, times=times, readouts=readouts) for group in self.groups],
            contrasts=Contrasts.of([]),
            observables=self.observables.as_readouts(readouts, times),
            experiment=replace(self.experiment, keeps_paths=True, folding=None),
            keeps_spreads=False,
        )

    def starting_from(self, time: float, states: Floats) -> "Plan":
        """Return a plan whose runs start at a time from states (run, row, variant), as `recording_states` gives them.

        The runs draw new random numbers only if the plan has another seed than the one that led to the states.
        """
        if self.network.stores:
            raise UnsupportedError("A model with delays cannot start from a given state, which lacks what is pending.")
        rows = self.network.rows.size - 1
        whole = np.concatenate([states[:, :rows], np.ones_like(states[:, :1])], axis=1)
        parts = np.split(whole, np.cumsum([group.variants for group in self.groups[:-1]], dtype=int), axis=2)
        groups = [replace(group, start=time, given_states=its) for group, its in zip(self.groups, parts, strict=True)]
        return replace(self, groups=groups)

    def constants_for(self, runs: range) -> dict[str, Floats]:
        """Return the observables' constants, as (run, 1, variant) where the runs differ, or else (variant,)."""
        constants = dict(self.observables.constants)
        of_groups = [group.starts for group in self.groups if group.starts]
        for name in constants.keys() & {name for starts in of_groups for name in starts.varying}:
            tables = [
                np.broadcast_to(starts.values(runs)[name], (len(starts.variants), len(runs))) for starts in of_groups
            ]
            constants[name] = np.concatenate(tables).T[:, None]
        return constants

    @property
    def network(self) -> Network:
        return self.groups[0].network

    @property
    def times(self) -> Floats:
        return self.observables.times

    @functools.cached_property
    def variants(self) -> list[Variant]:
        return [variant for group in self.groups for variant in group.members]
