"""What the state of a search amounts to: whether it has converged and the model fits, and the intervals."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.ensemble.progress import OutOfTimeError
from gpu_rfd.fitting.intervals import Interval, by_curvature, profiled
from gpu_rfd.fitting.measured import MeasuredObjective
from gpu_rfd.fitting.objective import Objective
from gpu_rfd.fitting.optimiser import State, lie_apart
from gpu_rfd.fitting.penalties import Penalised, Penalty
from gpu_rfd.fitting.profiles import Profiler
from gpu_rfd.fitting.quantities import Quantity, of_parameter
from gpu_rfd.fitting.trust_region import MOST_LEFT, Candidate
from gpu_rfd.fitting.verdict import Verdict
from gpu_rfd.results.result import Z_95

MISFIT = 1e-3  # the chance of so large a chi-square, below which the model does not fit
_ANOTHER = 4  # standard deviations by which a rival must differ in some determined parameter
_NEAR_0 = 0.5  # the standard deviation of a logarithm, from which 0 is not far from the interval


class Extras(NamedTuple):
    """Holds what a fit is asked for beyond its parameters."""

    priors: Sequence[Penalty] = ()
    derived: Sequence[Quantity] = ()
    wants_profiles: bool = False

    def searched(self, objective: MeasuredObjective) -> Objective:
        return Penalised(objective, self.priors) if self.priors else objective


class Report:
    """Describes the best candidate so far."""

    def __init__(self, objective: MeasuredObjective, state: State, extras: Extras) -> None:
        from scipy import special

        self.objective, self.state, self.space, self.data = objective, state, objective.space, objective.data
        self.extras, self.details = extras, objective.described(state.candidates[0].value)
        self.best = best = state.candidates[0]._replace(value=state.candidates[0].value._replace(details=self.details))
        self.is_exact = not state.effort.is_rough
        self.chi_square, self.freedom = float(self.details["chi_square"]), self.details["terms"] - self.space.size
        is_judged = self.data.knows_its_noise and self.freedom > 0 and self.is_exact
        self.p_value = special.chdtrc(self.freedom, max(self.chi_square, 0)) if is_judged else np.nan
        self.fits = not (self.p_value < MISFIT and objective.evident_chi_square(best.value) > self.freedom)

        # The data's noise is as stated, unless the residuals show that it must be larger.
        is_as_stated = self.data.knows_its_noise and self.fits
        self.dispersion = 1 if is_as_stated else extras.searched(objective).dispersion(best.value)
        self.width = Z_95 if self.data.knows_its_noise else special.stdtrit(self.freedom, 0.975)
        self.verdict = Verdict.lacking(self.space.size)
        if best.quadratic and self.is_exact:
            self.verdict = Verdict.of(best.quadratic, self.dispersion)
        self.sds = np.sqrt(np.diag(self.verdict.covariance))
        self.is_on_bound = (self.space.unrounded(best.value.position) == self.space.limits).any(axis=0)
        self.quantities = [*(of_parameter(self.space, index) for index in range(self.space.size)), *extras.derived]
        self.intervals = self._intervals()
        self.is_determined = np.array([interval.is_determined for interval in self.intervals[: self.space.size]])
        self.rivals = self._rivals()

        rises = (interval.profile.rises for interval in self.intervals if interval.profile)
        self.gain_left = max([state.gain_left, *(-each.min(initial=0) - 3 * best.value.stderr for each in rises)])
        self.is_converged = bool(state.outcome and self.gain_left <= MOST_LEFT and np.isfinite(self.sds).all())
        self.leap_shift = (
            objective.shift_by_leaps(best.value, self.dispersion, best.quadratic) if self.is_converged else 0
        )
        self.burn_in_doubt = ""
        with contextlib.suppress(OutOfTimeError):
            self.burn_in_doubt = objective.doubt_about_burn_in(best.value) if state.outcome else ""
        if objective.options.burn_in == math.inf and self.burn_in_doubt:  # the last steps led to slower rates
            self.is_converged, self.burn_in_doubt = False, ""

    def _intervals(self) -> list[Interval]:
        """The curvature in a logarithm says nothing of an interval that reaches 0, so that always gets a profile."""
        position, verdict = self.best.value.position, self.verdict
        intervals = [by_curvature(quantity, position, verdict, self.width) for quantity in self.quantities]
        sds = [verdict.sd_of(quantity.gradient(position)) for quantity in self.quantities]
        near_0 = [index for index, each in enumerate(self.quantities) if each.may_be_0 and sds[index] > _NEAR_0]
        chosen = range(len(intervals)) if self.extras.wants_profiles else near_0
        if not (chosen and self.state.outcome and np.isfinite(self.sds).all() and np.isfinite(self.width)):
            return intervals
        unit, limit = self.dispersion, self.width**2 / 2
        if not self.data.knows_its_noise:
            unit, limit = 1, float(self.freedom / 2 * np.log1p(self.width**2 / self.freedom))
        profiler = Profiler(
            self.objective, self.extras.priors, self.state._replace(candidates=(self.best,)), unit, limit
        )
        some = [(self.quantities[index], intervals[index], sds[index]) for index in chosen]
        for index, interval in zip(chosen, profiled(profiler, some), strict=True):
            intervals[index] = interval
        return intervals

    def _rivals(self) -> list[Candidate]:
        """Those that only lie elsewhere in an undetermined direction are left out."""
        kept = [self.best]
        for rival in self.state.rivals[::-1]:
            is_another = np.abs(rival.value.position - self.best.value.position) > _ANOTHER * self.sds
            if (is_another & self.is_determined).any() and all(lie_apart(c, rival, self.dispersion) for c in kept):
                kept.append(rival)
        return kept[1:]
