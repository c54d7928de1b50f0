"""Scores of answers whose exact values are known."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

import gpu_rfd as rfd
from gpu_rfd.planning.design import DIFFERENCES
from tests.exact_cases import flags_of

_HOLDS = 0.77  # the bias, in standard errors, at which a 95% interval covers 88% of the time
_TRIED = np.arange(-2, 10)  # steps that are tried by hand, as powers of √2 beside the automatic one


class Scores(NamedTuple):
    """Each is (seed, entry), or flat once cases are pooled."""

    errors: np.ndarray  # in standard errors
    stderr: np.ndarray
    flagged: np.ndarray

    @classmethod
    def of(cls, ask, exact, seeds, name="sensitivity", error="stderr"):
        """`ask` takes a seed. Entries that cannot differ between runs, as at time 0, are left out."""
        with warnings.catch_warnings(action="ignore", category=rfd.RfdWarning):
            results = [ask(seed=seed) for seed in seeds]
        value, stderr = (np.array([np.ravel(result[key]) for result in results]) for key in (name, error))
        flagged = np.array([np.ravel(flags_of(result)) for result in results]) if error == "stderr" else np.isnan(value)
        noisy = (stderr != 0).any(axis=0)
        with np.errstate(all="ignore"):
            errors = np.nan_to_num((value - np.ravel(exact)) / stderr)
        return cls(errors[:, noisy], stderr[:, noisy], flagged[:, noisy])

    @classmethod
    def pooled(cls, scores):
        return cls._make(np.concatenate([array.ravel() for array in arrays]) for arrays in zip(*scores, strict=True))

    @property
    def covers(self):
        return np.abs(self.errors) <= 1.96

    @property
    def coverage(self):
        """Of the entries that are not flagged, as is `far_off`."""
        return _share(self.covers[~self.flagged])

    def cells(self):
        """For a table: flagged, covering without and with those, and beyond 4 standard errors."""
        shares = (self.flagged.mean(), self.coverage, self.covers.mean())
        return [*(f"{share:.1%}" for share in shares), f"{self.far_off:.2%}"]

    @property
    def far_off(self):
        return _share(np.abs(self.errors[~self.flagged]) > 4)


def _share(flags):
    return flags.mean() if flags.size else np.nan


def width_beside_best(case, points, runs):
    """For each parameter, the median `stderr` over that of the best given step whose bars hold at every entry.

    It is NaN where no step holds, or where every entry is flagged.
    """
    with warnings.catch_warnings(action="ignore", category=rfd.RfdWarning):
        automatic = [case.ask(points, runs=runs, seed=seed) for seed in range(5)]
        stderr = np.median([result["stderr"] for result in automatic], axis=0)
        sizes = np.median([result["step"] for result in automatic], axis=0)
        return np.array(
            [_beside_best(case, points, runs, p, automatic[0], sizes[p], stderr[..., p]) for p in range(len(sizes))]
        )


def _beside_best(case, points, runs, p, automatic, chosen_size, stderr):
    name, differences = case.parameters.split()[p], automatic.attrs["difference"]
    one_sided = dict(part.split("=") for part in differences.split("; ") if "=" in part)
    difference = one_sided.get(name, "central") if one_sided else differences
    alone, ratios, misses = dataclasses.replace(case, parameters=name), [], 0
    sizes = np.sqrt(2) ** (np.round(2 * np.log2(chosen_size)) + _TRIED)
    for size in np.unique(np.ceil(sizes)) if case.is_discrete else sizes:
        try:
            given = alone.ask(points, absolute_step=size, difference=difference, runs=runs, seed=1)
            bias = np.abs(_exact_difference(case, points, p, difference, size) - case.exact(points)[..., p])
        except (rfd.RfdError, ValueError):  # the step is beyond a limit, or beyond the master equation's box
            break
        theirs = given["stderr"][..., 0]
        counts = ~given["unresolved"][..., 0] & (theirs > 0)
        if counts.any() and (bias <= _HOLDS * theirs)[counts].all():
            ratios.append(np.median(stderr[counts] / theirs[counts]))
        elif counts.any() and (misses := misses + 1) == 2:
            break
    return max(ratios, default=np.nan)


def _exact_difference(case, points, p, difference, size):
    """(time, observable)"""
    move, times = np.eye(len(case.values))[p] * size, case.times(points)
    terms = (w / size * case.mean(times, *case.values + k * move) for k, w in DIFFERENCES[difference].first.items())
    return np.reshape(sum(terms), (points, -1))
