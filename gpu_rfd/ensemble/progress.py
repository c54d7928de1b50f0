"""Watching a request: the progress bar, the time limit, and the early warning that it will take long."""

import contextlib
import math
import time
from collections.abc import Iterator

from gpu_rfd.backends.waiting import is_watched
from gpu_rfd.ensemble.bars import Display, bar
from gpu_rfd.errors import warn
from gpu_rfd.options import Options

_SETTLING_SECONDS = 3.0
_LONG_SECONDS = 3600.0


class OutOfTimeError(Exception):
    """`max_seconds` have passed."""


class Watch:
    """One for each request. Its ensembles report to it after every turn."""

    def __init__(self, options: Options) -> None:
        self.options, self.forecasts = options, options.max_seconds is None
        self.deadline = time.perf_counter() + (options.max_seconds or math.inf)
        self.display: Display = lambda done, planned, purpose: None
        self.saved_runs = 0  # that a checkpoint held when a pilot began
        self.mark: tuple[float, float] | None = None

    @contextlib.contextmanager
    def displayed(self) -> Iterator[None]:
        """While the request is at work."""
        progress = self.options.progress
        if callable(progress):
            # A pilot's runs are none of those that were asked for.
            self.display = lambda done, planned, purpose: progress(
                *((self.saved_runs, self.options.runs) if purpose else (done, planned))
            )
        with contextlib.ExitStack() as stack:
            stack.callback(is_watched.reset, is_watched.set(bool(progress)))
            if progress and not callable(progress):
                self.display = stack.enter_context(bar())
            yield

    def begin(self, runs: int, variants: int) -> None:
        """An ensemble is about to simulate so many."""
        self.restart()

    def restart(self) -> None:
        """The pace is taken from the next update on, which leaves out compiling."""
        self.mark = None

    def update(self, done: float, planned: int, purpose: str = "") -> None:
        """Show the progress, and raise if the time is up. Only a pilot has a `purpose`."""
        self.display(done, planned, purpose)
        if self.forecasts:
            self._forecast(done, planned)
        if time.perf_counter() > self.deadline and (done < planned or purpose):
            raise OutOfTimeError

    def _forecast(self, done: float, planned: int) -> None:
        """Warns once if, at the recent pace, the rest would take more than an hour."""
        now = time.perf_counter()
        since, done_then = self.mark = self.mark or (now, done)
        if now - since < _SETTLING_SECONDS or done <= done_then:
            return
        remaining = (max(planned, self.options.runs) - done) / (done - done_then) * (now - since)
        self.mark = (now, done)
        if remaining > _LONG_SECONDS:
            self.forecasts = False
            warn(
                f"At its present pace this will take an estimated {remaining / 3600:,.1f} hours. Fewer runs or an "
                "earlier end would shorten it, and checkpoint= would keep its progress."
            )
