"""The bins of a distribution."""

import math
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats

_MOST_BINS = 256  # over the range that a pilot saw
_SMOOTH_BINS = 40  # the same, for values on no lattice
_MARGIN = 16  # bins on either side, and as many again as that range takes
_DOUBLINGS = 24  # of the width, beyond the margins


class Bins(NamedTuple):
    """A bin holds its lower edge, and not its upper one. The outermost edges are infinite."""

    edges: Floats

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    @property
    def centres(self) -> Floats:
        """The two infinite bins are shown at their finite edges."""
        inner = np.concatenate([self.edges[1:2], self.edges[1:-1], self.edges[-2:-1]])
        return np.array([float(f"{centre:.13g}") for centre in (inner[:-1] + inner[1:]) / 2])

    @classmethod
    def around(cls, seen: Floats) -> "Bins":
        """Return even bins over the values that a pilot saw and a margin, and ever wider ones beyond."""
        values = np.unique(seen[np.isfinite(seen)])
        if not values.size:
            values = np.zeros(1)
        width, origin = _on_a_lattice(values) or _round_numbers(values)
        count = math.floor((values[-1] - origin) / width) + 1
        below = count + _MARGIN
        if values[0] >= 0:  # then the even bins stop at 0
            below = min(below, math.ceil(origin / width))
        even = np.arange(-below, 2 * count + _MARGIN + 1)
        growing = np.cumsum(2.0 ** np.arange(1, _DOUBLINGS + 1))
        multiples = np.concatenate([[-np.inf], even[0] - growing[::-1], even, even[-1] + growing, [np.inf]])
        return cls(origin + width * multiples)


def _on_a_lattice(values: Floats) -> tuple[float, float] | None:
    """Return the width and the first edge, for rising values on a lattice, as counts are.

    Edges lie halfway between sites.
    """
    grain = _grain(values)
    if not grain:
        return None
    extent, sites_per_bin = (values[-1] - values[0]) / grain, 1
    if extent >= _MOST_BINS:  # each bin must then hold equally many of the sites that occur, such as the even ones
        stride = max(1, int(np.gcd.reduce(np.round((values - values[0]) / grain).astype(np.int64))))
        sites_per_bin = stride * math.ceil((extent + 1) / stride / _MOST_BINS)
    return grain * sites_per_bin, values[0] - grain / 2


def _round_numbers(values: Floats) -> tuple[float, float]:
    """Return the same for any other values. The width is 1, 2 or 5 times a power of 10."""
    least_width = (values[-1] - values[0]) / _SMOOTH_BINS
    power = 10.0 ** math.floor(math.log10(least_width))
    width = next(power * digit for digit in (1, 2, 5, 10) if power * digit >= least_width)
    return width, width * math.floor(values[0] / width)


def _grain(values: Floats) -> float:
    """Return the spacing of a lattice that holds all the distinct values, or 0."""
    largest = np.abs(values).max()
    if (values == np.round(values)).all() and largest < 2**52:
        return 1.0
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-12 * largest]  # smaller ones are rounding
    if not gaps.size:
        return float(abs(values[0]) / 1000)
    multiples = gaps / gaps.min()
    if multiples.max() < 1e4 and np.allclose(multiples, np.round(multiples), rtol=0, atol=1e-6):
        return float(gaps.min())
    return 0.0
