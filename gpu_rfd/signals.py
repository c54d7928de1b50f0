"""The signals that end a question, and a way to finish a short piece of work first."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

# Windows sends no SIGTERM that can be caught. There, Ctrl-Break is how a program is asked to end.
TERMINATIONS = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the block has ended. Only the main thread ever sees them."""
    numbers = [signal.SIGINT, *TERMINATIONS] if threading.current_thread() is threading.main_thread() else []
    handlers = {number: handler for number in numbers if callable(handler := signal.getsignal(number))}
    arrived: list[tuple[int, FrameType | None]] = []
    try:
        for number in handlers:
            signal.signal(number, lambda *call: arrived.append(call))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in arrived:
            handlers[number](number, frame)
