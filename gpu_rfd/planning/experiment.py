"""What is simulated, and what is observed of it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from cpu_reference.sums import Histogram
from gpu_rfd.arrays import Floats
from gpu_rfd.errors import ModelError, RequestError, RfdWarning, VariantError
from gpu_rfd.model import Model
from gpu_rfd.model.before import with_values_before
from gpu_rfd.model.initial_completions import with_initial_completions
from gpu_rfd.model.running_clocks import warn_of_drifting_inputs, with_running_clocks
from gpu_rfd.model.scope import Values
from gpu_rfd.options import Options, Precision
from gpu_rfd.planning.bins import Bins
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.methods import Method, method_of
from gpu_rfd.planning.starts import Points


class Folding(NamedTuple):
    """Asks for each variant's own sums, kept apart for some folds of the runs, so that their noise can be seen."""

    folds: int
    histograms: Sequence[Sequence[Histogram]] = ()  # those of point p are at p modulo their number


def as_simulated(model: Model, options: Options) -> Model:
    """Return the model with all that comes before its start written into it: the burn-in, and initial completions."""
    model = with_initial_completions(model)
    if options.burn_in > 0:
        model = with_running_clocks(model)
    try:
        model = with_values_before(model, options.before or {})
    except ModelError as error:
        raise RequestError(f"In before=: {error}") from None
    if options.burn_in > 0 and model.rate_rules:
        warn_of_drifting_inputs(model)
    return model


def variant_values(model: Model, variants: Sequence[Mapping[str, float]], labels: Sequence[str]) -> Values:
    """Return the checked values at time 0 of some variants. Bad ones are the variant's fault, and not the model's."""
    try:
        return model.start_values(variants, labels)
    except ModelError as error:
        raise VariantError(str(error)) from None


@dataclass(frozen=True, eq=False)
class Experiment:
    """With a design, this decides every path. It says nothing of where the runs are made, or of how many."""

    model: Model
    times: Floats
    labels: list[str]  # of the observables
    method: Method
    seed: int
    burn_in: float
    precision: Precision
    keeps_paths: bool
    points: Points | None = None  # the parameter sets, if there are several
    bins: Bins | None = None  # of a distribution
    is_binned: bool = False  # whether it has bins, or is to get them
    folding: Folding | None = None  # of a fit
    may_draw: bool = False  # whether an observable may be random, as a measurement is
    tracks_doses: bool = False  # what events and completions add to the counts, which control variates must know
    scored: tuple[str, ...] = ()  # the parameters by which each run keeps the score of its path
    trial_limit: float = math.inf  # a run that takes more trials is abandoned
    # The remaining three are for pilots.
    stream: tuple[int, ...] = ()  # each value has random streams of its own
    like: Design | None = None  # the design that the pilot serves, whose kernel it shares
    ends_like: Sequence[str] = ()  # a run ends early if one with these observables would

    @classmethod
    def of(cls, model: Model, times: Floats, options: Options, seed: int, points: Points | None = None) -> "Experiment":
        labels, method = list(options.observables or model.default_observables), method_of(options)
        model = as_simulated(model, options)
        return cls(model, times, labels, method, seed, options.burn_in, options.precision, options.paths, points)

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of times, and that of the observables with any bins."""
        return len(self.times), len(self.labels) + (self.bins.size if self.bins else 0)

    def as_pilot(self, *stream: int, like: Design | None = None) -> "Experiment":
        """Return a copy with random streams of its own, whose runs therefore cannot bias an estimate."""
        return replace(self, stream=stream, like=like, ends_like=self.labels, keeps_paths=False)

    def with_finite_burn_in(self) -> "Experiment":
        """Return a stand-in that needs no steady state: an endless burn-in lasts until the last output time."""
        return replace(self, burn_in=float(self.times[-1]) or 1) if self.burn_in == math.inf else self

    def at_point(self, point: int) -> "Experiment":
        """Return the experiment of one point of a sweep by itself."""
        assert self.points is not None
        with warnings.catch_warnings(action="ignore", category=RfdWarning):
            return replace(self, model=self.model.with_values(self.points.at(point)), points=None)
