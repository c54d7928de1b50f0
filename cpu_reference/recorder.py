"""Samples jump processes at fixed times."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpu_reference.network import Flags, Floats


class Outcome(NamedTuple):
    """Holds the paths of some runs, and what they cost."""

    paths: Floats  # (run, time, species, variant)
    steps: NDArray[np.int64]  # (run,): trials, which the paper calls simulation steps
    updates: NDArray[np.int64]  # (run,): of propensities, or of their bounds

    @classmethod
    def side_by_side(cls, outcomes: Sequence["Outcome"]) -> "Outcome":
        """Join the outcomes of variants that were simulated one after the other."""
        paths, steps, updates = zip(*outcomes, strict=True)
        return cls(np.concatenate(paths, axis=3), np.sum(steps, axis=0), np.sum(updates, axis=0))


class Recorder:
    """`paths` is (run, time, row, variant). `read` may reduce states to the rows worth keeping.

    `times` is (time,), or (run, time) if each run has its own.
    """

    def __init__(self, times: ArrayLike, x: Floats, read: Callable[[Floats], Floats] = np.asarray) -> None:
        given = np.array(times, dtype=float, ndmin=2)
        self.times = np.full((x.shape[-1], given.shape[1] + 1), np.inf)
        self.times[:, :-1] = given
        self.read = read
        self.paths = np.zeros((x.shape[-1], given.shape[1], *read(x).shape[:-1]))
        self.output = np.zeros(x.shape[-1], dtype=int)

    @property
    def running(self) -> Flags:
        return np.asarray(self.output < self.times.shape[1] - 1)

    @property
    def next_time(self) -> Floats:
        """Return each run's next output time, which is infinite once it has ended."""
        return self.times[np.arange(len(self.output)), self.output]

    def abandon(self, which: Flags) -> None:
        """End some runs where they are."""
        self.output[which] = self.times.shape[1] - 1

    def record(self, x: Floats, arrival: Floats) -> None:
        """The state `x` lasts until `arrival`, so it is the state at every output time before that."""
        while (due := np.flatnonzero(self.next_time < arrival)).size:
            self.paths[due, self.output[due]] = np.moveaxis(self.read(x[..., due]), -1, 0)
            self.output[due] += 1
