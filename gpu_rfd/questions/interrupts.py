"""Ctrl-C and SIGTERM, which end a question but keep what it has found."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import NoReturn

from gpu_rfd.results.result import Result
from gpu_rfd.signals import TERMINATIONS


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a question. `partial` is the result of the runs that were finished, if any."""

    def __init__(self, signal_number: int, partial: Result | None = None) -> None:
        super().__init__()
        self.signal_number, self.partial = signal_number, partial

    @classmethod
    def by(cls, interrupt: KeyboardInterrupt, partial: Result | None) -> "Interrupted":
        return cls(interrupt.signal_number if isinstance(interrupt, Interrupted) else signal.SIGINT, partial)


@contextlib.contextmanager
def sigterm_interrupts() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, unless the program handles it itself."""

    def interrupt(number: int, frame: FrameType | None) -> NoReturn:
        raise Interrupted(number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [number for number in TERMINATIONS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
