"""Which variants share a run."""

import bisect
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.planning.design import NOMINAL, Design, Variant


class Grouping(NamedTuple):
    """Variants are numbered through all groups, in their order."""

    members: list[list[Variant]]  # of each group
    contrasts: list[dict[int, float]]  # weights by position among all the groups' variants
    twins_weights: Floats | None = None  # in a sweep with twins, the weights as (term, point, contrast)


def singly(design: Design) -> Grouping:
    """Put each variant in a group by itself."""
    position = {variant: index for index, variant in enumerate(design.variants)}
    contrasts = [{position[variant]: w for variant, w in contrast.items()} for contrast in design.contrasts]
    return Grouping([[variant] for variant in position], contrasts)


def filled(design: Design, size: int) -> Grouping:
    """Return groups of up to `size` variants. A contrast is never split, so a variant may recur in several."""
    groups, contrasts = [{NOMINAL: 0}], []  # a group has each variant's place in it
    start = 0  # the number of the last group's first variant
    for contrast in design.contrasts:
        group = groups[-1]
        new = sum(variant not in group for variant in contrast)
        if new and len(group) > 1 and len(group) + new > size:
            start, group = start + len(group), {}
            groups.append(group)
        contrasts.append({start + group.setdefault(variant, len(group)): w for variant, w in contrast.items()})
    return Grouping([list(group) for group in groups], contrasts)


def evenly(design: Design, most: int) -> Grouping:
    """Return as few groups as `most` allows, of about equal size."""
    best = filled(design, most)
    if len(best.members) == 1:
        return best
    sizes = range(1, most + 1)

    def needs_no_more_groups(size: int) -> bool:
        return len(filled(design, size).members) <= len(best.members)

    return filled(design, sizes[bisect.bisect_left(sizes, True, key=needs_no_more_groups)])


def after_the_nominal(grouping: Grouping) -> Grouping:
    """Put a group of the nominal variant alone in front, which no contrast reads."""
    contrasts = [{1 + position: weight for position, weight in each.items()} for each in grouping.contrasts]
    return Grouping([[NOMINAL], *grouping.members], contrasts) if contrasts else grouping


def with_twins(grouping: Grouping, weights_by_point: Floats | None) -> Grouping:
    """Each group is followed by its variants again, as twins.

    After the contrasts come the gaps: of the nominal variant from its twin, and of each contrast from the twins'.
    """
    own, twin, start = list[int](), list[int](), 0
    for size in map(len, grouping.members):
        own += range(start, start + size)
        twin += range(start + size, start := start + 2 * size)
    contrasts = [{own[position]: weight for position, weight in each.items()} for each in grouping.contrasts]
    gaps = [
        {places[position]: sign * weight for places, sign in ((own, 1), (twin, -1)) for position, weight in c.items()}
        for c in ({0: 1.0}, *grouping.contrasts)
    ]
    by_point = None if weights_by_point is None else _with_gaps(weights_by_point, grouping.contrasts)
    return Grouping([group + group for group in grouping.members], contrasts + gaps, by_point)


def _with_gaps(weights: Floats, contrasts: list[dict[int, float]]) -> Floats:
    """Extend a sweep's weights (term, point, contrast) by those of the gaps."""
    count = len(contrasts)
    extended = np.zeros((2 * max(map(len, contrasts), default=1), weights.shape[1], 2 * count + 1))
    extended[: len(weights), :, :count] = weights
    extended[:2, :, count] = [[1], [-1]]
    for index, terms in enumerate(map(len, contrasts)):
        own = weights[:terms, :, index]
        extended[: 2 * terms, :, count + 1 + index] = np.concatenate([own, -own])
    return extended


def alike(grouping: Grouping, least_size: int = 1) -> Grouping:
    """Return groups of one size, which share an unrolled kernel.

    Repeating a variant changes no bound, and so no path.
    """
    size = max(least_size, *map(len, grouping.members))
    moved = [index * size + place for index, group in enumerate(grouping.members) for place in range(len(group))]
    return Grouping(
        [group + group[-1:] * (size - len(group)) for group in grouping.members],
        [{moved[position]: weight for position, weight in contrast.items()} for contrast in grouping.contrasts],
    )
