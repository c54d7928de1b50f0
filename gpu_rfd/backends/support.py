"""What each back end can simulate, and the one place that refuses the rest."""

import enum
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from gpu_rfd.errors import UnsupportedError
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.steppers import FixedIntervals, Leaps, SelfSizingIntervals, Stepper, StiffLeaps, TightBounds


class Feature(enum.Enum):
    """This is something that a group may need besides its stepper. The value is its name in a message."""

    EVENTS = "events"
    DRAWS_IN_EVENTS = "random values in events"
    LAWS_OF_TIME = "rates that depend on time"
    TRACKERS = "observables of the whole path"
    BURSTS = "bursts"
    DELAYS = "delays"
    SINGLE_PRECISION = "single precision"


Support: TypeAlias = frozenset[type[Stepper] | Feature]

_REFERENCE: Support = frozenset(
    {TightBounds, FixedIntervals, SelfSizingIntervals, Leaps, StiffLeaps}
    | {Feature.EVENTS, Feature.DRAWS_IN_EVENTS, Feature.LAWS_OF_TIME, Feature.TRACKERS}
    | {Feature.BURSTS, Feature.DELAYS}
)
_KERNELS: Support = _REFERENCE | {Feature.SINGLE_PRECISION}

# It stands here, and not with each back end, so that a refusal can name the others without importing them.
SUPPORT: dict[str, Support] = {
    "cpu": _KERNELS,
    "cupy": _KERNELS,
    "jax": _KERNELS - {Feature.DELAYS, Leaps, StiffLeaps},
    "reference": _REFERENCE,
}


def needs_of(group: Group) -> Iterator[type[Stepper] | Feature]:
    network = group.network
    is_needed = {
        Feature.EVENTS: bool(network.events),
        Feature.DRAWS_IN_EVENTS: network.draws,
        Feature.LAWS_OF_TIME: network.timed,
        Feature.TRACKERS: bool(network.trackers),
        Feature.BURSTS: bool(network.bursts),
        Feature.DELAYS: bool(network.stores),
        Feature.SINGLE_PRECISION: group.precision == "single",
    }
    yield type(group.stepper)
    yield from (feature for feature in Feature if is_needed[feature])


def require_support(backend: str, groups: Iterable[Group]) -> None:
    """Refuse, by its name, the first thing that a back end lacks, and name those that have all that is needed."""
    needs = list(dict.fromkeys(need for group in groups for need in needs_of(group)))
    for need in needs:
        if need not in SUPPORT[backend]:
            what = need.value if isinstance(need, Feature) else need.name
            raise UnsupportedError(f'The "{backend}" back end has no {what}. {_alternatives(needs)}')


def _alternatives(needs: list[type[Stepper] | Feature]) -> str:
    able = [f'"{name}"' for name, support in SUPPORT.items() if support.issuperset(needs)]
    if not able:
        return "No back end has all that this question needs."
    if len(able) == 1:
        return f"Use {able[0]}."
    return f"Use {', '.join(able[:-1])} or {able[-1]}."
