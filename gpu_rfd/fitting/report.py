"""From the state of a search to its result, with all that the user should know of it."""

from typing import Any

import numpy as np

from gpu_rfd.arrays import Array, Floats
from gpu_rfd.errors import listing
from gpu_rfd.expressions.printing import number_text
from gpu_rfd.fitting.leaps import MOST_SHIFT, greatest_shift
from gpu_rfd.fitting.optimiser import State, lie_apart
from gpu_rfd.fitting.predictions import described
from gpu_rfd.fitting.simulated import SimulatedObjective
from gpu_rfd.fitting.trust_region import Candidate
from gpu_rfd.fitting.verdict import Verdict, determined_combinations
from gpu_rfd.results.result import Z_95, Result

_MISFIT = 1e-3  # the chance of so large a chi-square, below which the model does not fit
_UNLIKELY = 0.05  # a chance that counts as evidence where there is other evidence too
_NOISY = 1  # the runs' noise beside the data's, from which more trajectories are worth a word
_ANOTHER = 4  # standard deviations by which a rival must differ in some determined parameter


class Report:
    """Describes the best candidate so far."""

    def __init__(self, objective: SimulatedObjective, state: State) -> None:
        from scipy import special

        self.objective, self.state, self.space, self.data = objective, state, objective.space, objective.data
        self.best = best = state.candidates[0]
        self.details, self.is_exact = best.value.details, not state.effort.is_rough
        self.chi_square, self.freedom = float(self.details["chi_square"]), self.details["terms"] - self.space.size
        is_judged = self.data.knows_its_noise and self.freedom > 0 and self.is_exact
        self.p_value = special.chdtrc(self.freedom, max(self.chi_square, 0)) if is_judged else np.nan
        self.fits = not (self.p_value < _MISFIT and objective.evident_chi_square(best.value) > self.freedom)

        # The data's noise is as stated, unless the residuals show that it must be larger.
        self.dispersion = 1 if self.data.knows_its_noise and self.fits else objective.dispersion(best.value)
        self.width = Z_95 if self.data.knows_its_noise else special.stdtrit(self.freedom, 0.975)
        nothing = np.full((self.space.size,) * 2, np.nan)
        self.verdict = Verdict(nothing, np.ones(self.space.size, bool), np.nan)
        if best.quadratic and self.is_exact:
            self.verdict = Verdict.of(best.quadratic, self.dispersion)

        space, self.sds = self.space, np.sqrt(np.diag(self.verdict.covariance))
        below, above = (best.value.position + sign * self.width * self.sds for sign in (-1, 1))
        self.is_determined = self.verdict.is_determined & ~((below <= space.low) & (above >= space.high))
        self.lower = np.where(self.is_determined, space.unrounded(below), self._ends(0))
        self.upper = np.where(self.is_determined, space.unrounded(above), self._ends(1))
        self.is_on_bound = (space.unrounded(best.value.position) == space.limits).any(axis=0)
        self.is_converged = bool(state.outcome and best.is_settled and np.isfinite(self.sds).all())
        self.rivals = self._rivals()
        has_leapt = self.is_converged and objective.sampler.engine.options.method == "leap"
        self.leap_shift = greatest_shift(objective.sampler, best.value.position, self.dispersion) if has_leapt else 0

    def _ends(self, side: int) -> Floats:
        """Return one end of the intervals that the data leave open."""
        unbounded = np.where(self.space.is_logarithmic, (0, np.inf)[side], (-np.inf, np.inf)[side])
        return np.where(self.space.is_bounded, self.space.limits[side], unbounded)

    def _rivals(self) -> list[Candidate]:
        """Those that only lie elsewhere in an undetermined direction are left out."""
        kept = [self.best]
        for rival in self.state.rivals[::-1]:
            is_another = np.abs(rival.value.position - self.best.value.position) > _ANOTHER * self.sds
            if (is_another & self.is_determined).any() and all(lie_apart(c, rival, self.dispersion) for c in kept):
                kept.append(rival)
        return kept[1:]

    def _are_errors_too_large(self) -> bool:
        """Say whether standard deviations without a number of cells leave a chi-square that chance hardly would.

        Weaker evidence is enough if they are as large as the spread between the runs.
        """
        from scipy import special

        if not self.data.may_be_spreads or self.data.sds is None or np.isnan(self.p_value):
            return False
        spreads = self.details["sd"][self.data.condition_of_row, self.data.time_of_row]
        look_like_spreads = np.median(2 * self.data.sds - spreads) > 0
        chance = special.chdtr(self.freedom, float(self.details["reported"]))
        return bool(chance < (_UNLIKELY if look_like_spreads else _MISFIT))

    def _labels(self, flags: Any) -> str:
        return listing((self.space.labels[index] for index in np.flatnonzero(flags)), most=20)

    def _values_text(self, position: Floats) -> str:
        pairs = zip(self.space.labels, self.space.values(position), strict=True)
        return ", ".join(f"{label} = {value:.3g}" for label, value in pairs)

    def findings(self) -> list[str]:
        """Return what the user should know, as sentences."""
        best, found = self.best, []
        if not self.is_converged:
            found.append(
                f"The fit has not converged after {self.state.spent.trajectories:,} trajectories. Allow "
                "more with max_trajectories or max_seconds, or narrow the bounds."
            )
        elif self.verdict.noise_share > _NOISY:
            found.append(
                "The intervals hold more of the simulation's noise than of the data's. Raise max_trajectories."
            )
        if self.leap_shift > MOST_SHIFT:
            found.append(
                f"The bias of the leaps could move the estimates by {self.leap_shift:.2g} standard errors, so the fit "
                f"does not count as converged. Give a shorter tau=."
            )
        if not self.fits:
            found.append(
                f"The model does not fit: its chi-square is {self.chi_square:,.0f}, where the data's noise "
                f"would give about {self.freedom:,.0f}. The intervals are widened {np.sqrt(self.dispersion):.1f}-fold, "
                "and may still be too narrow. Look at the plot."
            )
        if self._are_errors_too_large():
            found.append(
                f"The chi-square is only {self.details['reported']:.2g}, where the stated errors would give about "
                f"{self.freedom:,.0f}, so the intervals may be far too wide. {listing(self.data.may_be_spreads)} is "
                "taken for the error of each mean. If it is the spread between cells, give their number in a column "
                f"such as {self.data.labels[0]}_N. Otherwise call it {self.data.labels[0]}_SEM."
            )
        if not self.data.knows_its_noise and self.freedom <= 0:
            found.append("There are no more values than parameters, and so no intervals. Add rows, or columns X_SEM.")
        if not self.is_determined.all() and self.verdict.is_blurred:
            found.append(
                f"So far the data do not determine {self._labels(~self.is_determined)}. The simulation's noise may "
                "hide what they say, so a higher max_trajectories could change that."
            )
        elif not self.is_determined.all():
            combinations = determined_combinations(self.verdict, best.value.position, self.space)
            only = f" Only {' and '.join(combinations)} {'is' if len(combinations) == 1 else 'are'} determined."
            found.append(
                f"The data do not determine {self._labels(~self.is_determined)}.{only if combinations else ''} Hold "
                "some parameters at known values, or measure at other times or conditions."
            )
        if self.is_on_bound.any():
            found.append(f"The estimate of {self._labels(self.is_on_bound)} ends on a bound. Widen it if you can.")
        for rival in self.rivals:
            found.append(f"A rival optimum fits about as well: {self._values_text(rival.value.position)}.")
        return found

    def result(self, attrs: dict[str, Any]) -> Result:
        space, best, findings = self.space, self.best, self.findings()
        coords = {"parameter": space.labels, "parameter2": space.labels, "rival": np.arange(len(self.rivals))}
        own_attrs = {
            "fitted": self.objective.kind,
            "objective_kind": self.objective.reported,
            "runs": int(self.details["runs"]),
            "findings": "\n".join(findings),
        }
        result, slopes = Result(coords, attrs | own_attrs), space.slopes(best.value.position)
        result.add(("parameter",), estimate=space.values(best.value.position), lower=self.lower, upper=self.upper)
        result.add(("parameter",), determined=self.is_determined, on_bound=self.is_on_bound)
        result.add(("parameter", "parameter2"), covariance=self.verdict.covariance * np.outer(slopes, slopes))
        is_converged = self.is_converged and self.leap_shift <= MOST_SHIFT
        result.add((), objective=self.details["reported"] if self.is_exact else np.nan, converged=is_converged)
        result.add((), fits=self.fits, p_value=self.p_value)
        positions = np.reshape([rival.value.position for rival in self.rivals], (-1, space.size))
        result.add(("rival", "parameter"), rival_estimate=space.values(positions))
        result.add(
            ("rival",), rival_objective=np.array([rival.value.details["reported"] for rival in self.rivals], float)
        )
        self._add_predictions(result)
        return result

    @np.errstate(all="ignore")
    def _add_predictions(self, result: Result) -> None:
        data, bins, runs = self.data, self.objective.display_bins, self.details
        measured, dims = described(data, data.values), ("condition", "time", "observable")
        result.coords |= {"time": data.times, "observable": data.labels}

        def add(dims: tuple[str, ...], **arrays: Array) -> None:
            first = 0 if data.conditions else 1
            result.add(dims[first:], **{name: array[0] if first else array for name, array in arrays.items()})

        if data.conditions:
            settings = [[f"{name}={number_text(v)}" for v in values] for name, values in data.conditions.items()]
            result.coords["condition"] = [", ".join(parts) for parts in zip(*settings, strict=True)]
        stderr = runs.get("mean_stderr", runs["sd"] / np.sqrt(runs["runs"]))
        add(dims, expectation=runs["mean"], sd=runs["sd"], expectation_stderr=stderr)
        spread = measured.sd if data.sds is None else described(data, data.sds).mean
        add(dims, measured=measured.mean, measured_sd=spread, rows=measured.size.astype(int))
        if data.is_of_cells:
            result.coords["bin"] = np.arange(bins.size)
            add((*dims, "bin"), probability=runs["probability"], cells=bins.of_data())
            result.add(("observable", "bin"), lower_edge=bins.edges[:, :-1], upper_edge=bins.edges[:, 1:])
