"""Refuses, before any simulation, what cannot work, and warns of what may surprise."""

import numpy as np

from cpu_reference import RunError
from cpu_reference.network import require
from gpu_rfd import limits
from gpu_rfd.arrays import Floats
from gpu_rfd.diagnosis.failures import explain_failure
from gpu_rfd.errors import RequestError, SimulationError
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.plan import Plan

_LARGEST_LINEAR = 200  # species, for the matrix exponential
_DRAWN_RUNS = 4096


def check_feasible(plan: Plan, runs: int = 1) -> None:
    """Every point of a sweep is looked at, and the draws of the first runs."""
    for group in plan.groups:
        drawn = min(runs, _DRAWN_RUNS) if group.starts and group.starts.model.scope.random else 1
        for some in group.starts.chunks(max(plan.round_size, drawn)) if group.starts else [range(1)]:
            initial, coefficients = group.values_for(some)
            if group.precision == "single":
                _check_single(group, coefficients)
            if failure := _failure_at_start(group, initial, coefficients):
                raise explain_failure(failure, group, some)
    _check_growth(plan.groups[0])


def _check_single(group: Group, coefficients: Floats) -> None:
    if group.network.timed or group.network.events:
        raise RequestError('precision="single" does not support events or rates that depend on time. Use "double".')
    if group.network.trackers:
        raise RequestError('precision="single" does not support observables of the whole path. Use "double".')
    if np.abs(group.network.change).max() > 2**20:
        raise RequestError('A stoichiometry above 2^20 is beyond precision="single". Use "double".')
    size, single = np.abs(np.append(coefficients, group.times)), np.finfo(np.float32)
    if (outside := np.isfinite(size) & (size > 0) & ((size < single.tiny) | (size > single.max))).any():
        raise RequestError(f'The value {size[outside][0]:g} is beyond the range of precision="single". Use "double".')


def _failure_at_start(group: Group, initial: Floats, coefficients: Floats) -> RunError | None:
    network = group.network
    x = np.broadcast_to(initial, (*initial.shape[:2], max(initial.shape[2], coefficients.shape[2])))
    t = np.zeros(x.shape[2])
    try:
        require(x[: network.counts] < group.count_limit, "overflow", t, x)
        # As from half a molecule of a fixed dimerising species.
        require(coefficients[np.unique(network.rate)] >= 0, "propensity", t, x)
        if network.laws and not network.events:  # an event at time 0 could change the state first
            formulas = [law.exact for law in network.laws.values()]
            values = np.array(ArrayFormulas(network, coefficients).values(formulas, x, 0.0))
            require((values >= 0) & np.isfinite(values), "propensity", t, x)
    except RunError as failure:
        return failure
    return None


@np.errstate(all="ignore")
def _check_growth(group: Group) -> None:
    """The means of a first-order network are known, so an explosion need not be waited for."""
    network = group.network
    if network.laws or network.events or network.factor.shape[1] > 1 or network.rows > _LARGEST_LINEAR:
        return
    drift = np.zeros((network.rows, network.rows))
    np.add.at(drift, (network.changed, network.factor), network.change * group.coefficients[network.rate, :1])
    reached = group.initial[:, 0] > 0
    for _ in range(network.rows):
        reached |= (drift[:, reached] > 0).any(axis=1)
    drift = (drift * group.times[-1])[np.ix_(reached, reached)]
    if not np.isfinite(drift).all() or np.linalg.eigvals(drift).real.max() < 1:
        return
    # (1 + A/n)^n, saturated so that an explosion stays finite.
    squarings = int(np.log2(np.abs(drift).sum())) + 12
    growth = np.eye(len(drift)) + drift / 2.0**squarings
    for _ in range(squarings):
        growth = np.minimum(growth @ growth, 1e100)
    mean = growth @ group.initial[reached, 0]
    if mean.max() >= group.count_limit:
        name = network.state[np.flatnonzero(reached)[mean.argmax()]]
        raise SimulationError(
            f"The count of {name!r} grows exponentially and would overflow: by time {group.times[-1]:g} its mean "
            f"passes the limit of {limits.COUNT[group.precision]:,}. Stop earlier, or limit the growth."
        )
