"""Estimates with control variates, as "Control variates" in `docs/methods.md` derives them.

A run counts as its plain value plus a *share* of its correction. Each half of the runs gets the share that suits the
other half. A correction has the mean 0, and its share does not depend on it, so no share can bias the estimate.
"""

from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.results.rare import large_difference
from gpu_rfd.summaries.tails import Paired, Tails

_FEWEST_RUNS = 8  # of a half, to tell a share from
_EVIDENT = 3  # standard errors of a share, below which it is 0
_IMPLAUSIBLE = 5  # standard errors by which the mean of the corrections may not miss 0
_ENOUGH_RARE = 25  # rare differences in a half. Were they all out of a sample's sight, that mean would miss 0 as far


class Controlled(NamedTuple):
    value: Floats
    stderr: Floats
    large: Floats  # the value in the few runs that carry its variance, or 0 if many do
    is_used: Flags


@np.errstate(all="ignore")
def best_share(half: Paired) -> Floats:
    """Return the share that minimises the variance of these runs, shrunk towards 0 by its own noise."""
    plain, controlled, runs = half.plain, half.controlled, half.plain.runs
    scatter = plain.second + controlled.second - 2 * half.cross  # of the corrections
    share = (plain.second - half.cross) / scatter
    explained = share**2 * scatter
    shrunk = share * (1 - _EVIDENT**2 * np.maximum(plain.second - explained, 0) / (explained * (runs - 2))).clip(0)
    is_plausible = ((controlled.mean - plain.mean) * runs) ** 2 <= _IMPLAUSIBLE**2 * scatter * (1 + 12 / runs) ** 2
    is_rare = plain.second < _ENOUGH_RARE * large_difference(plain.second / runs, plain.kurtosis()) ** 2
    # The samples may all have missed a brief state from which rare differences come. The controls then leave nothing.
    is_cancelled = is_rare & (np.abs(controlled.mean) < np.abs(controlled.mean - plain.mean))
    is_sound = (runs >= _FEWEST_RUNS) & is_plausible & ~is_cancelled & np.isfinite(shrunk)
    return np.where(is_sound, shrunk.clip(0, 2), 0)


@np.errstate(all="ignore")
def controlled_estimates(fields: Floats, stays_plain: Flags | bool = False) -> Controlled:
    """Make the estimates from the value of a `HalvesOf`."""
    halves = Paired.of(fields)
    shares = np.where(stays_plain, 0, best_share(halves)[::-1])

    def blend(plain: Floats, controlled: Floats) -> Floats:
        """Where the share is 0, the controlled value may be anything, even NaN."""
        return np.where(shares > 0, (1 - shares) * plain + shares * controlled, plain)

    runs = halves.plain.runs
    means = blend(halves.plain.mean, halves.controlled.mean)
    scatters = blend(blend(halves.plain.second, halves.cross), blend(halves.cross, halves.controlled.second))
    all_runs = runs.sum(axis=0)
    variance = np.maximum(scatters, 0).sum(axis=0) / (all_runs - 2)

    def large_in(tails: Tails) -> Floats:
        whole = Tails(*(field[0] for field in tails)).merged(Tails(*(field[1] for field in tails)))
        return large_difference(whole.second / all_runs, whole.kurtosis())

    large = np.abs(1 - shares) * large_in(halves.plain) + np.where(shares > 0, shares * large_in(halves.controlled), 0)
    value = (means * runs).sum(axis=0) / all_runs
    return Controlled(value, np.sqrt(variance / all_runs), large.max(axis=0), shares.max(axis=0) > 0)
