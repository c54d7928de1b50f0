"""The commands."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from gpu_rfd.cli import points, values
from gpu_rfd.cli.asking import Changes, ReadAs, Source, SystemSize, asks
from gpu_rfd.cli.wording import Command, Group, in_flags
from gpu_rfd.errors import RequestError, listing
from gpu_rfd.model import Model
from gpu_rfd.planning.design import DIFFERENCES
from gpu_rfd.questions.compare import compare
from gpu_rfd.questions.distribution import distribution
from gpu_rfd.questions.fit import data_of, fit
from gpu_rfd.questions.hessian import hessian
from gpu_rfd.questions.sensitivity import sensitivity
from gpu_rfd.questions.simulate import simulate
from gpu_rfd.questions.sweep import sweep
from gpu_rfd.results.result import Result
from gpu_rfd.version import __version__

Question = Callable[..., Result]
Parameters = Annotated[list[str] | None, Option(help="Parameters, or species for initial counts: c1,c2. Default: all.")]
Step = Annotated[str | None, Option(help="auto (the default), or a relative step, for all or by name: c1=0.01,c2=0.1.")]
AbsoluteStep = Annotated[str | None, Option(help="The step in the parameter's own units, for all or by name.")]
Difference = Annotated[str | None, Option(help=f"One of {', '.join(DIFFERENCES)}, for all or by name.")]
Slopes = Annotated[list[str] | None, Option("--parameters", help="Also give the sensitivities to these: c1,c2.")]
Variance = Annotated[bool, Option("--variance", help="Also give the sensitivity of the variance.")]
Rtol = Annotated[float | None, Option(help="Add runs until the 95% intervals are this tight, relatively.")]
Atol = Annotated[float | None, Option(help="Or this tight, in the estimate's units.")]
MaxRuns = Annotated[int | None, values.counting("The most runs for --rtol and --atol. Default: a million.")]

app = typer.Typer(cls=Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gpu-rfd {__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """How does a stochastic reaction network respond to its parameters?"""


def _stepping(
    parameters: list[str] | None, difference: str | None, step: str | None, absolute_step: str | None
) -> dict[str, Any]:
    return {
        "parameters": values.items(parameters),
        "difference": difference and ";".join(values.items([difference]) or []),
        "step": step if step in (None, "auto") else values.step_sizes(str(step), '--step, unless it is "auto",'),
        "absolute_step": None if absolute_step is None else values.step_sizes(absolute_step, "--absolute-step"),
    }


@app.command("sensitivity", cls=Command)
@asks
def _sensitivity(
    parameters: Parameters = None,
    difference: Difference = None,
    step: Step = None,
    absolute_step: AbsoluteStep = None,
    variance: Variance = False,
    rtol: Rtol = None,
    atol: Atol = None,
    max_runs: MaxRuns = None,
) -> Question:
    """Find how much each mean changes with each parameter, with standard errors."""
    stepping = _stepping(parameters, difference, step, absolute_step)
    return functools.partial(sensitivity, variance=variance, rtol=rtol, atol=atol, max_runs=max_runs, **stepping)


@app.command("simulate", cls=Command)
@asks
def _simulate(rtol: Rtol = None, atol: Atol = None, max_runs: MaxRuns = None) -> Question:
    """Find the mean and the standard deviation of each observable over time."""
    return functools.partial(simulate, rtol=rtol, atol=atol, max_runs=max_runs)


@app.command("hessian", cls=Command)
@asks
def _hessian(
    parameters: Parameters = None, difference: Difference = None, step: Step = None, absolute_step: AbsoluteStep = None
) -> Question:
    """Find the second derivatives of the means, with standard errors."""
    return functools.partial(hessian, **_stepping(parameters, difference, step, absolute_step))


@app.command("compare", cls=Command)
@asks
def _compare(
    scenarios: Annotated[
        list[str], Option("--scenario", "--scenarios", help='Repeatable: "knock-down: c1=50,c2=1.1".')
    ],
    rtol: Rtol = None,
    atol: Atol = None,
    max_runs: MaxRuns = None,
) -> Question:
    """Find how far each scenario moves the means, with standard errors."""
    return functools.partial(compare, scenarios=values.scenarios(scenarios), rtol=rtol, atol=atol, max_runs=max_runs)


@app.command("sweep", cls=Command)
@asks
def _sweep(
    grid: Annotated[
        list[str] | None, Option(help="Repeatable: c1=50,100 or c2=0.1:10:21:log. All combinations.")
    ] = None,
    csv: Annotated[Path | None, Option(help="Or a file with a column for each name, and a row for each point.")] = None,
    parameters: Slopes = None,
    difference: Difference = None,
    step: Step = None,
    absolute_step: AbsoluteStep = None,
    variance: Variance = False,
    rtol: Rtol = None,
    atol: Atol = None,
    max_runs: MaxRuns = None,
) -> Question:
    """Find the means, and sensitivities if asked, at many parameter sets. --runs is for each."""
    if bool(grid) == bool(csv):
        raise RequestError("Give either --grid, as in --grid c1=50:150:11, or --csv with a file of points.")
    chosen = csv or points.grid(grid or [])
    stepping = _stepping(parameters, difference, step, absolute_step)
    return functools.partial(
        sweep, points=chosen, variance=variance, rtol=rtol, atol=atol, max_runs=max_runs, **stepping
    )


@app.command("distribution", cls=Command)
@asks
def _distribution(
    observable: Annotated[str | None, Option(help="A name or a formula.")] = None,
    parameters: Slopes = None,
    difference: Difference = None,
    step: Step = None,
    absolute_step: AbsoluteStep = None,
) -> Question:
    """Find the probability of each value of one observable, and if asked its sensitivities and Fisher information."""

    def question(model: Model, times: Any, observables: list[str] | None, **options: Any) -> Result:
        named = [*filter(None, [observable]), *(observables or [])] or model.default_observables
        if len(named) != 1:
            raise RequestError(
                f"A distribution is of one observable. Choose it with --observable, from {listing(named)}."
            )
        return distribution(model, times, named[0], **_stepping(parameters, difference, step, absolute_step), **options)

    return question


@app.command("fit", cls=Command)
@functools.partial(asks, has_times=False)
def _fit(
    data: Annotated[
        Path,
        Argument(metavar="DATA", help="A CSV or .xlsx file with a column `time`, and a row for each cell or time."),
    ],
    parameters: Annotated[
        list[str] | None,
        Option(help="With bounds, as in k=0.1:100,g=0.01:10. Names alone start from the model's values."),
    ] = None,
    observables: Annotated[
        list[str] | None,
        Option(help='What columns measure: "spots=binomial(M, p)". Default: those named in the model.'),
    ] = None,
    kind: Annotated[
        str | None, Option(help="Whether the rows are cells, means or series. Default: as it seems.")
    ] = None,
    series: Annotated[
        str | None, Option(help="A column that tells single series apart, such as cells over time.")
    ] = None,
    conditions: Annotated[
        list[str] | None,
        Option(help="The columns that set parameters or initial counts, or none. Or PEtab's table of conditions."),
    ] = None,
    units: Annotated[str | None, Option(help="counts of molecules (the default), or the units of the model.")] = None,
    derived: Annotated[list[str] | None, Option(help="Formulas that get an interval too: burst=k/koff.")] = None,
    intervals: Annotated[str, Option(help="From the curvature, or from each profile.")] = "curvature",
    priors: Annotated[list[str] | None, Option(help='Known from elsewhere: "g=normal(0.1, 0.02)".')] = None,
    by: Annotated[str | None, Option(help="A column of groups, such as genes, that are fitted apart.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only say how the table is read.")] = False,
    max_trajectories: Annotated[int | None, values.counting("The most trajectories to simulate.")] = None,
    runs: Annotated[int | None, values.counting("The fewest runs behind the prediction.")] = None,
) -> Question:
    """Find the parameters that explain measured cells, means or series, with 95% intervals."""
    if not (parameters or dry_run):
        raise RequestError("Say what to fit, as in --parameters k=0.1:100, or give --dry-run to see how DATA is read.")
    arguments: dict[str, Any] = {"parameters": values.bounds(parameters or []), "max_trajectories": max_trajectories}
    arguments |= {"derived": values.formulas(derived), "priors": values.formulas(priors), "intervals": intervals}
    arguments |= {} if runs is None else {"runs": runs}

    def question(model: Model, **options: Any) -> Result:
        measured = data_of(
            model, data, values.formulas(observables), kind, values.conditions(conditions), units, by, series
        )
        print(in_flags(measured.account), file=sys.stdout if dry_run else sys.stderr, flush=True)
        if dry_run:
            raise typer.Exit
        return fit(model, measured, **arguments, **options)

    return question


@app.command(cls=Command)
def show(source: Source, changes: Changes = None, system_size: SystemSize = None, read_as: ReadAs = None) -> None:
    """Print the species, the parameters, and each propensity as it will be simulated."""
    print(values.model_from(source, system_size, read_as, changes), flush=True)


@app.command(cls=Command)
def check(
    as_report: Annotated[
        bool, Option("--report", help="Also describe the machine and time it, as Markdown to paste into an issue.")
    ] = False,
) -> None:
    """Check which back ends work here, and compare each with the reference. It exits with 1 if any disagrees."""
    from gpu_rfd.cli import report

    raise typer.Exit(0 if (report.print_report() if as_report else report.print_checks()) else 1)
