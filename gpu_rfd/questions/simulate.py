"""How the nominal process behaves."""

from typing import Unpack

from numpy.typing import ArrayLike

from gpu_rfd.model import Model
from gpu_rfd.options import Keywords
from gpu_rfd.planning import design
from gpu_rfd.questions.request import Request
from gpu_rfd.results.result import Result


def simulate(model: Model, times: ArrayLike, **options: Unpack[Keywords]) -> Result:
    """The `expectation` and `sd` of each observable at each time. Runs start at time 0.

    With `paths=True`, also `paths` over (run, time, observable). `docs/api.md` lists the options.
    """
    return Request(model, times, design.Design(), options).answer(lambda summary, result: None)
