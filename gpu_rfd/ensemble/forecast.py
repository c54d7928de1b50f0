"""How long the rest of a request will take, from the pace of the ensemble that is running."""

import collections
from typing import NamedTuple

_LEAST_SECONDS = 0.15  # over which a pace is taken
_PLANS_TO_COME = 2  # after a pilot, each of which takes about as long to make as its own did


class Load(NamedTuple):
    runs: float  # without control variates, or as many as take as long
    variants: int


class Forecast:
    def __init__(self) -> None:
        self.end: float | None = None  # on the clock that `observe` is given
        self.watched_seconds = 0.0  # of the present ensemble
        self._history: collections.deque[tuple[float, float]] = collections.deque()  # times, and the runs done then
        self._first, self._is_well_founded = (0.0, 0.0), False
        self._variants, self._planning_seconds = 1, 0.0
        self._to_come: Load | None = None

    def begin(self, variants: int, to_come: Load | None, planning_seconds: float = 0) -> None:
        """Begin with an ensemble, and the runs that follow it. Without those, the forecast stays as it is."""
        self._variants, self._to_come = variants, to_come
        self._planning_seconds = _PLANS_TO_COME * planning_seconds if to_come and to_come.runs else 0
        self.restart()

    def restart(self) -> None:
        """The pace is taken from the next observation on, which leaves out compiling."""
        self._history.clear()
        self.watched_seconds = 0

    def observe(self, now: float, done: float, planned: int) -> None:
        if self._to_come is None:
            return
        self._first = self._first if self._history else (now, done)
        self._history.append((now, done))
        self.watched_seconds = now - self._first[0]
        # A run with few variants says little of one with many, and serves only for want of a better guide.
        share = self._to_come.variants / self._variants
        if self.watched_seconds < _LEAST_SECONDS or done <= self._first[1] or (share > 2 and self._is_well_founded):
            return
        self._is_well_founded = share <= 2
        runs_left = planned - done + min(share, 1) * self._to_come.runs
        self.end = now + runs_left / self._runs_a_second() + self._planning_seconds

    def _runs_a_second(self) -> float:
        """Take the pace over all the time so far, or over its latter half if that is more, as after a transient."""
        history = self._history
        now, done = history[-1]
        while len(history) > 2 and history[1][0] <= now - self.watched_seconds / 2:
            history.popleft()
        return max((done - done_then) / (now - then) for then, done_then in (self._first, history[0]) if then < now)

    def seconds_left(self, now: float) -> float | None:
        return self.end - now if self.end is not None and self.end > now else None
