"""Makes the plan: chooses the bounds, the layout and the groups, and puts in the numbers.

The choice depends on the network and the design alone: not on the hardware, the output times, the
number of runs or any value but its sign. So it cannot bias an estimate, and all back ends take the same paths.
"""

from collections.abc import Sequence

import numpy as np

from gpu_rfd.errors import ModelError, RequestError, VariantError
from gpu_rfd.model import Model
from gpu_rfd.model.scope import table_at_start
from gpu_rfd.options import Options
from gpu_rfd.planning import costs, grouping
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.group import Group, Layout
from gpu_rfd.planning.lowering import lower
from gpu_rfd.planning.network import SMALL, Floats, Network
from gpu_rfd.planning.observables import Observables
from gpu_rfd.planning.plan import Contrasts, Plan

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


def make_plan(
    model: Model, times: Floats, design: Design, options: Options, seed: int, pilot: Sequence[int] = ()
) -> Plan:
    """Each value of `pilot` has random streams of its own."""
    network = lower(model)
    fluctuation, layout = _bounds(network, design, bool(pilot), options)
    members, contrasts = _grouping(design, layout, options)
    variants = [variant for group in members for variant in group]
    try:
        values = model.start_values([dict(v.values) for v in variants], [v.label for v in variants])
    except ModelError as error:
        raise VariantError(str(error)) from None
    table = table_at_start(network.coefficients, values, len(variants))
    if len(crossed := network.not_negative[(table[network.not_negative] < 0).any(axis=1)]):
        network = lower(model, frozenset(network.coefficients[c] for c in crossed))
        table = table_at_start(network.coefficients, values, len(variants))
    labels = options.observables or model.default_observables
    if not labels:
        raise RequestError("The model has nothing to observe. Add a species, or give observables=.")
    observables = Observables(model, network, labels, values, times)

    triggers = [np.full(len(variants), float(event.initial_value)) for event in model.events]
    rows = np.array([*(values[name] for name in network.state), *triggers, np.ones(len(variants))])
    ends = np.cumsum([len(group) for group in members[:-1]], dtype=int)
    initial, coefficients = np.split(rows, ends, axis=1), np.split(table, ends, axis=1)
    groups = [
        Group(
            network,
            tuple(group),
            initial[index],
            coefficients[index],
            times,
            observables.readouts,
            stream_key(seed, index if options.method == "independent" else 0, *pilot),
            fluctuation,
            layout,
            options.precision,
        )
        for index, group in enumerate(members)
    ]
    return Plan(groups, Contrasts.of(contrasts), observables, seed, options.paths, design.asks_for_variance)
