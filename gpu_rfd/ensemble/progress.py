"""Watching a request: its progress, the time limit, and the early warning that it will take long."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from gpu_rfd.backends.base import TURN_SECONDS
from gpu_rfd.backends.waiting import is_watched
from gpu_rfd.ensemble.bars import Display, Standing, display
from gpu_rfd.ensemble.forecast import Forecast, Load
from gpu_rfd.errors import warn
from gpu_rfd.options import Options

_SETTLING_SECONDS = 3.0
_LONG_SECONDS, _LONG_SECONDS_WITH_ADVICE = 3600.0, 60.0


class OutOfTimeError(Exception):
    """`max_seconds` have passed."""


class Purpose(NamedTuple):
    """Says what a pilot is for."""

    text: str
    serves: Load | None  # the runs that are to come after it, unless its own say nothing of their pace


class Watch:
    """Watches one request. Its ensembles report to it after every turn."""

    planned = 1  # of the work, for the watches that count more than one ensemble

    def __init__(self, options: Options) -> None:
        self.options, self.warns = options, options.max_seconds is None
        self.deadline = time.perf_counter() + (options.max_seconds or math.inf)
        self.display: Display = lambda standing: None
        self.advise: Callable[[], str] | None = None  # on another method, if the present one takes long
        self.forecast = Forecast()
        self.saved_runs = 0  # that a checkpoint held when a pilot began
        self._purpose, self._pilots = "", 0
        self._last_update = time.perf_counter()

    @contextlib.contextmanager
    def displayed(self) -> Iterator[None]:
        """Show the progress while the request is at work."""
        progress = self.options.progress
        with contextlib.ExitStack() as stack:
            stack.callback(is_watched.reset, is_watched.set(callable(progress)))
            if callable(progress):
                self.display = lambda standing: progress(*self._in_asked_runs(standing))
            elif progress:
                self.display = stack.enter_context(display())
            yield

    def _in_asked_runs(self, standing: Standing) -> tuple[float, int]:
        """A pilot's runs are none of those that were asked for, so all of them together count as less than one."""
        if not standing.purpose:
            return standing.done, standing.planned
        pilots_done = self._pilots - 1 + standing.done / standing.planned
        return self.saved_runs + pilots_done / (pilots_done + 1), self.options.runs

    @contextlib.contextmanager
    def halved(self) -> Iterator[None]:
        """Allow only half of the time that is left."""
        deadline = self.deadline
        self.deadline = (time.perf_counter() + deadline) / 2
        try:
            yield
        finally:
            self.deadline = deadline

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """Show nothing, and have no time limit."""
        before, self.deadline, self.display = (self.deadline, self.display), math.inf, lambda standing: None
        try:
            yield
        finally:
            self.deadline, self.display = before

    def silent(self) -> "Watch":
        """Return one that shows nothing and foretells nothing, but has the same time limit."""
        watch = Watch(self.options)
        watch.deadline, watch.warns = self.deadline, False
        return watch

    def begin(self, runs: int, variants: int, purpose: Purpose | None = None) -> None:
        """An ensemble is about to simulate so many."""
        self._purpose, self._pilots = purpose.text if purpose else "", self._pilots + bool(purpose)
        to_come = purpose.serves if purpose else Load(0, variants)
        self.forecast.begin(variants, to_come, planning_seconds=time.perf_counter() - self._last_update)

    def update(self, done: float, planned: int) -> None:
        """Show the progress, and raise if the time is up."""
        self._last_update = now = time.perf_counter()
        self.forecast.observe(now, done, planned)
        left = self.forecast.seconds_left(now)
        self.display(Standing(done, planned, self._purpose, left and min(left, max(self.deadline - now, 0))))
        long = _LONG_SECONDS_WITH_ADVICE if self.advise else _LONG_SECONDS
        if self.warns and left and left > long and self.forecast.watched_seconds >= _SETTLING_SECONDS:
            self.warns = False
            span = f"{left / 3600:,.1f} hours" if left > 3600 else f"{left / 60:.1f} minutes"
            caveat = " No run has ended yet, and they may get far quicker after a transient." if done < 1 else ""
            warn(
                f"At its present pace this will take an estimated {span}.{caveat} Fewer runs or an earlier end would "
                f"shorten it, and checkpoint= would keep its progress.{self.advise() if self.advise else ''}"
            )
        if time.perf_counter() > self.deadline and (done < planned or self._purpose):
            raise OutOfTimeError


class CountingWatch(Watch):
    """Watches work that comes in other pieces than runs, such as solutions of the master equation."""

    def __init__(self, options: Options, unit: str) -> None:
        super().__init__(options)
        self.unit, self.done = unit, 0
        self._began, self._shown = time.perf_counter(), 0.0

    def advance(self) -> None:
        self.count(self.done + 1)

    def count(self, done: int) -> None:
        self.done = done
        self._show(done)

    def tick(self, share: float = 0) -> None:
        """Say how much of the next piece is done, and raise if the time is up. This may be called very often."""
        if (now := time.perf_counter()) > self.deadline:
            raise OutOfTimeError
        if now > self._last_update + TURN_SECONDS:
            self._last_update = now
            self._show(self.done + min(share, 0.99))

    def _show(self, done: float) -> None:
        self._shown, planned = max(self._shown, done), max(self.planned, math.ceil(done))
        spent = time.perf_counter() - self._began
        left = spent * (planned / self._shown - 1) if spent > _SETTLING_SECONDS and self._shown else None
        self.display(Standing(self._shown, planned, "", left, self.unit))
