"""What the pilot of automatic steps adds to the estimates: room for their bias, and for differences not yet met."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Flags, Floats, Positions
from gpu_rfd.results.estimates import Estimates, StepBias, picked
from gpu_rfd.results.estimating import kurtosis
from gpu_rfd.results.rare import FEW, large_difference, runs_met, with_unseen
from gpu_rfd.steps.trust import Trust
from gpu_rfd.summaries.statistics import CONTRAST_TAILS, NOMINAL_TAILS
from gpu_rfd.summaries.summary import Summary

_MOST_BIAS = 0.6  # of a standard error, at which a 95% interval covers 91% of the time
_FAR_LARGER = 3  # than the differences that the controls have been seen to explain
_SLIGHT = 0.005  # of an estimate
_NO_NOISE = 1e-9  # of an estimate, which is only rounding


def bias_floor(trust: Trust) -> Floats:
    """Return the least standard error that holds the steps' bias."""
    return trust.likely_bias / _MOST_BIAS


class StepAllowances(NamedTuple):
    """Arrays are over the derivatives, after any point."""

    trust: Trust
    divisors: Floats  # the products of the steps
    weights: Floats  # the largest in each contrast
    positions: Positions  # among the plan's contrasts
    evidence: float  # the standard errors by which the pilot must show a bias for it to be flagged

    def added(self, found: Estimates, summary: Summary) -> Estimates:
        trust, is_steady, large = self.trust, self._is_steady(found, summary), self._large_differences(found, summary)
        met = runs_met(found.plain_noise, summary.runs, large)
        noise = plain_noise = np.where(
            is_steady, trust.steady_error, with_unseen(found.plain_noise, summary.runs, large)
        )
        # A step that was chosen for a tolerance may have more bias than the noise of these runs would cover.
        holding_bias = bias_floor(trust)
        floor = np.where(is_steady, 0, np.minimum(holding_bias, trust.enough))
        if found.leap_bias:  # where large counts leave next to no noise, no step has a bias below it
            floor = np.maximum(floor, np.minimum(holding_bias, _SLIGHT * np.abs(found.value)))
        if (is_controlled := (found.noise != found.plain_noise) & np.isfinite(found.noise) & ~is_steady).any():
            # The plain noise would have covered the step's bias, and differences that no run has met.
            noise = np.where(is_controlled, self._controlled_noise(found, summary, large, plain_noise), plain_noise)
            floor = np.where(is_controlled, np.maximum(floor, np.fmin(holding_bias, plain_noise)), floor)

        value, unresolved = np.where(is_steady, trust.steady_value, found.value), found.unresolved | (met < FEW)
        found = replace(
            found, value=value, noise=noise, plain_noise=plain_noise, unresolved=unresolved, large=large, met=met
        )
        bias, error = np.where(is_steady, 0, trust.bias), np.where(is_steady, 0, trust.bias_stderr)
        return found.with_steps(floor, StepBias(bias, error, self.evidence * error, trust.is_rough))

    def _controlled_noise(self, found: Estimates, summary: Summary, large: Floats, plain_noise: Floats) -> Floats:
        variance = summary.contrasts.covariance[0, 0]
        met_so_far = picked(np.sqrt(variance * kurtosis(summary, CONTRAST_TAILS, variance.shape)), self.positions)
        widened = with_unseen(found.noise, summary.runs, np.where(large > _FAR_LARGER * met_so_far, large, 0))
        return np.asarray(np.fmax(found.noise, np.minimum(widened, plain_noise)))

    def _large_differences(self, found: Estimates, summary: Summary) -> Floats:
        """Return the estimate in a run with a rare, large difference, by the runs, the pilot and nominal outliers.

        A rare outcome of the nominal process counts as far as the parameter is able to move the observable at all.
        """
        variance = summary.nominal.covariance[0, 0]
        outlier = large_difference(variance, kurtosis(summary, NOMINAL_TAILS, variance.shape))[..., None]
        of_outliers = np.minimum(outlier * self.weights, self.trust.widest / self.divisors)
        return np.asarray(np.fmax(found.large, np.fmax(self.trust.large / self.divisors, of_outliers)))

    def _is_steady(self, found: Estimates, summary: Summary) -> Flags:
        """Without noise no bias is small beside it, but then the pilot's extrapolation is as good as any.

        That is not so where leaps have a bias, since the pilot takes longer ones.
        """
        is_still = (summary.nominal.scatter[0, 0] == 0)[..., None] & (found.noise <= _NO_NOISE * np.abs(found.value))
        if found.leap_bias:
            is_still &= found.leap_bias.doubt == 0
        return np.asarray(is_still & np.isfinite(self.trust.steady_value))
