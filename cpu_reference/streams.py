"""One random stream for each run: Doty-Humphrey's SFC64, seeded by SplitMix64 (Steele, Lea and Flood, 2014)."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Words: TypeAlias = NDArray[np.uint64]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def mix(z: Words) -> Words:
    """Return SplitMix64's output function."""
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ (z >> 31), dtype=np.uint64)


def _rotate(x: Words, bits: int) -> Words:
    return np.asarray((x << bits) | (x >> (64 - bits)), dtype=np.uint64)


def _to_uniform(words: Words) -> NDArray[np.float64]:
    return (words >> 12) * 2.0**-52


def hashed_uniform(counter: ArrayLike) -> NDArray[np.float64]:
    """Return a uniform in (0, 1) for a random value in a formula: SplitMix64's output at a position, a double."""
    position = np.array(counter, dtype=np.float64, ndmin=1).view(np.uint64)
    return (_to_uniform(mix(position * _GOLDEN)) + 2.0**-53).reshape(np.shape(counter))


class Streams:
    """Run i starts from outputs 4i to 4i + 3 of the SplitMix64 sequence that begins at `key`."""

    def __init__(self, key: int, runs: ArrayLike) -> None:
        position = 4 * np.asarray(runs, dtype=np.uint64) + np.arange(1, 5, dtype=np.uint64)[:, None]
        self.state = mix(np.uint64(key) + position * _GOLDEN)

    def __len__(self) -> int:
        return int(self.state.shape[1])

    def words(self) -> Words:
        a, b, c, counter = self.state
        result = a + b + counter
        self.state = np.array([b ^ (b >> 11), c + (c << 3), _rotate(c, 24) + result, counter + 1])
        return np.asarray(result, dtype=np.uint64)

    def uniform(self) -> NDArray[np.float64]:
        """Return a uniform number in [0, 1), with 52 random bits."""
        return _to_uniform(self.words())

    def open_uniform(self) -> NDArray[np.float64]:
        """Return a uniform number in (0, 1), where every quantile is finite."""
        return self.uniform() + 2.0**-53

    def trial(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return ln(1/r1) and r2, from one word.

        Each has 52 random bits. Their leading 32 are independent, and the rest are the other's leading ones. So a
        reaction is selected with its exact chance, and only one that is rarer than 2^-32 says anything of the wait
        before it, which is that much shorter than the time between its firings.
        """
        word = self.words()
        r1, r2 = _to_uniform(np.array([word, _rotate(word, 32)]) << np.uint64(12))
        return -np.log(1 - r1), r2

    def exponential(self) -> NDArray[np.float64]:
        """Return ln(1/r) for r in (0, 1]."""
        return -np.log(1 - self.uniform())

    def tie_breaker(self) -> NDArray[np.float64]:
        """Return a uniform hashed from the state, which leaves the stream where it is."""
        return _to_uniform(mix(self.state[1]))
