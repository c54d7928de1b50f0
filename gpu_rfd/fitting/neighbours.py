"""Looks far along the directions of which the data say little, where a plateau may hide a better optimum."""

import math
from collections.abc import Iterable

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.fitting.objective import Effort, Objective, Value
from gpu_rfd.fitting.trust_region import Candidate

_WEAK = 0.5  # the standard deviation of a coordinate, from which a quadratic no longer tells how the loss goes on
_STRIDE = 2  # along a weak direction, which is a factor of 7
_MOST_STRIDES = 6  # which cross bounds of five decades
_HOPELESS = 10  # units of log-likelihood, by which a stride may miss the floor of a valley that bends
RIVAL = 3  # the loss by which another optimum may be worse and still fit as well, which is a likelihood ratio of 20
_USUAL_BEND = _STRIDE / 4  # the distance from a stride's end to the floor. Noise hides what is much more
_ACROSS = 1e3  # the curvature that keeps a step from going along a valley
_EVIDENT = 1.5  # standard errors


def weak_directions(objective: Objective, best: Candidate) -> Floats:
    """Return unit vectors (direction, parameter), in opposite pairs."""
    if not best.quadratic:
        return np.empty((0, objective.space.size))
    information, axes = np.linalg.eigh(best.quadratic.information)
    weak = axes.T[information < objective.unit(best.value) / _WEAK**2]
    return np.vstack([weak, -weak])


def gain_unseen(objective: Objective, best: Candidate) -> float:
    """Return the units of log-likelihood by which a distant position may be better, and be taken for noise."""
    if not len(weak_directions(objective, best)):
        return 0
    return _EVIDENT * math.sqrt(2) * best.value.stderr / objective.unit(best.value)


def whole_units_away(objective: Objective, best: Candidate) -> Floats:
    """Return the positions on either side, for each parameter that moves in whole units."""
    space = objective.space
    moves = np.diag(space.units / space.slopes(best.value.position))[space.units > 0]
    return _moved(objective, best, np.vstack([moves, -moves]))


def far_around(objective: Objective, best: Candidate) -> Floats:
    """Return positions one and three strides along the weak directions, and those that are one whole unit away."""
    strides = _STRIDE * weak_directions(objective, best)
    return np.vstack([_moved(objective, best, np.vstack([strides, 3 * strides])), whole_units_away(objective, best)])


def _moved(objective: Objective, best: Candidate, moves: Floats) -> Floats:
    here = best.value.position
    positions = objective.space.snapped(here + moves)
    return np.asarray(np.unique(positions[np.abs(positions - here).max(axis=1) > 1e-6], axis=0))


def along_valleys(objective: Objective, best: Candidate, rivals: Iterable[Candidate], effort: Effort) -> Floats:
    """Follow each weak direction until the loss rises or a bound ends the way. Return what was passed, best first.

    Noise hides a gentle slope, so the walk goes on over level ground. Each stride continues the one before, and is
    then corrected across the valley, which is the continuation method of Allgower and Georg (1990). A valley may
    fork, so a walk also sets out from each distant rival, away from the best.
    """
    space, unit = objective.space, objective.unit(best.value)
    here, directions = best.value.position, weak_directions(objective, best)
    positions = np.tile(here, (len(directions), 1))
    for rival in rivals:
        if np.linalg.norm(way := rival.value.position - here) > _STRIDE:
            positions = np.vstack([positions, rival.value.position - _STRIDE * _unit(way)])
            directions = np.vstack([directions, _unit(way)])
    [centre] = objective.values(here[None], effort, [best.value]) if len(directions) else [None]
    passed: list[tuple[float, Floats]] = []
    for _ in range(_MOST_STRIDES):
        targets = space.snapped(positions + _STRIDE * directions)
        can_move = np.linalg.norm(targets - positions, axis=1) > _STRIDE / 4
        if not (centre and can_move.any()):
            break
        found = zip(
            positions[can_move], objective.values(targets[can_move], effort, [best.value] * can_move.sum()), strict=True
        )
        strides = [(start, value) for start, value in found if value and value.loss < centre.loss + _HOPELESS * unit]
        ends = [
            (start, floor, loss)
            for (start, _), (floor, loss) in zip(strides, _floors(objective, best, strides, effort), strict=True)
            if loss < centre.loss + RIVAL * unit
        ]
        passed += [(loss, floor) for _, floor, loss in ends]
        positions = np.reshape([floor for _, floor, _ in ends], (-1, space.size))
        directions = np.reshape([_unit(floor - start) for start, floor, _ in ends], (-1, space.size))
    return np.reshape([position for _, position in sorted(passed, key=lambda each: each[0])], (-1, space.size))


def _floors(
    objective: Objective, best: Candidate, strides: list[tuple[Floats, Value]], effort: Effort
) -> list[tuple[Floats, float]]:
    """Return the lowest position across the valley at the end of each stride, with the loss predicted for it."""
    space, floors = objective.space, []
    values = [value for _, value in strides]
    quadratics = objective.quadratics(values, effort, [best.quadratic] * len(values)) if values else []
    for (start, value), quadratic in zip(strides, quadratics, strict=True):
        here, step, gain = value.position, np.zeros(space.size), 0.0
        if quadratic:
            along, dispersion = _unit(here - start), objective.dispersion(value)
            held = quadratic._replace(curvature=quadratic.curvature + _ACROSS * dispersion * np.outer(along, along))
            held = held.regularised(step, np.full(space.size, _USUAL_BEND), dispersion)
            step = held.step(dispersion, space.low - here, space.high - here, _STRIDE / 2)
            gain = quadratic.gain(step)
        floors.append((space.snapped(here + step), value.loss - gain))
    return floors


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector)


def lowest(objective: Objective, best: Value, positions: Floats, effort: Effort) -> list[Value]:
    """Return the values at those positions at which the model runs, in rising order."""
    found = objective.values(positions, effort, [best] * len(positions)) if len(positions) else []
    return sorted(filter(None, found), key=lambda value: value.loss)


def better_among(objective: Objective, best: Value, positions: Floats, effort: Effort, least: float) -> Value | None:
    """Return the best of some positions, if it seems better than the `best` by at `least` so many units.

    The gain need not be evident. A position that has not been refined and still looks better is worth going on from.
    """
    for better in lowest(objective, best, positions, effort)[:1]:
        if best.loss - better.loss > least * objective.unit(best):
            return better
    return None
