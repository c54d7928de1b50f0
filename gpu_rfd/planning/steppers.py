"""The ways to advance a run. Each back end says which of them it has; see `backends/support.py`.

All but leaps are exact, and couple the variants alike. Those differ in how propensities are bounded, and so in speed.
"""

import abc
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.lowering.network import SMALL, Network
from gpu_rfd.planning.costs import renewal_costs

_LEAST_FIXED_RATE = 0.005  # a smaller `fluctuation` asks for intervals that size themselves
_HUB = 64  # reactions that read one species, from which renewing its interval is dear
_CUSHION = 8.0  # molecules; with fewer, the small counts of a large network would be renewed at most firings
_WASTE_PER_WINDOW = 3.0  # trials that renewing a window costs, apart from one for each law that it bounds
_WASTE_PER_TIGHT_WINDOW = 8.0  # more, as all the runs of a team wait for it


class IntervalSettings(NamedTuple):
    """Holds a stepper's numbers for one network. They are run-time data, so one kernel serves any of them."""

    min_width: Floats  # (row,): the least half-width of a fluctuation interval
    renewal_costs: Floats  # (row,): in trials. An interval sizes itself where this is above 0
    cushion: float = 0  # another least half-width, which gives way to half of a smaller count
    window_patience: float = 1  # the wasted candidates that halve a window of time


@dataclass(frozen=True)
class Stepper(abc.ABC):
    fluctuation: float  # the argument that asks for it, which a result records
    name: ClassVar[str]  # as a message has it
    is_lazy: ClassVar[bool]  # whether its bounds outlast a trial

    @abc.abstractmethod
    def settings(self, network: Network, count_limit: float) -> IntervalSettings: ...


@dataclass(frozen=True)
class TightBounds(Stepper):
    """A reaction's bound is its largest propensity over the variants, renewed at every trial."""

    fluctuation: float = 0.0
    name = "tight bounds"
    is_lazy = False

    def settings(self, network: Network, count_limit: float) -> IntervalSettings:
        nothing = np.zeros(network.rows.size)
        return IntervalSettings(min_width=nothing, renewal_costs=nothing, window_patience=_WASTE_PER_TIGHT_WINDOW)


@dataclass(frozen=True)
class FixedIntervals(Stepper):
    """This is the paper's rule: bounds hold while each count X stays within X ± fluctuation × X."""

    name = "fixed intervals"
    is_lazy = True

    def settings(self, network: Network, count_limit: float) -> IntervalSettings:
        """In a large network most species are absent, and a bound of one molecule for each would swamp the true rates.

        But renewing a building block that many reactions read is dear. A count strays w in about w² firings,
        so a width that grows as the root of its readers keeps the cost of a trial level.
        """
        readers, is_small = network.dependents.lengths, len(network.reactions) <= SMALL
        is_hub = readers >= max(_HUB, np.sqrt(len(network.reactions)))
        width = np.where(is_hub, np.floor(np.sqrt(readers) / 4), float(is_small))
        return IntervalSettings(
            min_width=np.where(network.rows.is_count, width, 0.0),
            renewal_costs=np.zeros(network.rows.size),
            cushion=0.0 if is_small else _CUSHION,
        )


@dataclass(frozen=True)
class SelfSizingIntervals(Stepper):
    """Each interval finds its own width during a run, as `cpu_reference/widths.py` describes."""

    fluctuation: float = 0.001
    name = "self-sizing intervals"
    is_lazy = True

    def settings(self, network: Network, count_limit: float) -> IntervalSettings:
        is_unread = (network.dependents.lengths == 0) & network.rows.is_count & ~network.is_watched
        return IntervalSettings(
            min_width=np.where(is_unread, count_limit, 0.0),  # so that it is never renewed
            renewal_costs=renewal_costs(network),
            window_patience=_WASTE_PER_WINDOW + len(network.timed_laws),
        )


@dataclass(frozen=True)
class Leaps(TightBounds):
    """Takes leaps as `cpu_reference/leap.py` describes, which also says what the numbers mean."""

    accuracy: float = 0.05
    tau: float | None = None
    name = "leaps"


@dataclass(frozen=True)
class StiffLeaps(Leaps):
    """Takes leaps as `cpu_reference/stiff_leap.py` describes."""

    resolved_below: tuple[float, ...] = ()  # for each row. The planner fills it in


def stepper_for(fluctuation: float) -> Stepper:
    """Return what a number for the option `fluctuation` means."""
    if fluctuation == 0:
        return TightBounds()
    if fluctuation < _LEAST_FIXED_RATE:
        return SelfSizingIntervals(fluctuation)
    return FixedIntervals(fluctuation)
