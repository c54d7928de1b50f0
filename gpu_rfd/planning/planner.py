"""Makes the plan: chooses the bounds, the layout and the groups, and puts in the numbers.

The choice depends on the network and the design alone: not on the hardware, the output times, the
number of runs or any value but its sign. So it cannot bias an estimate, and all back ends take the same paths.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import ModelError, RequestError, VariantError
from gpu_rfd.expressions.tree import names_in
from gpu_rfd.lowering.lower import lower
from gpu_rfd.lowering.network import SMALL, Network
from gpu_rfd.lowering.observed import Observed
from gpu_rfd.lowering.trackers import Trackers
from gpu_rfd.model import Model
from gpu_rfd.model.scope import Values, at_start, table_at_start
from gpu_rfd.options import Options
from gpu_rfd.planning import costs, grouping
from gpu_rfd.planning.bins import Bins
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.group import Group, Layout
from gpu_rfd.planning.observables import Observables
from gpu_rfd.planning.plan import Contrasts, Plan
from gpu_rfd.planning.starts import Points, Starts

_SELF_SIZING = 0.001  # the fluctuation rate that stands for intervals that size themselves
_UNROLLED_GROUP = 32
_LAZY_GROUP = 256


def stream_key(seed: int, *stream: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=stream).generate_state(1, np.uint64)[0])


def _bounds(network: Network, design: Design, is_pilot: bool, options: Options) -> tuple[float, Layout]:
    """The fluctuation rate, and the layout that goes with it."""
    if options.method != "rfd" and (options.fluctuation not in ("auto", 0) or options.group_size is not None):
        raise RequestError(
            f'fluctuation and group_size tune method="rfd". Leave them out for method="{options.method}".'
        )
    # CRN is defined on the direct method. The others have the same law whatever the bounds.
    if options.fluctuation != "auto" or options.method in ("cfd", "crn"):
        rate = 0.0 if options.fluctuation == "auto" else float(options.fluctuation)
        return rate, "runs" if rate == 0 and len(network.reactions) <= SMALL else "variants"
    variants = 1 if options.method == "independent" else min(len(design.variants), options.group_size or _LAZY_GROUP)
    # Pilots have few runs and ever other numbers of variants, which one kernel of the other layout serves alike.
    if costs.unrolling_pays(network, variants) and not (is_pilot and options.method == "rfd"):
        return 0.0, "runs"
    return 0.0 if costs.intervals_are_futile(network) else _SELF_SIZING, "variants"


def _grouping(design: Design, layout: Layout, options: Options) -> grouping.Grouping:
    if options.method in ("crn", "independent"):
        return grouping.singly(design)
    if options.method == "cfd":
        return grouping.filled(design, 2)
    if layout == "runs" and options.group_size is None:
        return grouping.alike(grouping.evenly(design, _UNROLLED_GROUP))
    return grouping.evenly(design, options.group_size or _LAZY_GROUP)


def _signed_network(model: Model, trackers: Trackers, values: Values, starts: Sequence[Starts]) -> Network:
    """With bounds that rely on no sign which some variant, point or draw may change."""
    network = lower(model, trackers=trackers) if trackers else lower(model)
    relied_on = [network.coefficients[c] for c in network.not_negative]
    crossed = {formula for formula in relied_on if not model.scope.random.isdisjoint(names_in(formula))}
    at_points = (own.values(runs) for own in starts if own.points for runs in own.chunks(own.points.size))
    for some in itertools.chain([values], at_points if relied_on else ()):
        crossed |= {f for f, value in zip(relied_on, at_start(relied_on, some), strict=True) if np.any(value < 0)}
    return lower(model, frozenset(crossed), trackers) if crossed else network


def make_plan(
    model: Model,
    times: Floats,
    design: Design,
    options: Options,
    seed: int,
    pilot: Sequence[int] = (),
    points: Points | None = None,
    bins: Bins | None = None,
) -> Plan:
    """Each value of `pilot` has random streams of its own."""
    fluctuation, layout = _bounds(lower(model), design, bool(pilot), options)
    members, contrasts = _grouping(design, layout, options)
    variants = [variant for group in members for variant in group]
    keys = [stream_key(seed, index if options.method == "independent" else 0, *pilot) for index in range(len(members))]
    points = points and points._replace(moves=design.moves_by_point)
    differs = points or model.scope.random or lower(model).draws
    starts = [Starts(model, group, key, points) for group, key in zip(members, keys, strict=True) if differs]
    try:
        if points:  # the model's own values take no part, so they need not suit the variants
            firsts = [own.values(range(1)) for own in starts]
            values = {name: np.concatenate([first[name][:, 0] for first in firsts]) for name in model.scope.definitions}
        else:
            values = model.start_values([dict(v.values) for v in variants], [v.label for v in variants])
    except ModelError as error:
        raise VariantError(str(error)) from None
    observed = Observed.of(model, options.observables or model.default_observables)
    network = _signed_network(model, observed.trackers, values, starts)
    observables = Observables(observed, network, values, times, model.scope.random, bins)

    rows = network.initial_state(values, len(variants))
    ends = np.cumsum([len(group) for group in members[:-1]], dtype=int)
    table = table_at_start(network.coefficients, values, len(variants))
    initial, coefficients = np.split(rows, ends, axis=1), np.split(table, ends, axis=1)
    groups = [
        Group(
            network,
            tuple(group),
            initial[index],
            coefficients[index],
            times,
            observables.readouts,
            keys[index],
            fluctuation,
            layout,
            options.precision,
            starts[index] if starts else None,
            is_pilot=bool(pilot),
        )
        for index, group in enumerate(members)
    ]
    weighted = Contrasts.of(contrasts)
    if design.weights_by_point is not None:
        weighted = weighted._replace(weight=design.weights_by_point)
    spanned = range(points.size) if points else None
    return Plan(groups, weighted, observables, seed, options.paths, design.asks_for_variance, points=spanned)
