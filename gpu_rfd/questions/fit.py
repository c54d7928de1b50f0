"""Which values of the parameters explain some measurements."""

import contextlib
import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

from gpu_rfd.arguments import whole_number
from gpu_rfd.ensemble.progress import OutOfTimeError
from gpu_rfd.errors import RequestError, SimulationError, warn
from gpu_rfd.fitting.cells import CellsObjective
from gpu_rfd.fitting.checkpoint import FitCheckpoint
from gpu_rfd.fitting.means import MeansObjective
from gpu_rfd.fitting.optimiser import Optimiser, State, least_budget
from gpu_rfd.fitting.problem import Problem
from gpu_rfd.fitting.report import Report
from gpu_rfd.fitting.simulated import SimulatedObjective
from gpu_rfd.measurements.data import Data
from gpu_rfd.measurements.instructions import Instructions
from gpu_rfd.model import Model
from gpu_rfd.options import NEEDS_A_BURN_IN, EnsembleKeywords, Options
from gpu_rfd.questions.documentation import documented
from gpu_rfd.questions.interrupts import Interrupted, sigterm_interrupts
from gpu_rfd.questions.request import check_model
from gpu_rfd.results.result import VERSIONS, Result


@documented
def fit(
    model: Model,
    data: Any,
    parameters: Mapping[str, tuple[float, float] | None] | Sequence[str] | str,
    *,
    observables: Mapping[str, str] | Sequence[str] | str | None = None,
    kind: Literal["cells", "means"] | None = None,
    conditions: Any = None,
    units: Literal["counts", "model"] | None = None,
    burn_in: float = 0,
    before: Mapping[str, float] | None = None,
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
        burn_in: How long the model runs before time 0, so that cells start from a steady state.
        before: Values of parameters and species for the burn-in, such as {"dose": 0}. Those that differ between
            conditions go in a column, such as `dose (before)`.
        max_trajectories: The most trajectories to simulate, counting every parameter set of every run.

    Keyword Args:
        runs: The fewest runs behind the prediction.
        paths: It must be False, as a fit keeps no trajectories.
        {options}

    Returns:
        An `xarray.Dataset`, with `estimate`, `lower` and `upper` over the parameter, and their `covariance`.

        `determined`, `on_bound`, `converged` and `fits` say what to know of the fit, and the attribute `findings` does
        so in words. `p_value` is the chance behind `fits`. The interval of a parameter that is not determined is its
        bounds. `objective` is the negative log-likelihood of cells, or the chi-square of means. Other optima that fit
        about as well are in `rival_estimate` and `rival_objective`.

        The prediction is in `expectation`, `expectation_stderr` and `sd`, over (time, observable), after a dimension
        `condition` if there are any. `measured`, `measured_sd` and `rows` are the data's mean, standard deviation and
        number. For cells, `probability` and `cells` are histograms over `bin`, from `lower_edge` to `upper_edge`.

        The attribute `reading` says how the table was read, as `describe_data` does.

        `progress` counts trajectories. Control variates are used only for means, without random observables, and if no
        fitted parameter moves the time or the threshold of an event.
    """
    check_model(model)
    checked = _checked_options({**options, "burn_in": burn_in, "before": before})
    most = None if max_trajectories is None else whole_number(max_trajectories, "max_trajectories")
    measured = data if isinstance(data, Data) else data_of(model, data, observables, kind, conditions, units)
    problem = Problem.of(model, measured, parameters)
    checked = _with_values_before(checked, model, measured)

    checkpoint, seed = None, checked.given_or_new_seed()
    if checked.checkpoint is not None:
        request = {"model": model.fingerprint, "data": measured.digest, "observables": problem.formulas}
        request |= {"parameters": [*problem.bounds.items()], **checked.deciding_paths}
        checkpoint = FitCheckpoint(checked.checkpoint, request, checked.seed, measured.is_of_cells)
        seed = seed if checkpoint.seed is None else checkpoint.seed
    objective = (CellsObjective if measured.is_of_cells else MeansObjective)(
        problem, checked, seed, most, least_runs=checked.runs if "runs" in options else 0
    )
    if most and most < (least := least_budget(objective)):
        raise RequestError(f"max_trajectories={most:,} is too few for this fit. Allow {least:,} or more.")
    return _answer(objective, seed, model, checkpoint)


@documented
def describe_data(
    model: Model,
    data: Any,
    *,
    observables: Mapping[str, str] | Sequence[str] | str | None = None,
    kind: Literal["cells", "means"] | None = None,
    conditions: Any = None,
    units: Literal["counts", "model"] | None = None,
) -> str:
    """Say how `fit` would read a table, without fitting: its kind, each column's role, and the rows that are used.

    Args:
        model: Its names tell what the columns are.
        {data}
        {meaning}
    """
    check_model(model)
    return data_of(model, data, observables, kind, conditions, units).account


def data_of(model: Model, table: Any, observables: Any, kind: Any, conditions: Any, units: Any) -> Data:
    """Read a table by the arguments of `fit`, which takes the result in its place."""
    from gpu_rfd.measurements.reading import read_data  # as pandas takes a while to import

    return read_data(table, model, Instructions.checked(observables, kind, conditions, units))


def _with_values_before(options: Options, model: Model, data: Data) -> Options:
    """Add the values of the burn-in that the table gives. Each condition then puts its own in their place."""
    for name in (name for name in options.before or () if model.id_of(name) in data.before):
        raise RequestError(f"{name!r} is in before=, and the table gives it for the burn-in too. Leave one out.")
    if data.before and not options.burn_in:
        raise RequestError(NEEDS_A_BURN_IN)
    return dataclasses.replace(options, before={**(options.before or {}), **data.before})


def _checked_options(keywords: Any) -> Options:
    options = Options.checked(keywords)
    if options.paths:
        raise RequestError("A fit keeps no paths. Simulate the fitted model with paths=True instead.")
    return options


def _answer(objective: SimulatedObjective, seed: int, model: Model, checkpoint: FitCheckpoint | None) -> Result:
    optimiser, watch = Optimiser(objective, seed), objective.sampler.watch
    state = checkpoint.state if checkpoint else State()
    try:
        with sigterm_interrupts() if checkpoint else contextlib.nullcontext(), watch.displayed():
            try:
                while optimiser.can_go_on(state):
                    watch.planned = objective.most or optimiser.expected_trajectories(state)
                    state = optimiser.advanced(state)
                    if checkpoint and checkpoint.is_due:
                        checkpoint.save(state, seed)
            finally:
                if checkpoint and state.candidates:
                    checkpoint.save(state, seed)
    except OutOfTimeError:
        if not state.candidates:
            raise SimulationError(
                f"The fit had no start within max_seconds={watch.options.max_seconds}. Allow more time."
            ) from None
    except KeyboardInterrupt as interrupt:
        raise Interrupted.by(interrupt, _result(objective, state, seed, model) if state.candidates else None) from None
    result = _result(objective, state, seed, model)
    for finding in result.attrs["findings"].splitlines():
        warn(finding)
    return result


def _result(objective: SimulatedObjective, state: State, seed: int, model: Model) -> Result:
    before = objective.sampler.engine.options.before or {}
    shared = {name: value for name, value in before.items() if name not in objective.data.before}
    attrs = {
        "model": model.name,
        "model_fingerprint": model.fingerprint,
        "trajectories": state.spent.trajectories,
        "seed": seed,
        **{name: getattr(objective.sampler.engine.options, name) for name in ("burn_in", "method", "precision")},
        **({"before": json.dumps(shared)} if shared else {}),
        "reading": objective.data.account,
        "variance_reduction": objective.use_of_controls(state.candidates[0].value),
        "backend": "+".join(state.spent.backends),
        "partial": int(not state.outcome),
        **VERSIONS,
    }
    return Report(objective, state).result(attrs)
