"""The questions that `method="master"` answers, from the master equation and without any run."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd import limits
from gpu_rfd.arguments import checked_times, name_list
from gpu_rfd.arrays import Flags, Floats
from gpu_rfd.diagnosis.surprises import warn_of_surprises
from gpu_rfd.ensemble.progress import CountingWatch, OutOfTimeError
from gpu_rfd.errors import RequestError, SimulationError, listing, warn
from gpu_rfd.lowering.lower import lower
from gpu_rfd.master.generator import LEAST_NEGLIGIBLE, Accuracy
from gpu_rfd.master.readings import Observed
from gpu_rfd.master.solver import Solver
from gpu_rfd.master.system import System
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords, Options
from gpu_rfd.planning.bins import Bins
from gpu_rfd.planning.design import NOMINAL, Step, Variant
from gpu_rfd.planning.experiment import as_simulated, variant_values
from gpu_rfd.questions.assembly import describe_model, warn_of_means
from gpu_rfd.questions.derivatives import Derivatives
from gpu_rfd.questions.request import check_model
from gpu_rfd.questions.tolerance import Tolerance
from gpu_rfd.results.estimates import Estimates
from gpu_rfd.results.result import VERSIONS, Z_95, Result
from gpu_rfd.steady.solved import doubt_about
from gpu_rfd.steps.given import Wishes, asked_steps
from gpu_rfd.steps.solved import Differences, Found

_ACCURACY = Accuracy(relative=1e-9, negligible=1e-13)
_SOLVER_ERROR = 100  # times the relative accuracy of a step, which a whole solution is taken to have
_SHOWN = 1e-11  # the least probability at the ends of a distribution
_MOST_BINS, _MARGIN = 20_000, 10  # of single counts, and those on either side that only a variant may reach


class Slopes(NamedTuple):
    steps: list[Step]
    values: Floats  # (time, quantity, parameter), as are the others
    errors: Floats
    are_rough: Flags


class Solved:
    """Holds the checked arguments of one question, and the solution for the model's own values."""

    def __init__(
        self,
        model: Model,
        times: ArrayLike,
        keywords: Keywords,
        tolerance: Tolerance | None = None,
        most_numbers: float = limits.MASTER_NUMBERS,
    ) -> None:
        check_model(model)
        self.times, self.options, self.tolerance = checked_times(times), Options.checked(keywords), tolerance
        if self.options.checkpoint is not None or self.options.client is not None:
            raise RequestError('With method="master", only a fit has use for checkpoint= or client=. Leave them out.')
        self.model = as_simulated(model, self.options)
        self.labels = list(self.options.observables or model.default_observables)
        self.watch, self.accuracy = CountingWatch(self.options, "solutions"), _ACCURACY
        if tolerance and tolerance.atol:
            negligible = min(max(tolerance.atol / 1e4, LEAST_NEGLIGIBLE), _ACCURACY.negligible)
            self.accuracy = _ACCURACY._replace(negligible=negligible)
        self.solver = Solver(
            System.of(self.model, self.labels), self.times, self.options.burn_in, most_numbers, self.watch.tick
        )

    @contextlib.contextmanager
    def _watched(self, solutions: int) -> Iterator[None]:
        warn_of_surprises(self.model, lower(self.model))
        try:
            with self.watch.displayed():
                self.watch.planned = solutions
                yield
        except OutOfTimeError:
            raise SimulationError(
                f"The master equation was not solved within max_seconds={self.options.max_seconds}. Allow more time, "
                'or use method="rfd", which can answer from the runs that it has.'
            ) from None

    def _observed(self, variants: list[Variant], like: Observed | None = None) -> Observed:
        values = variant_values(self.model, [dict(each.values) for each in variants], [v.label for v in variants])
        solution = self.solver.solve(values, self.accuracy, like.solution.reach if like else None)
        return Observed(self.solver.system, self.times, solution, values, self.accuracy.negligible)

    @functools.cached_property
    def nominal(self) -> Observed:
        observed = self._observed([NOMINAL])
        if doubt := doubt_about(self.solver, observed.values):
            warn(doubt)
        self.watch.advance()
        return observed

    def _moments(self, observed: Observed) -> Found:
        """Return the means of all observables, and then their variances."""
        means, variances, sizes, largest = np.stack([observed.moments(o) for o in range(len(self.labels))], axis=2)
        errors = [
            self._errors(observed, sizes, largest),
            self._errors(observed, variances + sizes * np.sqrt(variances), 4 * largest**2),
        ]
        return Found(np.concatenate([means, variances], axis=1), np.concatenate(errors, axis=1))

    def _errors(self, observed: Observed, sizes: Floats, largest: Floats | float) -> Floats:
        """What was lost may have had the largest value that any state has. To that comes the solver's error."""
        is_solved = (self.times + self.options.burn_in > 0)[:, None, None]
        lost = observed.solution.lost[:, None] + is_solved * self.accuracy.negligible
        return np.asarray(lost * largest + is_solved * _SOLVER_ERROR * self.accuracy.relative * sizes)

    def _result(self) -> Result:
        options, solution, count = self.options, self.nominal.solution, len(self.labels)
        attrs = {"model": self.model.name, "model_fingerprint": self.model.fingerprint, "runs": 0, "method": "master"}
        attrs |= {"seed": options.seed or 0, "burn_in": options.burn_in, "states": solution.projection.size}
        attrs |= {"before": json.dumps(options.before)} if options.before else {}
        attrs |= {"backend": "cpu", "precision": "double", "partial": 0, **VERSIONS}
        result = Result({"time": self.times, "observable": self.labels}, attrs)
        values, errors = self._moments(self.nominal)
        mean, sd, stderr = values[:, :count, 0], np.sqrt(values[:, count:, 0]), errors[:, :count, 0]
        result.add(("time", "observable"), expectation=mean, sd=sd, expectation_stderr=stderr)
        result.add(("time",), lost_probability=solution.lost[:, 0])
        warn_of_means(self.model, self.labels, self.times, mean, sd, stderr, is_plain=not options.burn_in)
        if undefined := [label for label, its in zip(self.labels, mean.T, strict=True) if np.isnan(its).any()]:
            warn(f"The observable {listing(undefined)} is undefined in some states, so its mean is NaN at those times.")
        return result

    def _finished(self, result: Result, wishes: Wishes | None = None) -> Result:
        if self.tolerance:
            rtol, atol, _ = self.tolerance
            stderr = result["stderr" if "stderr" in result.variables else "expectation_stderr"]
            # As with runs, what is 0 to within the solver's own accuracy needs no relative precision.
            size = np.abs(result[result.main])
            converged = (Z_95 * stderr <= np.maximum(rtol * size, atol or 0)) | ((size <= stderr) & (atol is None))
            result.add(result.variables[result.main][0], converged=converged)
            if not converged.all():
                warn("The master equation is not solved as precisely as asked; see `converged`. Loosen rtol or atol.")
        asked = name_list(wishes.parameters, "parameters") if wishes and wishes.parameters is not None else []
        describe_model(result, self.model, asked, are_chosen=bool(self.options.observables))
        return result

    def simulate(self) -> Result:
        with self._watched(1):
            return self._finished(self._result())

    def sensitivity(self, wishes: Wishes, variance: bool) -> Result:
        steps, count, dims = self._steps(wishes), len(self.labels), ("time", "observable", "parameter")
        with self._watched(1 + len(steps)):
            result, slopes = self._result(), self._slopes(steps, self._moments)
        self._add_slopes(result, slopes, dims, slice(count))
        with np.errstate(all="ignore"):
            scale = result["value"] / np.where(result["expectation"] == 0, np.nan, result["expectation"])[..., None]
        result.add(dims, scaled=scale * result["sensitivity"], scaled_stderr=np.abs(scale) * result["stderr"])
        if variance:
            result.add(dims, variance_sensitivity=slopes.values[:, count:], variance_stderr=slopes.errors[:, count:])
        return self._finished(result, wishes)

    def distribution(self, wishes: Wishes) -> Result:
        steps = [] if wishes.parameters is None else self._steps(wishes)
        with self._watched(1 + len(steps)):
            result, bins = self._result(), self._bins()

            def in_bins(observed: Observed) -> Found:
                probabilities = observed.in_bins(0, bins.edges).clip(0)
                return Found(probabilities, self._errors(observed, probabilities, 1))

            probability, stderr = (array[..., 0] for array in in_bins(self.nominal))
            slopes = self._slopes(steps, in_bins) if steps else None
        is_shown = probability.max(axis=0) > _SHOWN
        if slopes:
            is_shown |= (np.abs(slopes.values) > np.maximum(slopes.errors, _SHOWN)).any(axis=(0, 2))
        shown = 1 + np.flatnonzero(is_shown[1:-1]) if is_shown[1:-1].any() else np.ones(1, int)  # not the endless bins
        kept = slice(shown[0], shown[-1] + 1)
        if slopes:
            self._add_slopes(result, slopes, ("time", "value", "parameter"), kept)
            result.variables["parameter_value"] = result.variables.pop("value")
            _add_information(result, probability, stderr, slopes)
        result.coords["value"] = bins.centres[kept]
        result.add(("time", "value"), probability=probability[:, kept], probability_stderr=stderr[:, kept])
        result.add(("value",), lower_edge=bins.edges[:-1][kept], upper_edge=bins.edges[1:][kept])
        return self._finished(result, wishes)

    def _bins(self) -> Bins:
        """Each count has a bin of its own. Other values are binned as those of runs are."""
        seen = self.nominal.likely_values(0, _SHOWN)
        if seen.size and (seen == np.round(seen)).all() and np.ptp(seen) < _MOST_BINS:
            return Bins(np.array([-np.inf, *np.arange(seen.min() - _MARGIN - 0.5, seen.max() + _MARGIN + 1), np.inf]))
        return Bins.around(seen)

    def _steps(self, wishes: Wishes) -> list[Step]:
        """Those that are left to us have the size 0."""
        return asked_steps(self.model, wishes, automatic=wishes.says_auto or wishes.step is None)

    def _slopes(self, asked: list[Step], measure: Callable[[Observed], Found]) -> Slopes:
        differences = Differences(self.model, self.labels, lambda moved: measure(self._observed(moved, self.nominal)))
        found, shape = [], measure(self.nominal).values.shape[:2]
        for step in asked:
            found.append(differences.along(step, shape))
            self.watch.advance()
        steps, *arrays = zip(*found, strict=True)
        return Slopes(list(steps), *(np.stack(each, axis=-1) for each in arrays))

    def _add_slopes(self, result: Result, slopes: Slopes, dims: tuple[str, ...], kept: slice) -> None:
        found = Estimates.plain(slopes.values[:, kept], slopes.errors[:, kept], np.isnan(slopes.values[:, kept]))
        found.add_to(result, dims, "sensitivity")
        Derivatives(slopes.steps, 1, False).add_steps(result)
        result.add(dims, biased=(are_rough := slopes.are_rough[:, kept]))
        if names := [step.name for p, step in enumerate(slopes.steps) if are_rough[..., p].any()]:
            warn(
                f"For {listing(names)}, {are_rough.sum():,} entries have a jump or a kink, and so no derivative; see "
                '`biased`. Move that time or the parameter a little, or ask for one side: difference="forward".'
            )


def _add_information(result: Result, probability: Floats, stderr: Floats, slopes: Slopes) -> None:
    """Add the Fisher information, from the bins whose probability is known to 1%."""
    weights = np.divide(1, probability, where=probability > 100 * stderr, out=np.zeros_like(probability))
    errors = np.einsum("tv,tvp,tvq->tpq", weights, np.abs(slopes.values), slopes.errors)
    result.coords["parameter2"] = result.coords["parameter"]
    result.add(
        ("time", "parameter", "parameter2"),
        fisher=np.einsum("tv,tvp,tvq->tpq", weights, slopes.values, slopes.values),
        fisher_stderr=errors + errors.swapaxes(1, 2),
    )
