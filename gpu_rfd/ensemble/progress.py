"""The progress bar, and the early warning that a request will take long."""

import contextlib
import sys
import time
from collections.abc import Iterator

from gpu_rfd.errors import warn
from gpu_rfd.options import Progress

_SETTLING_SECONDS = 3.0
_LONG_SECONDS = 3600.0


@contextlib.contextmanager
def progress_display(progress: bool | Progress) -> Iterator[Progress]:
    if not progress or callable(progress):
        yield progress or (lambda done, planned: None)
        return
    from rich import console
    from rich import progress as bars

    columns = (
        bars.BarColumn(),
        bars.TextColumn("{task.percentage:.1f}% of {task.total:,} runs"),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=console.Console(file=sys.stderr), transient=True) as bar:
        task = bar.add_task("", total=0, visible=False)
        yield lambda done, planned: bar.update(task, completed=done, total=planned, visible=True)


class Forecast:
    """Warns once if, at the recent pace, the rest would take more than an hour."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.mark: tuple[float, float] | None = None  # set by the first update, which leaves out compiling

    def update(self, done: float, planned: int) -> None:
        now = time.perf_counter()
        since, done_then = self.mark = self.mark or (now, done)
        if not self.enabled or now - since < _SETTLING_SECONDS or done <= done_then:
            return
        remaining = (planned - done) / (done - done_then) * (now - since)
        self.mark = (now, done)
        if remaining > _LONG_SECONDS:
            self.enabled = False
            warn(
                f"At its present pace this will take an estimated {remaining / 3600:,.1f} hours. Fewer runs or an "
                "earlier end would shorten it, and checkpoint= would keep its progress."
            )
