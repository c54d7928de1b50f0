"""The questions as the library offers them, answered with an `xarray.Dataset`."""

import functools
import inspect
import signal
from collections.abc import Callable
from typing import TYPE_CHECKING, ParamSpec

from gpu_rfd.questions import compare as compare_question
from gpu_rfd.questions import distribution as distribution_question
from gpu_rfd.questions import fit as fit_question
from gpu_rfd.questions import hessian as hessian_question
from gpu_rfd.questions import log_likelihood as log_likelihood_question
from gpu_rfd.questions import sensitivity as sensitivity_question
from gpu_rfd.questions import simulate as simulate_question
from gpu_rfd.questions import sweep as sweep_question
from gpu_rfd.questions.interrupts import Interrupted
from gpu_rfd.results.result import Result

if TYPE_CHECKING:
    import xarray

P = ParamSpec("P")


def _as_dataset(question: Callable[P, Result]) -> Callable[P, "xarray.Dataset"]:
    @functools.wraps(question)
    def ask(*args: P.args, **kwargs: P.kwargs) -> "xarray.Dataset":
        try:
            return question(*args, **kwargs).to_dataset()
        except Interrupted as interrupt:
            if interrupt.signal_number != signal.SIGINT:
                raise SystemExit(128 + interrupt.signal_number) from None
            raise KeyboardInterrupt from None

    ask.__module__ = __name__
    vars(ask)["__signature__"] = inspect.signature(question).replace(return_annotation="xarray.Dataset")
    return ask


simulate = _as_dataset(simulate_question.simulate)
sensitivity = _as_dataset(sensitivity_question.sensitivity)
hessian = _as_dataset(hessian_question.hessian)
compare = _as_dataset(compare_question.compare)
sweep = _as_dataset(sweep_question.sweep)
distribution = _as_dataset(distribution_question.distribution)
fit = _as_dataset(fit_question.fit)
log_likelihood = _as_dataset(log_likelihood_question.log_likelihood)
