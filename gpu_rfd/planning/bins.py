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
        inner = np.concatenate([self.edges[1:2], self.edges[1:-1], self.edges[-2:-1]])
        return np.array([float(f"{centre:.13g}") for centre in (inner[:-1] + inner[1:]) / 2])

    @classmethod
    def around(cls, seen: Floats) -> "Bins":
        """Where values lie on a lattice, as counts do, the edges lie halfway between its points."""
        values = np.unique(seen[np.isfinite(seen)])
        values = values if values.size else np.zeros(1)
        span = values[-1] - values[0]
        if grain := _grain(values):
            stride = max(1, int(np.gcd.reduce(np.round((values - values[0]) / grain).astype(np.int64))))
            points = 1 if span / grain < _MOST_BINS else stride * math.ceil((span / grain + 1) / stride / _MOST_BINS)
            width, origin = grain * points, values[0] - grain / 2
        else:
            power = 10.0 ** math.floor(math.log10(span / _SMOOTH_BINS))
            width = next(power * digit for digit in (1, 2, 5, 10) if power * digit >= span / _SMOOTH_BINS)
            origin = width * math.floor(values[0] / width)
        count = math.floor((values[-1] - origin) / width) + 1
        below = count + _MARGIN if values[0] < 0 else min(count + _MARGIN, math.ceil(origin / width))
        growing = np.cumsum(2.0 ** np.arange(1, _DOUBLINGS + 1))
        even = np.arange(-below, 2 * count + _MARGIN + 1)
        steps = np.concatenate([[-np.inf], even[0] - growing[::-1], even, even[-1] + growing, [np.inf]])
        return cls(origin + width * steps)


def _grain(values: Floats) -> float:
    """The spacing of a lattice that holds all the distinct values, or 0."""
    if (values == np.round(values)).all() and np.abs(values).max() < 2**52:
        return 1.0
    gaps = np.diff(values)
    if not (gaps := gaps[gaps > 1e-12 * np.abs(values).max()]).size:
        return float(abs(values[0]) / 1000)
    multiples = gaps / gaps.min()
    return float(gaps.min()) if multiples.max() < 1e4 and np.allclose(multiples, np.round(multiples), 0, 1e-6) else 0.0
