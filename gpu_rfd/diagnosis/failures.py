"""Turns a failed run into a message that names the cause."""

from collections.abc import Iterable

import numpy as np

from cpu_reference import RunError
from gpu_rfd import limits
from gpu_rfd.errors import SimulationError, listing
from gpu_rfd.expressions.printing import number_text
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.planning.group import Group

_MOST_SHOWN = 12


def _state_text(failure: RunError, group: Group, variant: int, first: Iterable[int] = ()) -> str:
    names = group.network.state
    rows = list(dict.fromkeys([*first, *range(len(names))]))
    shown = [f"{names[row]} = {number_text(failure.state[row, variant])}" for row in rows[:_MOST_SHOWN]]
    return ", ".join(shown + ["…"] * (len(rows) > _MOST_SHOWN)) or "(empty)"


@np.errstate(all="ignore")
def explain_failure(failure: RunError, group: Group, runs: range) -> SimulationError:
    network, x, t = group.network, failure.state[:, :, None], np.array([failure.time])
    run = runs[failure.run]
    laws = ArrayFormulas(network, group.values_for(range(run, run + 1))[1])
    place = f" of {group.starts.place(run)}" if group.starts else ""

    def when(variant: int) -> str:
        label = group.members[variant].label
        return f"at time {failure.time:.6g}{place}" + f" in the variant {label!r}" * (label != "nominal")

    def first(flags: np.ndarray) -> tuple[int, int]:
        row, variant = np.unravel_index(np.argmax(flags), flags.shape)[:2]
        return int(row), int(variant)

    if failure.cause == "propensity":
        exact = laws.propensities(x, t)
        valid = (exact >= 0) & (exact <= np.finfo(float if group.precision == "double" else np.float32).max)
        if valid.all():  # a law of time that has no bound just ahead, or a total that overflows
            highest = laws.bounds(x, x, t, t + 4 * np.spacing(np.maximum(t, 1e-300)))[1]
            j, variant = first(np.where(highest >= 0, highest, np.inf))
            value = "about to become negative, undefined or unbounded"
        else:
            j, variant = first(~valid)
            value = f"{exact[j, variant, 0]:g}".replace("nan", "NaN")
        reads = np.searchsorted(network.dependents.starts, np.flatnonzero(network.dependents.entries == j), "right") - 1
        remedy = (
            "Correct the law. If it is that of an ODE model, system_size= (--system-size) runs it backward instead."
            if value.startswith("-")
            else "Correct the law. If it divides by a species that ran out, a larger system_size may avoid that."
        )
        state = _state_text(failure, group, variant, [int(row) for row in reads if row < len(network.state)])
        return SimulationError(
            f"The propensity of reaction {network.reactions[j].label!r} is {value} {when(variant)}, in the state "
            f"{state}. A propensity must be finite and not negative. {remedy}"
        )
    if failure.cause == "overflow":
        row, variant = first(x[: network.counts])
        remedy = 'Use precision="double".' if group.precision == "single" else "Does the model grow without bound?"
        return SimulationError(
            f"The count of {network.state[row]!r} reached {x[row, variant, 0]:.6g} {when(variant)}. It would overflow: "
            f"{group.precision} precision is exact only up to {limits.COUNT[group.precision]:,}, "
            f"and the limit here is {max(0, group.count_limit):,.0f}. {remedy}"
        )
    if failure.cause == "assignment":
        invalid = np.isnan(x[: len(network.state)])
        invalid[: network.counts] |= (x[: network.counts] < 0) | (x[: network.counts] >= group.count_limit)
        row, variant = first(invalid)
        names = [event.source.name for event in network.events if row in dict(event.assignments)]
        return SimulationError(
            f"An event ({listing(names)}) set {network.state[row]!r} to {x[row, variant, 0]:g} {when(variant)}. "
            "A value must be defined, and a count from 0 to 2^53. Correct the assignment, for example with max(0, ...)."
            + " A draw is undefined if its arguments are out of range, or its truncation leaves nothing."
            * network.draws
        )
    if failure.cause == "cascade":
        return SimulationError(
            f"The events {listing(event.source.name for event in network.events)} keep triggering each other at time "
            f"{failure.time:.6g}: a cascade passed the limit of {limits.EVENT_CASCADE:,} events, or one was "
            "triggered again with other values before its turn. Break the cycle in their triggers."
        )
    return SimulationError(
        f"After time {failure.time:.6g}, {limits.TRIGGER_SEARCH:,} trials did not find when a trigger changes. "
        f"Use `time` only once in the trigger of {listing(event.source.name for event in network.timed_events)}."
    )
