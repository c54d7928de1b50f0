"""Estimates that rest on a few runs, as "Rare, large differences" in `docs/methods.md` derives them.

In an epidemic, the few runs in which one variant dies out and the other does not carry much of a derivative. Their
number is about Poisson, so an ensemble that has met too few of them is both off and too sure of itself.
"""

import numpy as np

from gpu_rfd.arrays import Floats

HEAVY = 10  # the kurtosis from which a few runs count as carrying a variance: one run in ten, or fewer
UNSEEN = 2  # such runs that a bar allows for. It then holds any Poisson mean at least 92% of the time
FEW = 4  # such runs, with fewer of which an entry is unresolved
PLENTY = 100  # such runs, beside which the unseen ones would add under 1% to a bar
_MOST_GROWTH = 16  # of the runs, as far as one can foresee it from an ensemble that has met none


def large_difference(variance: Floats, kurtosis: Floats) -> Floats:
    """Return the size of the deviations that carry a variance, if they are rare, and otherwise 0.

    If a share p of the runs deviates by J, the variance is p J² and the kurtosis 1/p.
    """
    return np.where(kurtosis > HEAVY, np.sqrt(variance * kurtosis), 0)


@np.errstate(all="ignore")
def runs_met(stderr: Floats, runs: Floats | int, large: Floats) -> Floats:
    """Return how many runs with a large difference it would take to explain a standard error.

    Infinite if there are none.
    """
    return np.where(large > 0, (stderr * runs / large) ** 2, np.inf)


def most_gain(runs: int, abruptness: float) -> float:
    """Return the gain from control variates at which a bar is only the allowance for a bend that no run has met."""
    return max(1, runs / (UNSEEN * abruptness**2)) if abruptness else np.inf


def growth_to_resolve(met: Floats) -> Floats:
    """Return by how much the runs must grow to meet twice as many large differences as are needed."""
    return np.asarray(2 * FEW / np.maximum(met, FEW / _MOST_GROWTH))


def runs_to_resolve(met: Floats, runs: int) -> int:
    """Return the runs that would resolve all of the entries, to one digit."""
    return int(float(f"{runs * growth_to_resolve(met).max():.1g}"))


def with_unseen(stderr: Floats, runs: Floats | int, large: Floats) -> Floats:
    """Return a standard error as it would be had the ensemble met a few more runs with a large difference."""
    widened = np.hypot(stderr, np.sqrt(UNSEEN) * large / runs)
    return np.where(runs_met(stderr, runs, large) < PLENTY, widened, stderr)
