"""The leeway of a parameter that sets a period, a phase, an onset or the time of a pulse.

A pulse that moves by twice its width has changed its law entirely, and yet the molecules only come a little later.
So such a law is judged by its integral over time. That changes in proportion to the move for as long as the
response does: until a pulse leaves the run, or a wave has moved by half a period.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.expressions.tree import TIME, Expression, evaluate
from gpu_rfd.lowering.time_bounds import TimeBounds

_GRIDS = (2**10, 2**13, 2**16)  # cells over a run, of which the first that resolves the laws is taken
_RESOLVED = 0.75  # the share of a law's integral by which its bounds over the cells may then lie apart
_SIZES = 3 ** (np.arange(6, -26, -1) / 2)  # that are tried, as multiples of the usual room
_KEEPS_GOING = 2.5  # three times the move must change the integral this many times as much
_CONFIRMATIONS = 3  # factors of 3 over which it must do so, as one can be a coincidence of phases

Constants = Callable[[str], Floats]  # a name's value, as a number or as (move, 1)


def resolving_times(laws: Sequence[Expression], constants: Constants, span: float) -> Floats:
    """Return the middles of cells that are narrow enough for the laws' narrowest feature, if any grid's are."""
    bounds = TimeBounds(laws, constants)
    for cells in _GRIDS:
        edges = np.linspace(0, span, cells + 1)
        if not any(
            np.sum(upper - lower) > _RESOLVED * np.sum(np.maximum(upper, -lower))
            for lower, upper in bounds.between(edges)
        ):
            break
    return (edges[:-1] + edges[1:]) / 2


@np.errstate(all="ignore")
def peak_times(laws: Sequence[Expression], constants: Constants, span: float) -> Floats:
    """Return the time at which each law is largest."""
    if not laws:
        return np.zeros(0)
    times = resolving_times(laws, constants, span)
    rates = evaluate(laws, lambda leaf: times if leaf is TIME else constants(leaf.value))
    return np.unique([times[np.nan_to_num(np.abs(each)).argmax()] for each in rates])


def moves_to_try(usual: float) -> Floats:
    """Return the moves as (move, 1): no move at all, and then sizes from the largest down."""
    return np.append(0, usual * _SIZES)[:, None]


@np.errstate(all="ignore")
def timing_room(laws: Sequence[Expression], moved: Constants, times: Floats, usual: float) -> float:
    """Return the largest of `moves_to_try` in whose range the laws' integrals change in proportion.

    `moved` follows those.
    """
    keeps_going, has_changed = np.ones(len(_SIZES) - 2, dtype=bool), np.zeros(len(_SIZES), dtype=bool)
    for rates in evaluate(laws, lambda leaf: times if leaf is TIME else moved(leaf.value)):
        rates = np.broadcast_to(rates, (1 + len(_SIZES), len(times)))
        change = np.abs(np.cumsum(rates[1:] - rates[0], axis=1)).sum(axis=1)
        keeps_going &= change[:-2] >= _KEEPS_GOING * change[2:]
        has_changed |= change > 0
    # From below, since a period that is many times as long changes the integral in proportion once more.
    window = 2 * _CONFIRMATIONS - 1
    for lowest in reversed(range(len(keeps_going) - window + 1)):
        if keeps_going[lowest : lowest + window].all() and has_changed[lowest + window + 1]:
            failures = np.flatnonzero(~keeps_going[:lowest])
            return usual * float(_SIZES[failures[-1] + 1]) if failures.size else math.inf
    return math.inf  # the integral jumps at any size, which the pilot will find out
