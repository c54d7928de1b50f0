"""The choices of `method=`. Each says how the variants of a design are grouped, coupled and advanced.

A method looks at the network and the design alone: not at the hardware, the output times, the number of runs or any
value but its sign. So it cannot bias an estimate, and all back ends take the same paths.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

from gpu_rfd.errors import RequestError
from gpu_rfd.expressions.tree import Expression
from gpu_rfd.lowering.network import SMALL, Network
from gpu_rfd.lowering.trackers import Tracking
from gpu_rfd.lowering.watching import watched_by_leaps
from gpu_rfd.model import Model
from gpu_rfd.options import Options
from gpu_rfd.planning import costs, grouping
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.group import Layout
from gpu_rfd.planning.steppers import Leaps, SelfSizingIntervals, Stepper, StiffLeaps, TightBounds, stepper_for

# These are the most variants in a group. More share each draw, but their bounds grow loose as they drift apart.
_UNROLLED_GROUP = 32  # with runs across the lanes: the threads of a warp
_LAZY_GROUP = 256
_LEAPING_GROUP, _STIFF_GROUP = 12, 7  # each exact firing of one variant costs all of them a trial
_STIFF_PAIR = 3  # the two sides of a central difference, with room for the nominal variant


@dataclass(frozen=True)
class Method(abc.ABC):
    """Unless a subclass says otherwise, a method is exact and takes tight bounds."""

    name: ClassVar[str]
    is_exact: ClassVar[bool] = True
    is_coupled: ClassVar[bool] = True  # whether variants that start alike stay correlated
    suits_controls: ClassVar[bool] = False  # whether it gets control variates unasked
    is_stiff: bool = field(default=False, kw_only=True)  # whether it takes stiff leaps

    def check(self, model: Model) -> None:  # noqa: B027, as an exact method takes any
        """Refuse a model that this method cannot simulate."""

    def stepper(self, network: Network, design: Design) -> tuple[Stepper, Layout]:
        return _with_its_layout(TightBounds(), network)

    @abc.abstractmethod
    def grouped(self, design: Design, layout: Layout) -> grouping.Grouping:
        """Decide which variants share a run."""

    def grouped_like(self, design: Design, layout: Layout, like: Design) -> grouping.Grouping:
        """Group a pilot's variants so that it can use the kernel of the design that it serves."""
        if layout != "runs":  # only that kernel is compiled for a number of variants
            return self.grouped(design, layout)
        size = max(map(len, self.grouped(like, layout).members))
        return grouping.alike(grouping.filled(design, size), size)

    def stream_of(self, group: int) -> int:
        """Return the number of the random streams that a group draws from."""
        return 0

    def tracking(self, model: Model, observables: Sequence[Expression], tracking: Tracking) -> Tracking:
        """Add whatever this method must follow along a path, beyond what the observables need."""
        return tracking

    def for_choosing_steps(self) -> "Method":
        return self


@dataclass(frozen=True)
class Rfd(Method):
    """This is the rejection-based finite difference method, whose variants share each candidate."""

    name = "rfd"
    suits_controls = True
    fluctuation: float | str = "auto"
    group_size: int | None = None

    def stepper(self, network: Network, design: Design) -> tuple[Stepper, Layout]:
        if self.fluctuation != "auto":
            return _with_its_layout(stepper_for(float(self.fluctuation)), network)
        return _cheapest_stepper(network, min(len(design.variants), self.group_size or _LAZY_GROUP))

    def grouped(self, design: Design, layout: Layout) -> grouping.Grouping:
        if layout == "runs" and self.group_size is None:
            return grouping.alike(grouping.evenly(design, _UNROLLED_GROUP))
        return grouping.evenly(design, self.group_size or _LAZY_GROUP)


@dataclass(frozen=True)
class Cfd(Method):
    """This is anderson's coupled finite differences, which couple the variants of one contrast at a time."""

    name = "cfd"

    def grouped(self, design: Design, layout: Layout) -> grouping.Grouping:
        return grouping.filled(design, 2)


@dataclass(frozen=True)
class Crn(Method):
    """This is the method of common random numbers, in which each variant runs alone from the same streams."""

    name = "crn"
    is_coupled = False

    def grouped(self, design: Design, layout: Layout) -> grouping.Grouping:
        return grouping.singly(design)

    def grouped_like(self, design: Design, layout: Layout, like: Design) -> grouping.Grouping:
        return grouping.singly(design)


@dataclass(frozen=True)
class Independent(Crn):
    """Each variant runs alone, from streams of its own."""

    name = "independent"
    is_tight: bool = False  # as `fluctuation=0` asks

    def stepper(self, network: Network, design: Design) -> tuple[Stepper, Layout]:
        return super().stepper(network, design) if self.is_tight else _cheapest_stepper(network, variants=1)

    def stream_of(self, group: int) -> int:
        return group


@dataclass(frozen=True)
class Leaping(Method):
    """This is the method of coupled leaps.

    `leaps/` chooses the accuracies, and `cpu_reference/leap.py` says what they mean.
    """

    name = "leap"
    is_exact = False
    suits_controls = True
    tau: float | None = None
    accuracy: float = 0.05
    pilot_accuracy: float = 0.12  # coarse, as the steps that a pilot compares have their bias in common

    def check(self, model: Model) -> None:
        if delayed := [reaction.label for reaction in model.reactions if reaction.delay or reaction.initial_delay]:
            raise RequestError(
                f'method="leap" cannot follow the delay of reaction {delayed[0]!r}. Use the exact method="rfd", or '
                "write the delay as a chain of reactions."
            )

    def stepper(self, network: Network, design: Design) -> tuple[Stepper, Layout]:
        return (StiffLeaps if self.is_stiff else Leaps)(accuracy=self.accuracy, tau=self.tau), "leaps"

    def grouped(self, design: Design, layout: Layout) -> grouping.Grouping:
        if not self.is_stiff:
            return grouping.evenly(design, _LEAPING_GROUP)
        # A stiff trial is dear beside its draws. So a group only pays where most variants serve several contrasts.
        are_shared = sum(map(len, design.contrasts)) > 1.5 * len(design.variants)
        groups = grouping.evenly(design, _STIFF_GROUP if are_shared else _STIFF_PAIR)
        return grouping.after_the_nominal(groups)  # for whose spread alone the noise of fast counts is resolved

    def tracking(self, model: Model, observables: Sequence[Expression], tracking: Tracking) -> Tracking:
        return tracking._replace(watched=watched_by_leaps(model, observables))

    def for_choosing_steps(self) -> Method:
        return replace(self, accuracy=self.pilot_accuracy)


@dataclass(frozen=True)
class LeapingWithTwins(Leaping):
    """Each variant has a twin that takes every leap in two, and the gaps between them are further contrasts."""

    def grouped(self, design: Design, layout: Layout) -> grouping.Grouping:
        return grouping.with_twins(super().grouped(design, layout), design.weights_by_point)


def method_of(options: Options) -> Method:
    """Return the method that some options ask for, or refuse options that do not go with it."""
    if options.method == "rfd":
        return Rfd(options.fluctuation, options.group_size)
    if options.method == "master":
        raise RequestError(
            'method="master" serves simulate, sensitivity, distribution and fit. For this question use method="rfd".'
        )
    if options.fluctuation not in ("auto", 0) or options.group_size is not None:
        raise RequestError(
            f'fluctuation and group_size tune method="rfd". Leave them out for method="{options.method}".'
        )
    if options.method == "leap" and options.precision == "single":
        raise RequestError('precision="single" does not support method="leap". Use "double".')
    others = (Cfd(), Crn(), Independent(is_tight=options.fluctuation == 0), Leaping(options.tau))
    return next(method for method in others if method.name == options.method)


def _cheapest_stepper(network: Network, variants: int) -> tuple[Stepper, Layout]:
    if costs.unrolling_pays(network, variants):
        return TightBounds(), "runs"
    if costs.intervals_are_futile(network):
        return TightBounds(), "variants"
    return SelfSizingIntervals(), "variants"


def _with_its_layout(stepper: Stepper, network: Network) -> tuple[Stepper, Layout]:
    if stepper.is_lazy or len(network.reactions) > SMALL:
        return stepper, "variants"
    return stepper, "runs"
