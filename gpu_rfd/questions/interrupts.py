"""Ctrl-C and SIGTERM, which end a question but keep what it has found."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import NoReturn

from gpu_rfd.results.result import Result


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a question. `partial` is the result of the runs that were finished, if any."""

    def __init__(self, signal_number: int, partial: Result | None = None) -> None:
        super().__init__()
        self.signal_number, self.partial = signal_number, partial


@contextlib.contextmanager
def sigterm_interrupts() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, unless the program handles it itself."""

    def interrupt(number: int, frame: FrameType | None) -> NoReturn:
        raise Interrupted(number)

    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
