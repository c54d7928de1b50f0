"""How far `highest` and `lowest` reach within a leap, of which only the two ends are simulated.

Given those, the path between them is nearly a Brownian bridge, whose maximum can be drawn exactly (Glasserman, 2004,
section 6.4). The formulas here read the state "x" after the leap and "lower" before it, the "means" of the reactions'
firings, and a uniform "u".
"""

import collections
from collections.abc import Sequence

import numpy as np

from gpu_rfd.expressions.tree import ONE, Expression, Operand, apply, element, outermost, substitute, symbol, walk
from gpu_rfd.lowering.network import TRIAL_UNIFORM, Network, Tracker, indices_read
from gpu_rfd.lowering.sums import Terms, weighted_sum


def peaks_of(network: Network) -> list[tuple[int, Expression]]:
    """Return the row of each extreme that reactions move, and its value after a leap."""
    extremes = [(tracker, _sums_in(network, tracker.extreme_of)) for tracker in network.trackers if tracker.side]
    return [(tracker.row, _peak(network, tracker, sums)) for tracker, sums in extremes if sums]


def _sums_in(network: Network, formula: Expression) -> dict[Expression, Terms]:
    """Return the largest parts that are sums of counts."""
    row_of = {str(row): row for row in indices_read([formula], "x") if row in network.rows.counts}
    nodes = list(walk([formula]))
    named = substitute(nodes, {element("x", row): symbol(name) for name, row in row_of.items()})
    sums = {node: terms for node, its in zip(nodes, named, strict=True) if (terms := weighted_sum(its, row_of))}
    return {node: sums[node] for node in outermost([formula], sums)}


def _mean_firings(network: Network, sums: dict[Expression, Terms]) -> dict[tuple[float, ...], Expression]:
    """Return how often a leap makes each change to the sums, on average."""
    weights = np.zeros((len(sums), network.rows.size))
    for of_sum, terms in zip(weights, sums.values(), strict=True):
        for row, weight in terms:
            of_sum[row] += weight
    changes = (weights[:, network.changed_rows] * network.stoichiometry).sum(axis=2)
    alike = collections.defaultdict(list)
    for j in np.flatnonzero(changes.any(axis=0)).tolist():
        alike[tuple(changes[:, j].tolist())].append(element("means", j))
    return {change: apply("add", *means) for change, means in alike.items()}


def _peak(network: Network, tracker: Tracker, sums: dict[Expression, Terms]) -> Expression:
    """The formula is evaluated at the counts of the peak, so it takes no value that it could not have."""
    height, means = tracker.extreme_of * tracker.side, _mean_firings(network, sums)
    earlier = {element("x", row): element("lower", row) for row in indices_read([height], "x")}

    def moved_by(shifts: Sequence[Operand]) -> Expression:
        return substitute([height], {each: each + shift for each, shift in zip(sums, shifts, strict=True)})[0]

    jumps = {change: moved_by(change) - height for change in means}
    up, down = (
        apply("add", *(means[c] * apply("max", jump * sign, 0) for c, jump in jumps.items())) for sign in (1, -1)
    )
    variance = apply("add", *(means[change] * jump * jump for change, jump in jumps.items()))
    # A path that seldom steps back cannot overshoot as a diffusion would, and one that never does, not at all.
    turning = variance * apply("sqrt", up * down) * 2 / (up + down)
    rise, exponential = height - substitute([height], earlier)[0], -apply("log", _uniform_for(tracker))
    excess = (apply("sqrt", rise * rise + turning * exponential * 2) - apply("abs", rise)) / 2

    # The sums lie where their covariance with the height puts them. A walk in whole steps reaches the last whole one.
    shifts = []
    for k, terms in enumerate(sums.values()):
        covariance = apply("add", *(means[change] * jump * change[k] for change, jump in jumps.items()))
        unit = min(abs(weight) for _, weight in terms)
        steps = excess * covariance / (variance * unit)
        whole = apply("if", apply("less", steps, 0), apply("ceil", steps), apply("floor", steps))
        shifts.append(apply("if", apply("less", 0, turning), whole * unit, 0))
    # Only the ends are replaced, as the shifts read both of them.
    placeholders = [element("shift", k) for k in range(len(sums))]
    higher_end = {after: apply("if", apply("less", rise, 0), before, after) for after, before in earlier.items()}
    [peak] = substitute([moved_by(placeholders)], higher_end | dict(zip(placeholders, shifts, strict=True)))
    record = element("x", tracker.row)
    return apply("if", apply("less", record * tracker.side, peak), peak * tracker.side, record)


def _uniform_for(tracker: Tracker) -> Expression:
    """A bridge that reaches far up seldom reaches far down."""
    return TRIAL_UNIFORM if tracker.side > 0 else ONE - TRIAL_UNIFORM
