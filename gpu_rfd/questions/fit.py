"""Which values of the parameters explain some measurements."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from gpu_rfd.arguments import one_of, whole_number
from gpu_rfd.errors import RequestError
from gpu_rfd.measurements.data import Data, Groups
from gpu_rfd.measurements.instructions import Instructions
from gpu_rfd.model import Model
from gpu_rfd.options import EnsembleKeywords, Options
from gpu_rfd.questions.documentation import documented
from gpu_rfd.questions.fit_groups import fitted_groups
from gpu_rfd.questions.fit_request import FitRequest
from gpu_rfd.questions.objectives import leaves_the_method_open
from gpu_rfd.questions.request import check_model
from gpu_rfd.results.result import Result


@documented
def fit(
    model: Model,
    data: Any,
    parameters: Mapping[str, tuple[float, float] | None] | Sequence[str] | str,
    *,
    observables: Mapping[str, str] | Sequence[str] | str | None = None,
    kind: Literal["cells", "means", "series"] | None = None,
    series: str | None = None,
    conditions: Any = None,
    units: Literal["counts", "model"] | None = None,
    burn_in: float | Literal["steady"] = 0,
    before: Mapping[str, float] | None = None,
    derived: Mapping[str, str] | None = None,
    intervals: Literal["curvature", "profile"] = "curvature",
    priors: Mapping[str, str | tuple[str, float, float]] | None = None,
    by: str | None = None,
    max_trajectories: int | None = None,
    **options: Unpack[EnsembleKeywords],
) -> Result:
    """Find the parameters that best explain some measurements, each with a 95% interval.

    Args:
        model: It gives the values of all that is not fitted.
        {data}
        parameters: A mapping from names to bounds (low, high), within which the search is global. Or a list of names,
            which start from the model's values.
        {meaning}
        burn_in: "steady" if the cells start from a steady state, or else how long the model runs before time 0.
        before: Values of parameters and species for the burn-in, such as {"dose": 0}. Those that differ between
            conditions go in a column, such as `dose (before)`.
        derived: Formulas in the parameters that get an estimate and an interval too, as in {"burst": "k/koff"}.
        intervals: "curvature" takes them from the curvature at the estimate. "profile" follows the likelihood itself,
            which takes longer, and is truer where the data say little.
        priors: What is known from elsewhere of parameters or derived quantities, as in {"g": "normal(0.1, 0.02)"}, or
            "lognormal(mean, sd)" with the mean and sd of the logarithm. ("normal", 0.1, 0.02) is the same.
        by: A column whose labels part the rows into groups, such as genes, which are fitted apart on all cores or on
            the `client`. The result gets it as its first dimension.
        max_trajectories: The most trajectories to simulate, counting every parameter set of every run.

    Keyword Args:
        runs: The fewest runs behind the prediction.
        paths: It must be False, as a fit keeps no trajectories.
        {options}

    Returns:
        An `xarray.Dataset`, with `estimate`, `lower` and `upper` over the parameter, and their `covariance`.

        `determined`, `on_bound`, `converged` and `fits` say what to know of the fit, and the attribute `findings` does
        so in words. `p_value` is the chance behind `fits`. The interval of a parameter that is not determined is its
        bounds. `objective` is the negative log-likelihood of cells or series, or the chi-square of means. Other optima
        that fit about as well are in `rival_estimate` and `rival_objective`.

        `log_likelihood`, with `log_likelihood_stderr`, and `aic` can be compared between models and methods. They leave
        out any priors. `unreached` counts the cells that no run came near, or that the model cannot give.

        Derived quantities are in `derived_estimate`, `derived_lower`, `derived_upper` and `derived_determined`.
        Profiles are in `profile_value` and `profile_log_likelihood`, which is 0 at the estimate.

        With `by`, `failed` marks the groups that could not be fitted, and `findings` and `method` are variables.

        The prediction is in `expectation`, `expectation_stderr` and `sd`, over (time, observable), after a dimension
        `condition` if there are any. `measured`, `measured_sd` and `rows` are the data's mean, standard deviation and
        number. For cells, `probability` and `cells` are histograms over `bin`, from `lower_edge` to `upper_edge`.

        For series, `expectation` and `sd` are those of a measurement given the data up to its time, after a dimension
        `series` if there are several. The attribute `runs` has the particles of each, and `effective_particles` those
        that carried the weight at each time.

        The attribute `reading` says how the table was read, as `describe_data` does.

        Counts in cells are fitted by the master equation if it is small, unless `method` or an option of runs is given.
        The attribute `method` says which was used. `progress` counts trajectories, solutions or groups. Control
        variates are used only for means, without random observables, and if no fitted parameter moves the time or the
        threshold of an event.
    """
    check_model(model)
    keywords: Any = {**options, "burn_in": burn_in, "before": before}
    checked = Options.checked(keywords)
    if checked.paths:
        raise RequestError("A fit keeps no paths. Simulate the fitted model with paths=True instead.")
    most = None if max_trajectories is None else whole_number(max_trajectories, "max_trajectories")
    is_grouped = by is not None or isinstance(data, Groups)
    if checked.client is not None and not is_grouped and checked.method == "master":
        raise RequestError('With method="master", a cluster serves only the groups of by=. Leave out client=.')
    wants_runs = most or (checked.client is not None and not is_grouped)
    request = FitRequest(
        model,
        parameters,
        checked,
        may_solve=not wants_runs and leaves_the_method_open(options, checked),
        max_trajectories=most,
        least_runs=checked.runs if "runs" in options else 0,
        derived=derived,
        priors=priors,
        wants_profiles=one_of(intervals, ("curvature", "profile"), "intervals") == "profile",
    )
    measured = (
        data
        if isinstance(data, Data | Groups)
        else data_of(model, data, observables, kind, conditions, units, by, series)
    )
    return fitted_groups(request, measured) if isinstance(measured, Groups) else request.fitted(measured)


@documented
def describe_data(
    model: Model,
    data: Any,
    *,
    observables: Mapping[str, str] | Sequence[str] | str | None = None,
    kind: Literal["cells", "means", "series"] | None = None,
    series: str | None = None,
    conditions: Any = None,
    units: Literal["counts", "model"] | None = None,
    by: str | None = None,
) -> str:
    """Say how `fit` would read a table, without fitting: its kind, each column's role, and the rows that are used.

    Args:
        model: Its names tell what the columns are.
        {data}
        {meaning}
        by: The column that parts the rows into groups.
    """
    check_model(model)
    return data_of(model, data, observables, kind, conditions, units, by, series).account


def data_of(
    model: Model,
    table: Any,
    observables: Any,
    kind: Any,
    conditions: Any,
    units: Any,
    by: Any = None,
    series: Any = None,
) -> Data | Groups:
    """Read a table by the arguments of `fit`, which takes the result in its place."""
    from gpu_rfd.measurements.reading import read_data, read_groups  # as pandas takes a while to import

    instructions = Instructions.checked(observables, kind, conditions, units, series)
    return read_data(table, model, instructions) if by is None else read_groups(table, model, instructions, by)
