"""Refuses, before any simulation, what cannot work, and warns of what may surprise."""

from collections.abc import Mapping

import numpy as np

from cpu_reference import RunError
from gpu_rfd import limits
from gpu_rfd.errors import RequestError, SimulationError, listing, warn
from gpu_rfd.model import Model
from gpu_rfd.model.expression import Expression, fold, walk
from gpu_rfd.model.operators import LOGICAL
from gpu_rfd.planning.array_laws import ArrayLaws
from gpu_rfd.planning.failures import explain_failure
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.network import Network
from gpu_rfd.planning.plan import Plan

_LARGEST_LINEAR = 200  # species, for the matrix exponential


def check_feasible(plan: Plan) -> None:
    for group in plan.groups:
        if group.precision == "single":
            _check_single(group)
        if failure := _failure_at_start(group):
            raise explain_failure(failure, group)
        _check_laws_of_time(group)
    _check_growth(plan.groups[0])


def warn_of_surprises(model: Model, network: Network) -> None:
    if guarded := network.guarded:
        warn(
            f"The rate law of {listing(guarded)} does not vanish when a reactant runs out. It is used as written, "
            "but is set to 0 whenever firing would make a count negative."
        )
    if rounded := [event.name for event in model.events if _may_round(model, event.assignments)]:
        warn(f"The event {listing(rounded)} may assign a fraction of a molecule. It is rounded to the nearest count.")


def _check_single(group: Group) -> None:
    if group.network.timed or group.network.events:
        raise RequestError('precision="single" does not support events or rates that depend on time. Use "double".')
    if np.abs(group.network.change).max() > 2**20:
        raise RequestError('A stoichiometry above 2^20 is beyond precision="single". Use "double".')
    size, single = np.abs(np.append(group.coefficients, group.times)), np.finfo(np.float32)
    if (outside := np.isfinite(size) & (size > 0) & ((size < single.tiny) | (size > single.max))).any():
        raise RequestError(f'The value {size[outside][0]:g} is beyond the range of precision="single". Use "double".')


def _failure_at_start(group: Group) -> RunError | None:
    network = group.network
    if (group.initial[: network.counts] >= group.count_limit).any():
        return RunError("overflow", 0.0, group.initial)
    if not (group.coefficients[network.rate] >= 0).all():  # as from half a molecule of a fixed dimerising species
        return RunError("propensity", 0.0, group.initial)
    if network.laws and not network.events:  # an event at time 0 could change the state first
        formulas = [law.exact for law in network.laws.values()]
        values = np.array(ArrayLaws(network, group.coefficients).values(formulas, group.initial[..., None], 0.0))
        if not ((values >= 0) & np.isfinite(values)).all():
            return RunError("propensity", 0.0, group.initial)
    return None


def _check_laws_of_time(group: Group) -> None:
    """A run tests a law only at candidates and window starts. One of time alone can be tested throughout."""
    network, times = group.network, np.linspace(0, group.times[-1], 1025)
    for j, law in network.laws.items():
        if law.timed and not any(node.op == "slot" and node.value[0] == "x" for node in walk([law.exact])):
            x = np.broadcast_to(0.0, (1, group.variants, len(times)))
            [values] = ArrayLaws(network, group.coefficients).values([law.exact], x, times)
            if (invalid := np.argwhere(~((values.T >= 0) & np.isfinite(values.T)))).size:
                at, variant = invalid[0]
                raise SimulationError(
                    f"The propensity of reaction {network.reactions[j].label!r} is {values[variant, at]:g} at time "
                    f"{times[at]:.6g}, in any state. It must be finite and not negative: try max(0, ...)."
                )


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


def _may_round(model: Model, assignments: Mapping[str, Expression]) -> bool:
    def is_whole(node: Expression, args: list[bool]) -> bool:
        if node.op == "number":
            return bool(node.value.is_integer())
        if node.op == "symbol":
            return node.value in model.counted or (
                node.value not in model.assigned
                and float({**model.parameters, **model.species}[node.value]).is_integer()
            )
        closed = node.op in ("add", "multiply", "negative", "min", "max", "abs", "if")
        return node.op in ("floor", "ceil", *LOGICAL) or (closed and all(args))

    values = [model.scope.resolve(value, "an event") for name, value in assignments.items() if name in model.counted]
    return not model.round_counts and not all(fold(values, is_whole))
