"""A long wait for a compiler says what it is for, and Ctrl-C ends it."""

import contextvars
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

_T = TypeVar("_T")
_WATCHED_SECONDS = 1.0
_LOGGED_SECONDS = 3.0  # where nobody watches, a usual compilation is not worth a line

is_watched = contextvars.ContextVar("is_watched", default=False)  # as by someone who asked for progress


def compiled(compiler: str, work: Callable[[], _T]) -> _T:
    """The work gets a thread, because Python sees no signal while a library has the main one."""
    outcome: Future[_T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    has_reader = is_watched.get() or "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    if not wait([outcome], _WATCHED_SECONDS if has_reader else _LOGGED_SECONDS).done:
        print(f"Waiting for {compiler} to compile this model's kernel.", file=sys.stderr, flush=True)
    while not wait([outcome], 0.2).done:  # on Windows, Ctrl-C does not end a wait without a limit
        pass
    return outcome.result()
