"""The questions as the library offers them, answered with an `xarray.Dataset`."""

import functools
import inspect
import signal
from collections.abc import Callable
from typing import TYPE_CHECKING, ParamSpec

from gpu_rfd import questions
from gpu_rfd.result import Result
from gpu_rfd.study import Interrupted

if TYPE_CHECKING:
    import xarray

P = ParamSpec("P")


def _as_dataset(question: Callable[P, Result]) -> Callable[P, "xarray.Dataset"]:
    @functools.wraps(question)
    def ask(*args: P.args, **kwargs: P.kwargs) -> "xarray.Dataset":
        try:
            return question(*args, **kwargs).to_dataset()
        except Interrupted as interrupt:
            if interrupt.signal_number == signal.SIGTERM:
                raise SystemExit(128 + signal.SIGTERM) from None
            raise KeyboardInterrupt from None

    ask.__module__ = __name__
    vars(ask)["__signature__"] = inspect.signature(question).replace(return_annotation="xarray.Dataset")
    return ask


simulate = _as_dataset(questions.simulate)
sensitivity = _as_dataset(questions.sensitivity)
hessian = _as_dataset(questions.hessian)
compare = _as_dataset(questions.compare)
