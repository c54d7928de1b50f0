"""A law of time may turn negative between two trials, where no candidate would ever test it."""

import numpy as np

from cpu_reference.limits import COARSE_PARTS, LAW_SEARCH
from cpu_reference.network import Floats, Network


def first_invalid(network: Network, x: Floats, t: Floats, limit: Floats) -> Floats:
    """Return for each run a time in [t, limit] at which a law is negative or undefined, or else infinity.

    Spans that interval arithmetic shows to be safe are skipped, and the others are halved. A law that only
    just touches 0 can defy that, so after many probes the rest is looked at in equal parts.
    """
    timed, found = list(network.timed), np.full(x.shape[1:], np.inf)
    start, width = np.broadcast_to(t, x.shape[1:]), limit - t
    for probe in range(LAW_SEARCH + COARSE_PARTS):
        searching = (start < limit) & (found == np.inf)
        if not timed or not searching.any():
            break
        is_coarse = probe >= LAW_SEARCH
        if is_coarse:
            width = (limit - t) / COARSE_PARTS
        end = np.minimum(start + width, limit)
        middle = start + (end - start) / 2
        is_safe = (network.bounds(x, x, start, end)[0][timed] >= 0).all(axis=0)
        if (doubtful := searching & ~is_safe).any():
            is_valid = (network.propensities(x, middle)[timed] >= 0).all(axis=0)
            found = np.where(doubtful & ~is_valid, middle, found)
        skip = is_safe | (middle <= start) | (middle >= end) | is_coarse
        start, width = np.where(skip, end, start), np.where(skip, 2 * width, middle - start)
    return np.asarray(found.min(axis=0))
