"""Chooses the bounds, the layout and which variants share a run.

The choice depends on the network and the design alone: not on the hardware, the output times, the
number of runs or anything simulated. So it cannot bias an estimate, and all back ends take the same paths.
"""

from typing import NamedTuple

from gpu_rfd.design import NOMINAL, Design, Variant
from gpu_rfd.errors import RequestError
from gpu_rfd.network import SMALL, Network
from gpu_rfd.options import Options
from gpu_rfd.problem import Layout

_LAZY_FLUCTUATION = 0.03
_UNROLLED_GROUP = 32
_LAZY_GROUP = 256


class Group(NamedTuple):
    """Variants that share each candidate draw."""

    variants: list[Variant]
    stream: int  # groups with the same number use the same random numbers


class Plan(NamedTuple):
    fluctuation: float
    layout: Layout
    groups: list[Group]
    # Each contrast's weights, by position among all the groups' variants. Position 0 is the nominal variant.
    contrasts: list[dict[int, float]]

    @property
    def variants(self) -> list[Variant]:
        return [variant for group in self.groups for variant in group.variants]


def _grouped(design: Design, size: int) -> tuple[list[Group], list[dict[int, float]]]:
    """Fill groups of up to `size` variants. A contrast is never split, so a variant may recur in several."""
    groups, contrasts, start = [{NOMINAL: 0}], [], 0
    for contrast in design.contrasts:
        group = groups[-1]
        new = sum(variant not in group for variant in contrast)
        if new and len(group) > 1 and len(group) + new > size:
            start, group = start + len(group), {}
            groups.append(group)
        contrasts.append({start + group.setdefault(variant, len(group)): w for variant, w in contrast.items()})
    return [Group(list(group), 0) for group in groups], contrasts


def _evenly_grouped(design: Design, most: int) -> tuple[list[Group], list[dict[int, float]]]:
    """As few groups as `most` allows, of about equal size."""
    best = _grouped(design, most)
    for size in range(min(most, len(design.variants)) - 1, 0, -1):
        smaller = _grouped(design, size)
        if len(smaller[0]) > len(best[0]):
            break
        best = smaller
    return best


def plan(network: Network, design: Design, options: Options) -> Plan:
    small = len(network.reactions) <= SMALL
    if options.method != "rfd" and (options.fluctuation not in ("auto", 0) or options.group_size is not None):
        raise RequestError(
            f'fluctuation and group_size tune method="rfd". Leave them out for method="{options.method}".'
        )
    if options.fluctuation != "auto":
        fluctuation = float(options.fluctuation)
    else:
        # CRN is defined on the direct method. The others have the same law whatever the bounds.
        fluctuation = 0.0 if small or options.method in ("cfd", "crn") else _LAZY_FLUCTUATION
    layout: Layout = "runs" if small and fluctuation == 0 else "variants"

    if options.method in ("crn", "independent"):
        position = {variant: index for index, variant in enumerate(design.variants)}
        groups = [Group([variant], index * (options.method == "independent")) for variant, index in position.items()]
        contrasts = [{position[variant]: w for variant, w in contrast.items()} for contrast in design.contrasts]
    elif options.method == "cfd":
        groups, contrasts = _grouped(design, 2)
    else:
        most = options.group_size or (_UNROLLED_GROUP if layout == "runs" else _LAZY_GROUP)
        groups, contrasts = _evenly_grouped(design, most)
    return Plan(fluctuation, layout, groups, contrasts)
