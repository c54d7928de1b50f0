"""Times a job on several back ends, warm, and checks their answers against each other."""

import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.backends.cupy.device import Device
from gpu_rfd.backends.cupy.worth import cores_worth
from gpu_rfd.errors import RfdWarning
from gpu_rfd.examples.bundled import birth_death, bursting_gene, epidemic, gene_expression, rho_gtpase
from gpu_rfd.model import Model
from gpu_rfd.options import Options
from gpu_rfd.planning.design import gradient
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.questions.datasets import sensitivity
from gpu_rfd.steps.given import Wishes, asked_steps

if TYPE_CHECKING:
    import xarray

LEAST_SECONDS = 1.0  # of a call that is timed, beside which setting it up is a small part
_FIRST_RUNS, _GROWTH = 64, 4
_ROUNDING = 1e-9  # of the largest estimate, for entries that have no noise


class Job(NamedTuple):
    """This is a gradient by forward differences of 5%, at 11 output times."""

    model: Callable[[], Model]
    t_end: float
    parameters: list[str] | None = None
    observables: list[str] | None = None
    method: str = "rfd"
    has_controls: bool = False
    precisions: tuple[str, ...] = ("double", "single")

    def question(self, **options: Any) -> Callable[..., "xarray.Dataset"]:
        options |= {"observables": self.observables, "method": self.method, "variance_reduction": self.has_controls}
        times = np.linspace(0, self.t_end, 11)
        return functools.partial(
            sensitivity, self.model(), times, self.parameters, difference="forward", step=0.05, seed=1, **options
        )

    def cores_worth_on_paper(self, device: Device) -> float:
        """Return the estimate by which backend="auto" chooses, to be held against the timings."""
        model = self.model()
        design = gradient(asked_steps(model, Wishes(self.parameters, difference="forward"), automatic=False))
        plan = make_plan(
            Experiment.of(model, np.array([self.t_end], float), Options(method=self.method), seed=1), design
        )
        return cores_worth(device, plan.groups, math.inf)


JOBS = {
    "Birth-death, c2, t = 100": Job(birth_death, 100, ["c2"]),
    "Rho, c1, t = 10": Job(rho_gtpase, 10, ["c1"]),
    "Rho, all rates, t = 10": Job(rho_gtpase, 10),
    "Gene expression with control variates, t = 100": Job(gene_expression, 100, has_controls=True),
    "Bursts and delays, t = 100": Job(bursting_gene, 100, precisions=("double",)),
    "An epidemic with leaps, t = 100": Job(epidemic, 100, method="leap", precisions=("double",)),
}


class Timing(NamedTuple):
    """Holds the seconds of a job's largest call, and the answers of all its calls by their numbers of runs."""

    seconds: float
    answers: dict[int, "xarray.Dataset"]

    @property
    def runs(self) -> int:
        return max(self.answers)

    @property
    def runs_a_second(self) -> float:
        return self.runs / self.seconds

    def gap_from(self, other: "Timing") -> float:
        """Return the largest gap between the two answers, from the most runs that both have made."""
        runs = min(self.runs, other.runs)
        ours, theirs = self.answers[runs], other.answers[runs]
        stderr = np.hypot(ours.stderr.values, theirs.stderr.values)
        return largest_gap(ours.sensitivity.values, theirs.sensitivity.values, stderr)

    def most_gap_from(self, other: "Timing") -> float:
        """Return the gap that is still agreement.

        In double precision all back ends take the same paths, but for a rare choice that rounding decides. In single
        precision the answers are as good as independent, and chance must be allowed for in some hundred entries.
        """
        precisions = {timing.answers[timing.runs].attrs["precision"] for timing in (self, other)}
        return 1 if precisions == {"double"} else 5


def largest_gap(one: Floats, other: Floats, stderr: Floats) -> float:
    """Return the largest difference between two estimates, in standard errors. It is NaN if either has a NaN."""
    rounding = max(_ROUNDING * np.abs(one).max(), np.finfo(float).tiny)
    return float((np.abs(one - other) / (stderr + rounding)).max())


def warm(ask: Callable[[], "xarray.Dataset"]) -> tuple[float, "xarray.Dataset"]:
    """Time the second of two equal calls. Any difference between them, even in size, could need another kernel."""
    with warnings.catch_warnings(action="ignore", category=RfdWarning):
        ask()
        started = time.perf_counter()
        answer = ask()
    return time.perf_counter() - started, answer


def time_job(job: Job, backend: str, precision: str, least_seconds: float) -> Timing:
    """Raise the runs until a call is long enough, and on a GPU until they fill it, so that the time grows with them."""
    ask = job.question(backend=backend, precision=precision)
    runs, shorter, answers = _FIRST_RUNS, math.inf, {}
    while True:
        seconds, answers[runs] = warm(functools.partial(ask, runs=runs))
        if seconds >= max(least_seconds, 2 * shorter) or seconds >= 5 * least_seconds:
            return Timing(seconds, answers)
        runs, shorter = _GROWTH * runs, seconds
