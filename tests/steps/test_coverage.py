"""The main claim: the 95% intervals of a default call hold the true derivative 95% of the time.

This is the quick evidence, and `make coverage` has the long one. The cases take little time, and none is one that
control variates make exact, where a bar only holds rounding. Each has seeds of its own, and one entry of each result
counts, so all the intervals are independent.
"""

import functools
import warnings

import numpy as np
import pytest

import gpu_rfd as rfd
from tests.exact_cases import CASES, coverage, scores

NAMES = [
    *("Temperature", "Dosing time", "Near-critical growth", "Logarithm of 0", "Telegraph", "Phase of 0"),
    *("Logarithm of 0.001", "Steep switch", "pH", "Onset of a stimulus", "Lifetime", "Poisson tail"),
]
SEEDS = 25


@functools.cache
def errors_in_standard_errors(variance_reduction):
    found = []
    for index, name in enumerate(NAMES):
        seeds = range(index * SEEDS, (index + 1) * SEEDS)
        with warnings.catch_warnings(action="ignore", category=rfd.RfdWarning):
            errors, _ = scores(CASES[name], seeds, variance_reduction=variance_reduction, threads=1)
        found += [row[seed % len(row)] for seed, row in zip(seeds, errors, strict=True)]
    return np.array(found)


def complaints(errors):
    """Too many misses show bars that are too narrow. Too many errors in the inner half show ones too wide."""
    count, inner = (~np.isnan(errors)).sum(), np.mean(np.abs(errors[~np.isnan(errors)]) <= 0.674)
    found = {
        "too many are flagged": count < 0.9 * len(errors),
        "too narrow": coverage(errors) < 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / count),
        "too wide": inner > (0.5 + 0.82) / 2,  # halfway to the share that bars twice too wide would give
    }
    return [complaint for complaint, applies in found.items() if applies]


@pytest.mark.slow
@pytest.mark.parametrize("variance_reduction", ["auto", False])
@pytest.mark.parametrize(("factor", "expected"), [(1, []), (2 / 3, ["too narrow"]), (2, ["too wide"])])
@pytest.mark.longest_in("False")
def test_the_intervals_cover_and_wrong_ones_would_be_noticed(variance_reduction, factor, expected):
    assert complaints(errors_in_standard_errors(variance_reduction) / factor) == expected
