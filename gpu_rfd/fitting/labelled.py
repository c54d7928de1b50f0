"""A fit as a labelled result."""

from typing import Any

import numpy as np

from gpu_rfd.arrays import Array
from gpu_rfd.expressions.printing import number_text
from gpu_rfd.fitting.findings import findings_of
from gpu_rfd.fitting.leaps import MOST_SHIFT
from gpu_rfd.fitting.measured import log_likelihood_of
from gpu_rfd.fitting.predictions import described
from gpu_rfd.fitting.profiles import Profile
from gpu_rfd.fitting.report import Report
from gpu_rfd.results.result import Result


def result_of(report: Report, attrs: dict[str, Any]) -> Result:
    space, best, kind = report.space, report.best, report.data.kind
    coords = {"parameter": space.labels, "parameter2": space.labels, "rival": np.arange(len(report.rivals))}
    own_attrs = {
        "fitted": kind,
        "objective_kind": "chi-square" if kind == "means" else "negative log-likelihood",
        "runs": int(report.details["runs"]),
        "trajectories": report.objective.spent.trajectories,
        "intervals": "profile" if report.extras.wants_profiles else "curvature",
        "findings": "\n".join(findings_of(report)),
        **report.objective.attributes(best.value),
    }
    result, slopes = Result(coords, attrs | own_attrs), space.slopes(best.value.position)
    _, lower, upper, _, _ = zip(*report.intervals[: space.size], strict=True)
    result.add(("parameter",), estimate=space.values(best.value.position), lower=lower, upper=upper)
    result.add(("parameter",), determined=report.is_determined, on_bound=report.is_on_bound)
    result.add(("parameter", "parameter2"), covariance=report.verdict.covariance * np.outer(slopes, slopes))
    is_converged = report.is_converged and report.leap_shift <= MOST_SHIFT
    result.add((), objective=report.details["reported"] if report.is_exact else np.nan, converged=is_converged)
    log_likelihood, stderr, parameters = np.nan, np.nan, space.size
    if report.is_exact:
        log_likelihood, stderr, _, extra = log_likelihood_of(report.data, report.details)
        parameters += extra
    result.add((), log_likelihood=log_likelihood, log_likelihood_stderr=stderr, aic=2 * (parameters - log_likelihood))
    result.add((), fits=report.fits, p_value=report.p_value)
    if kind == "cells":
        result.add((), unreached=int(report.details.get("unreached", 0)))
    _add_extras(report, result)
    positions = np.reshape([rival.value.position for rival in report.rivals], (-1, space.size))
    result.add(("rival", "parameter"), rival_estimate=space.values(positions))
    result.add(
        ("rival",), rival_objective=np.array([rival.value.details["reported"] for rival in report.rivals], float)
    )
    _add_predictions(report, result)
    return result


def _add_extras(report: Report, result: Result) -> None:
    labels, derived = [each.label for each in report.quantities], report.intervals[report.space.size :]
    if derived:
        result.coords["derived"] = labels[report.space.size :]
        estimate, lower, upper, is_determined, _ = zip(*derived, strict=True)
        result.add(("derived",), derived_estimate=estimate, derived_lower=lower, derived_upper=upper)
        result.add(("derived",), derived_determined=is_determined)
    if report.extras.wants_profiles:
        profiles = [interval.profile or Profile.unknown() for interval in report.intervals]
        values, changes = np.full((2, len(labels), max(len(each.rises) for each in profiles)), np.nan)
        for index, (quantity, (coordinates, rises, _)) in enumerate(zip(report.quantities, profiles, strict=True)):
            values[index, : len(rises)], changes[index, : len(rises)] = quantity.value(coordinates), -rises
        result.coords |= {"profiled": labels, "profile_point": np.arange(values.shape[1])}
        result.add(("profiled", "profile_point"), profile_value=values, profile_log_likelihood=changes)


@np.errstate(all="ignore")
def _add_predictions(report: Report, result: Result) -> None:
    data, bins, runs = report.data, report.objective.display_bins, report.details
    measured, dims = described(data, data.values), ("series" if data.series else "condition", "time", "observable")
    result.coords |= {"time": data.times, "observable": data.labels}

    def add(dims: tuple[str, ...], **arrays: Array) -> None:
        first = 0 if dims[0] in result.coords else 1
        result.add(dims[first:], **{name: array[0] if first else array for name, array in arrays.items()})

    if len(data.series) > 1:
        result.coords["series"] = list(data.series)
    if data.series:
        add(dims[:2], effective_particles=runs["effective"])
    elif data.conditions:
        settings = [[f"{name}={number_text(v)}" for v in values] for name, values in data.conditions.items()]
        result.coords["condition"] = [", ".join(parts) for parts in zip(*settings, strict=True)]
    add(dims, expectation=runs["mean"], sd=runs["sd"], expectation_stderr=runs["mean_stderr"])
    spread = measured.sd if data.sds is None else described(data, data.sds).mean
    add(dims, measured=measured.mean, measured_sd=spread, rows=measured.size.astype(int))
    if data.is_of_cells:
        result.coords["bin"] = np.arange(bins.size)
        add((*dims, "bin"), probability=runs["probability"], cells=bins.of_data())
        result.add(("observable", "bin"), lower_edge=bins.edges[:, :-1], upper_edge=bins.edges[:, 1:])
