"""A law of time may turn negative between two steps, where no candidate would ever test it."""

import numpy as np

from cpu_reference.limits import LAW_SEARCH
from cpu_reference.network import Floats, Network


def first_invalid(network: Network, x: Floats, t: Floats, limit: Floats) -> Floats:
    """For each run, a time in [t, limit] at which a law is negative or undefined, or else infinity.

    Spans that interval arithmetic shows to be safe are skipped, and the others are halved. A law that only
    just touches 0 can defy that, so after many trials the rest is looked at in 64 parts.
    """
    timed, found = list(network.timed), np.full(x.shape[1:], np.inf)
    start, width = np.broadcast_to(t, x.shape[1:]), limit - t
    for trial in range(LAW_SEARCH + 64):
        if not timed or not (searching := (start < limit) & (found == np.inf)).any():
            break
        end = np.minimum(start + (width if trial < LAW_SEARCH else (limit - t) / 64), limit)
        middle = start + (end - start) / 2
        is_safe = (network.bounds(x, x, start, end)[0][timed] >= 0).all(axis=0)
        is_least = (middle <= start) | (middle >= end) | (trial >= LAW_SEARCH)
        if (doubtful := searching & ~is_safe).any():
            is_valid = (network.propensities(x, middle)[timed] >= 0).all(axis=0)
            found = np.where(doubtful & ~is_valid, middle, found)
        start, width = np.where(is_safe | is_least, end, start), np.where(is_safe | is_least, 2 * width, middle - start)
    return np.asarray(found.min(axis=0))
