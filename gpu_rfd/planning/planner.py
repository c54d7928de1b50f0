"""Makes the plan of an experiment and a design: its groups of variants, with all their numbers put in."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpu_rfd.errors import ModelError, VariantError
from gpu_rfd.expressions.tree import names_in
from gpu_rfd.lowering.lower import lower
from gpu_rfd.lowering.network import Network
from gpu_rfd.lowering.observed import Observed
from gpu_rfd.lowering.scores import scores_of
from gpu_rfd.lowering.trackers import Tracking, dose_trackers
from gpu_rfd.model import Model
from gpu_rfd.model.scope import Values, at_start, table_at_start
from gpu_rfd.planning.design import Design, Variant
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.methods import LeapingWithTwins
from gpu_rfd.planning.observables import Observables
from gpu_rfd.planning.plan import Contrasts, Plan
from gpu_rfd.planning.starts import Starts
from gpu_rfd.planning.steppers import Stepper, StiffLeaps


def make_plan(experiment: Experiment, design: Design) -> Plan:
    model, method, points = experiment.model, experiment.method, experiment.points
    method.check(model)
    stepper, layout = method.stepper(lower(model), experiment.like or design)
    grouped = (
        method.grouped_like(design, layout, experiment.like) if experiment.like else method.grouped(design, layout)
    )
    members, variants = grouped.members, [variant for group in grouped.members for variant in group]
    keys = [stream_key(experiment.seed, method.stream_of(group), *experiment.stream) for group in range(len(members))]

    points = points and points._replace(moves=design.moves_by_point)
    starts = []
    if points or model.scope.random or lower(model).draws:
        starts = [Starts(model, group, key, points) for group, key in zip(members, keys, strict=True)]
    values = _typical_values(model, variants, starts if points else ())
    follows_rules = method.is_exact and bool(model.rate_rules)
    observed = Observed.of(model, experiment.labels, experiment.burn_in > 0, experiment.may_draw, follows_rules)
    network = _signed_network(model, _tracking(experiment, observed), values, starts, experiment.burn_in > 0)
    observables = Observables(experiment, observed, network, values)

    ends = np.cumsum([len(group) for group in members[:-1]], dtype=int)
    initial = np.split(network.initial_state(values, len(variants)), ends, axis=1)
    coefficients = np.split(table_at_start(network.coefficients, values, len(variants)), ends, axis=1)
    shows_spreads = bool(design.asks_for_variance or experiment.keeps_paths or experiment.bins or experiment.folding)
    groups = [
        Group(
            network=network,
            members=tuple(group),
            initial=initial[index],
            coefficients=coefficients[index],
            times=experiment.times,
            readouts=observables.readouts,
            key=keys[index],
            stepper=_with_resolution(stepper, observables, network.rows.size, shows_spreads or not index),
            layout=layout,
            precision=experiment.precision,
            starts=starts[index] if starts else None,
            is_pilot=bool(experiment.stream),
            start=0 - experiment.burn_in,
            trial_limit=experiment.trial_limit,
            halved=len(group) // 2 if isinstance(method, LeapingWithTwins) else 0,
        )
        for index, group in enumerate(members)
    ]
    contrasts = Contrasts.of(grouped.contrasts)
    if design.weights_by_point is not None:
        weights = design.weights_by_point if grouped.twins_weights is None else grouped.twins_weights
        contrasts = contrasts._replace(weight=weights)
    return Plan(experiment, groups, contrasts, observables, design.asks_for_variance, points and range(points.size))


def _with_resolution(stepper: Stepper, observables: Observables, rows: int, shows_spread: bool) -> Stepper:
    """The noise of a fast count is dear to resolve, and a difference of means is better off without it."""
    if not isinstance(stepper, StiffLeaps):
        return stepper
    readouts, below = observables.readouts.rows, np.zeros(rows)
    of_readouts = np.full(observables.readouts.size, np.inf) if shows_spread else observables.noise_matters_below
    np.maximum.at(below, readouts.entries, of_readouts[readouts.owners])
    return replace(stepper, resolved_below=tuple(below.tolist()))


def _tracking(experiment: Experiment, observed: Observed) -> Tracking:
    """Return all that a run must follow along its path, each part of which adds rows to its state."""
    model, tracking = experiment.model, observed.tracking
    if (
        experiment.ends_like
        and (theirs := Observed.of(model, experiment.ends_like, may_draw=experiment.may_draw).tracking).deciding
    ):
        tracking = tracking._replace(counters=theirs.counters, deciding=theirs.deciding)
    tracking = experiment.method.tracking(model, observed.formulas, tracking)
    doses = dose_trackers(_dosed(model) if experiment.tracks_doses else [])
    if experiment.scored:
        _, trackers, counters = scores_of(model, experiment.scored)
        counters = tuple(dict.fromkeys(tracking.counters + counters))
        tracking = tracking._replace(trackers=tracking.trackers + trackers, counters=counters)
    return tracking._replace(trackers=tracking.trackers + doses)


def _dosed(model: Model) -> list[str]:
    """Return the counts that events or completions change."""
    later = [reaction.then for reaction in model.reactions if reaction.then]
    changed = {name for then in later for name in (*model.changes_of(then), *then.bursts)}.union(model.assigned)
    return [name for name in model.counted if name in changed]


def variant_count(experiment: Experiment, design: Design) -> int:
    """Count the trajectories of one run, with those that several groups repeat."""
    _, layout = experiment.method.stepper(lower(experiment.model), design)
    return sum(map(len, experiment.method.grouped(design, layout).members))


def stream_key(seed: int, *stream: int) -> int:
    """Different streams of one seed are independent."""
    return int(np.random.SeedSequence(seed, spawn_key=stream).generate_state(1, np.uint64)[0])


def _typical_values(model: Model, variants: Sequence[Variant], swept: Sequence[Starts]) -> Values:
    """Return the checked values at time 0, by name as (variant,). In a sweep, they are those of its first run."""
    try:
        if not swept:
            return model.start_values([dict(v.values) for v in variants], [v.label for v in variants])
        firsts = [starts.values(range(1)) for starts in swept]  # the model's own values need not suit the variants
        return {name: np.concatenate([first[name][:, 0] for first in firsts]) for name in model.scope.definitions}
    except ModelError as error:
        raise VariantError(str(error)) from None


def _signed_network(
    model: Model, tracking: Tracking, values: Values, starts: Sequence[Starts], holds_time: bool
) -> Network:
    """Return the network with bounds that rely on no sign which some variant, point or draw may change."""
    network = lower(model)  # which is in the cache
    if any(tracking) or (holds_time and (network.timed or network.events or network.effects or network.rate_rules)):
        network = lower(model, tracking=tracking, holds_time=holds_time)
    relied_on = [network.coefficients[c] for c in network.not_negative]
    if not relied_on:
        return network
    any_sign = {formula for formula in relied_on if not model.scope.random.isdisjoint(names_in(formula))}
    at_points = (each.values(runs) for each in starts if each.points for runs in each.chunks(each.points.size))
    for some_values in itertools.chain([values], at_points):
        for formula, value in zip(relied_on, at_start(relied_on, some_values), strict=True):
            if np.any(value < 0):
                any_sign.add(formula)
    if any_sign:
        return lower(model, frozenset(any_sign), tracking, holds_time)
    return network
