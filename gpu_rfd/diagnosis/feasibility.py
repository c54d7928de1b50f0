"""Refuses, before any simulation, a plan that is sure to fail."""

from collections.abc import Iterable

import numpy as np

from cpu_reference import RunError
from cpu_reference.network import require
from cpu_reference.rows import block
from gpu_rfd import limits
from gpu_rfd.arrays import Floats
from gpu_rfd.diagnosis.failures import explain_failure
from gpu_rfd.errors import RequestError, SimulationError
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.plan import Plan

_LARGEST_LINEAR = 200  # rows, up to which a matrix exponential takes no time
_DRAWN_RUNS = 4096  # whose random values are checked beforehand. Later ones are checked as their batch starts
_SINGLE_STOICHIOMETRY = 2**20  # a kernel packs the changes into the 23 bits of a float's fraction
_SATURATED = 1e100  # a growth factor that is past any limit, and whose square is still finite


def check_feasible(plan: Plan, runs: int = 1) -> None:
    """Every point of a sweep is looked at, and the draws of the first runs."""
    for group in plan.groups:
        for chunk in _runs_to_check(plan, group, runs):
            initial, coefficients = group.values_for(chunk)
            if group.precision == "single":
                _check_single(group, coefficients)
            if failure := _failure_at_start(group, initial, coefficients):
                raise explain_failure(failure, group, chunk)
    _check_growth(plan.groups[0])


def _runs_to_check(plan: Plan, group: Group, runs: int) -> Iterable[range]:
    if not group.starts:
        return [range(1)]
    if not group.starts.model.scope.random:
        return group.starts.chunks(plan.round_size)
    return group.starts.chunks(max(plan.round_size, min(runs, _DRAWN_RUNS)))


def _check_single(group: Group, coefficients: Floats) -> None:
    network = group.network
    if network.timed or network.events:
        raise RequestError(
            'precision="single" does not support events or rates that depend on time, nor values before time 0. '
            'Use "double".'
        )
    if network.effects:
        raise RequestError('precision="single" does not support bursts or delays. Use "double".')
    if network.trackers:
        raise RequestError('precision="single" does not support observables of the whole path. Use "double".')
    if np.abs(network.stoichiometry).max() > _SINGLE_STOICHIOMETRY:
        raise RequestError('A stoichiometry above 2^20 is beyond precision="single". Use "double".')
    sizes, single = np.abs(np.append(coefficients, [*group.times, group.start])), np.finfo(np.float32)
    is_outside = np.isfinite(sizes) & (sizes > 0) & ((sizes < single.tiny) | (sizes > single.max))
    if is_outside.any():
        value = sizes[is_outside][0]
        raise RequestError(f'The value {value:g} is beyond the range of precision="single". Use "double".')


def _failure_at_start(group: Group, initial: Floats, coefficients: Floats) -> RunError | None:
    """The two tables are (row or coefficient, variant, run), with one column if all runs are alike."""
    network, runs = group.network, max(initial.shape[2], coefficients.shape[2])
    x, t = np.broadcast_to(initial, (*initial.shape[:2], runs)), np.zeros(runs)
    try:
        require(x[block(network.rows.counts)] < group.count_limit, "overflow", t, x)
        # As from half a molecule of a fixed dimerising species.
        require(coefficients[np.unique(network.rate_constant)] >= 0, "propensity", t, x)
        if network.laws and not network.events:  # an event at time 0 could change the state first
            formulas = [law.propensity for law in network.laws.values()]
            values = np.array(ArrayFormulas(network, coefficients).values(formulas, x, 0.0))
            require((values >= 0) & np.isfinite(values), "propensity", t, x)
    except RunError as failure:
        return failure
    return None


@np.errstate(all="ignore")
def _check_growth(group: Group) -> None:
    """The means of a first-order network obey dx/dt = A x, so an explosion need not be waited for."""
    network, size = group.network, group.network.rows.size
    is_linear = not (network.laws or network.events or network.effects or network.rate_rules)
    is_linear = is_linear and network.factor_rows.shape[1] == 1
    if not is_linear or size > _LARGEST_LINEAR:
        return
    drift = np.zeros((size, size))
    flows = network.stoichiometry * group.coefficients[network.rate_constant, :1]
    np.add.at(drift, (network.changed_rows, network.factor_rows), flows)
    is_present = group.initial[:, 0] > 0  # or will be. A species that never appears cannot explode
    for _ in range(size):
        is_present |= (drift[:, is_present] > 0).any(axis=1)
    exponent = (drift * group.duration)[np.ix_(is_present, is_present)]
    if not np.isfinite(exponent).all() or np.linalg.eigvals(exponent).real.max() < 1:
        return
    mean = _saturated_exponential(exponent) @ group.initial[is_present, 0]
    if mean.max() >= group.count_limit:
        name = network.row_names[np.flatnonzero(is_present)[mean.argmax()]]
        raise SimulationError(
            f"The count of {name!r} grows exponentially and would overflow: by time {group.times[-1]:g} its mean "
            f"passes the limit of {limits.COUNT[group.precision]:,}. Stop earlier, or limit the growth."
        )


def _saturated_exponential(matrix: Floats) -> Floats:
    """Square 1 + A/n repeatedly, with n some thousand times the size of A, so that an explosion stays finite."""
    squarings = int(np.log2(np.abs(matrix).sum())) + 12
    power = np.eye(len(matrix)) + matrix / 2.0**squarings
    for _ in range(squarings):
        power = np.minimum(power @ power, _SATURATED)
    return power
