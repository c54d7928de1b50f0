"""What the user should know of a fit, in sentences."""

import math
from typing import Any

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.errors import listing
from gpu_rfd.fitting.leaps import MOST_SHIFT
from gpu_rfd.fitting.report import MISFIT, Report
from gpu_rfd.fitting.trust_region import MOST_LEFT
from gpu_rfd.fitting.verdict import determined_combinations

_UNLIKELY = 0.05  # a chance that counts as evidence where there is other evidence too
_NOISY = 1  # the runs' noise beside the data's, from which more trajectories are worth a word


def findings_of(report: Report) -> list[str]:
    """Return what the user should know, as sentences."""
    best, found = report.best, []
    if not report.is_converged:
        trajectories, gain = report.state.spent.trajectories, report.gain_left
        after = f" after {trajectories:,} trajectories" * bool(trajectories)
        left = f", as {gain:.2g} of log-likelihood may be left to gain" * (MOST_LEFT < gain < math.inf)
        found.append(f"The fit has not converged{after}{left}. {report.objective.advice}")
    elif report.verdict.noise_share > _NOISY:
        found.append("The intervals hold more of the simulation's noise than of the data's. Raise max_trajectories.")
    if report.leap_shift > MOST_SHIFT:
        found.append(
            f"The bias of the leaps could move the estimates by {report.leap_shift:.2g} standard errors, so the fit "
            f"does not count as converged. Give a shorter tau=."
        )
    found += filter(None, [report.burn_in_doubt, _unreached_cells(report), _unfinished_profiles(report)])
    if report.is_exact and (doubt := report.objective.doubt_about_data(best.value)):
        found.append(doubt)
    if not report.fits:
        found.append(
            f"The model does not fit: its chi-square is {report.chi_square:,.0f}, where the data's noise "
            f"would give about {report.freedom:,.0f}. The intervals are widened {np.sqrt(report.dispersion):.1f}-fold, "
            "and may still be too narrow. Look at the plot."
        )
    if _are_errors_too_large(report):
        found.append(
            f"The chi-square is only {report.details['reported']:.2g}, where the stated errors would give about "
            f"{report.freedom:,.0f}, so the intervals may be far too wide. {listing(report.data.may_be_spreads)} is "
            "taken for the error of each mean. If it is the spread between cells, give their number in a column "
            f"such as {report.data.labels[0]}_N. Otherwise call it {report.data.labels[0]}_SEM."
        )
    if not report.data.knows_its_noise and report.freedom <= 0:
        found.append("There are no more values than parameters, and so no intervals. Add rows, or columns X_SEM.")
    if not report.is_determined.all() and report.verdict.is_blurred:
        found.append(
            f"So far the data do not determine {_labels(report, ~report.is_determined)}. The simulation's noise may "
            "hide what they say, so a higher max_trajectories could change that."
        )
    elif not report.is_determined.all():
        combinations = determined_combinations(report.verdict, best.value.position, report.space)
        only = f" Only {' and '.join(combinations)} {'is' if len(combinations) == 1 else 'are'} determined."
        found.append(
            f"The data do not determine {_labels(report, ~report.is_determined)}.{only if combinations else ''} Hold "
            "some parameters at known values, or measure at other times or conditions."
        )
    if report.is_on_bound.any():
        found.append(f"The estimate of {_labels(report, report.is_on_bound)} ends on a bound. Widen it if you can.")
    for rival in report.rivals:
        found.append(f"A rival optimum fits about as well: {_values_text(report, rival.value.position)}.")
    return found


def _are_errors_too_large(report: Report) -> bool:
    """Say whether standard deviations without a number of cells leave a chi-square that chance hardly would.

    Weaker evidence is enough if they are as large as the spread between the runs.
    """
    from scipy import special

    if not report.data.may_be_spreads or report.data.sds is None or np.isnan(report.p_value):
        return False
    spreads = report.details["sd"][report.data.condition_of_row, report.data.time_of_row]
    look_like_spreads = np.median(2 * report.data.sds - spreads) > 0
    chance = special.chdtr(report.freedom, float(report.details["reported"]))
    return bool(chance < (_UNLIKELY if look_like_spreads else MISFIT))


def _labels(report: Report, flags: Any) -> str:
    return listing((report.space.labels[index] for index in np.flatnonzero(flags)), most=20)


def _values_text(report: Report, position: Floats) -> str:
    pairs = zip(report.space.labels, report.space.values(position), strict=True)
    return ", ".join(f"{label} = {value:.3g}" for label, value in pairs)


def _unreached_cells(report: Report) -> str:
    if not (count := int(report.details.get("unreached", 0))):
        return ""
    cells = f"{count:,} of the {len(report.data.values):,} cells"
    if report.details["runs"]:
        return (
            f"No run came near {cells}, so their likelihood is a guess from the mean and the spread of the runs. "
            'More max_trajectories would reach further, and method="master" is exact.'
        )
    return (
        f"The model cannot give {cells}, or only with a chance below 1e-100, which is what they count with. "
        "Look for errors in the table."
    )


def _unfinished_profiles(report: Report) -> str:
    pairs = zip(report.quantities, report.intervals, strict=True)
    if labels := [each.label for each, its in pairs if its.profile and np.isnan(its.profile.ends).any()]:
        return (
            f"The profile of {listing(labels)} could not be followed to its end, so that end of the interval is "
            f"from the curvature. {report.objective.advice}"
        )
    return ""
