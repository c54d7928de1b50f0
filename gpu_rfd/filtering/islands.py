"""Pools the independent filters of all series into one log-likelihood, with its slopes and their noise."""

from typing import NamedTuple

import numpy as np

from cpu_reference.particles import Filtered
from gpu_rfd.arrays import Floats

_MOST_DOUBT = 30  # by which leaving out an island may lower a log-likelihood, as when no other has survived


class Likelihood(NamedTuple):
    """Holds what the filters have found for one set of parameter values."""

    # As (island, 1 + scored parameter): the log-likelihood and its slopes. Their mean is the estimate, and they
    # scatter as independent estimates from each island would, by the jackknife.
    folds: Floats
    mean: Floats  # (series, time, column): of a measurement, given the data up to that time
    sd: Floats
    effective: Floats  # (series, time): the particles that carried the weight, or NaN if there was no observation
    trials: float  # of a particle over its whole series, on average

    @property
    def value(self) -> float:
        return float(self.folds[:, 0].mean())

    @property
    def stderr(self) -> float:
        return float(standard_errors(self.folds)[0])

    @property
    def has_collapsed(self) -> bool:
        return bool((self.effective == 0).any())


@np.errstate(all="ignore")
def standard_errors(folds: Floats) -> Floats:
    return np.asarray(folds.std(axis=0, ddof=1) / np.sqrt(len(folds)))


@np.errstate(all="ignore")
def folds_of(filtered: Filtered) -> Floats:
    """Return `Likelihood.folds` for each case. The likelihood is the mean of the islands', and so has no bias."""
    logs, islands = filtered.log_likelihood, filtered.log_likelihood.shape[1]

    def pooled(are_used: Floats) -> Floats:
        used = np.where(are_used, logs, -np.inf)
        total = np.logaddexp.reduce(used, axis=1)
        shares = np.nan_to_num(np.exp(used - total[:, None]))[..., None]
        score = np.where(shares > 0, shares * filtered.score, 0).sum(axis=1)
        return np.column_stack([total - np.log(are_used.sum()), score])

    whole = pooled(np.ones(islands))[:, None]
    changes = whole - np.stack([pooled(1 - one) for one in np.eye(islands)], axis=1)
    changes[..., 0] = np.nan_to_num(changes[..., 0]).clip(max=_MOST_DOUBT)
    return np.asarray(whole + (islands - 1) * (changes - changes.mean(axis=1, keepdims=True)))
