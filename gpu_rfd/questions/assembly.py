"""Assembles what every question reports: the means, the attributes, the titles and any paths."""

import json
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.diagnosis.departure import warn_of_departure, warn_of_stillness
from gpu_rfd.diagnosis.event_surprises import warn_of_reset_counters
from gpu_rfd.ensemble.ensemble import Ensemble
from gpu_rfd.errors import listing, warn
from gpu_rfd.model import Model
from gpu_rfd.model.description import titled
from gpu_rfd.planning.plan import Plan
from gpu_rfd.planning.steppers import StiffLeaps
from gpu_rfd.results.estimating import expectations
from gpu_rfd.results.result import VERSIONS, Result
from gpu_rfd.summaries.by_point import Summaries
from gpu_rfd.summaries.summary import Summary

Describe = Callable[[Summary, Plan, Result], None]  # adds a question's own variables to the result


class Answer(NamedTuple):
    """This is an ensemble that answers a question, or that would if there were no time for a better one."""

    ensemble: Ensemble
    describe: Describe
    why_plain: str = ""  # the reason why it has no control variates


def assembled(answer: Answer, parameter_labels: list[str], partial: bool) -> Result:
    """Return the result of an answer. The parameters are labelled as the user wrote them, who may have used titles."""
    summaries, plan = answer.ensemble.summaries, answer.ensemble.plan
    assert summaries is not None
    experiment, model, times = plan.experiment, plan.experiment.model, plan.times
    labels, summary = experiment.labels, summaries.evened(plan)
    result = Result({"time": times, "observable": labels}, _attributes(answer, summaries, partial))
    if experiment.points:
        result.sweep_over(experiment.points.size, experiment.points.shown)
    with np.errstate(all="ignore"):
        mean, variance = (a[..., : len(labels)] for a in (summary.nominal.mean[0], summary.nominal.covariance[0, 0]))
        sd, found = np.sqrt(variance), expectations(summary, plan)
        expectation, stderr = (array[..., : len(labels), 0] for array in (found.value, found.stderr))
        result.add(("time", "observable"), expectation=expectation, sd=sd, expectation_stderr=stderr)
        answer.describe(summary, plan, result)
    is_plain = not (partial or experiment.points or experiment.burn_in)
    warn_of_means(model, labels, times, expectation, sd, stderr, is_plain)
    if experiment.method.is_exact and not (partial or plan.network.ends_when_decided):
        warn_of_stillness(model, summaries.tallies[1] / summaries.runs / len(plan.groups), plan.groups[0].duration)
    describe_model(result, model, parameter_labels, are_chosen=bool(answer.ensemble.options.observables))
    if summaries.paths:
        _add_paths(result, summaries, plan)
    finite = np.isfinite(mean) & np.isfinite(summary.contrasts.mean[0]).all(axis=-1)[..., : len(labels)]
    finite = finite.reshape(plan.round_size, -1, len(labels))[: summaries.runs].all(axis=(0, 1))
    if undefined := [label for label, fine in zip(labels, finite, strict=True) if not fine]:
        effect = "its probabilities add up to less than 1" if experiment.bins else "its results are NaN"
        warn(f"The observable {listing(undefined)} is undefined in some runs, so {effect} at those times.")
    return result


def warn_of_means(
    model: Model, labels: list[str], times: Floats, mean: Floats, sd: Floats, stderr: Floats, is_plain: bool
) -> None:
    """Warn of what the means show of a model. They are plain if they start from its own values, as its ODE does."""
    warn_of_reset_counters(model, labels, times, mean, sd)
    if model.origin.is_ode and is_plain:
        warn_of_departure(model, labels, times, mean, sd, stderr)


def describe_model(result: Result, model: Model, parameter_labels: list[str], are_chosen: bool) -> None:
    """Label parameters as the user did, and record the names that the model's file gives to ids.

    Unless the observables were chosen, it also records which of them are species.
    """
    if not are_chosen:
        variables = model.species.keys() | model.rate_rules.keys()
        result.attrs["species"] = json.dumps([label for label in result.coords["observable"] if label in variables])
    for dim in ("parameter", "parameter2"):
        if parameter_labels and dim in result.coords:
            result.coords[dim] = parameter_labels
    shown, titles = [*result.coords["observable"], *result.coords.get("parameter", ())], model.origin.titles
    if named := {key: titles[key] for key in shown if titled(key, titles.get(key)) != key}:
        result.attrs["names"] = json.dumps(named)


def _attributes(answer: Answer, summaries: Summaries, partial: bool) -> dict[str, Any]:
    plan = answer.ensemble.plan
    experiment, first = plan.experiment, plan.groups[0]
    steps, accepted, renewals = (summaries.tallies / summaries.runs).tolist()
    return {
        "model": experiment.model.name,
        "model_fingerprint": experiment.model.fingerprint,
        "runs": max(1, summaries.runs // plan.round_size),
        "seed": experiment.seed,
        "method": experiment.method.name,
        "burn_in": experiment.burn_in,
        **({"before": json.dumps(before)} if (before := answer.ensemble.options.before) else {}),
        "variance_reduction": "on" if plan.uses_controls else f"off: {answer.why_plain}",
        "fluctuation": first.stepper.fluctuation,
        "group_size": max(group.variants for group in plan.groups),
        "groups": len(plan.groups),
        "layout": f"{'variants' if first.layout == 'variants' else 'runs'} across lanes",
        "backend": "+".join(sorted(answer.ensemble.backends_used)),
        "precision": experiment.precision,
        "steps": steps,
        "acceptance_rate": accepted / steps if steps else 1.0,
        "bound_updates": renewals if first.stepper.is_lazy else steps,
        **({"mean_leap": len(plan.groups) * first.duration / max(accepted, 1)} if first.layout == "leaps" else {}),
        **({"leaps": "stiff" if isinstance(first.stepper, StiffLeaps) else "plain"} if first.layout == "leaps" else {}),
        "partial": int(partial),
        **VERSIONS,
    }


def _add_paths(result: Result, summaries: Summaries, plan: Plan) -> None:
    """A sweep's runs go round its points, so they are sorted by point here."""
    paths, runs = summaries.all_paths, result.attrs["runs"]
    if plan.points:
        unreached = np.full((max(0, plan.round_size - len(paths)), *paths.shape[1:]), np.nan)
        paths = np.concatenate([paths, unreached])[: runs * plan.round_size]
        paths = paths.reshape(runs, plan.round_size, *paths.shape[1:]).swapaxes(0, 1)
    result.coords["run"] = np.arange(runs)
    if plan.contrasts.size:
        result.coords["variant"] = _distinct([variant.label for variant in plan.variants])
        result.add(("run", "variant", "time", "observable"), paths=np.moveaxis(paths, -1, -3))
    else:
        result.add(("run", "time", "observable"), paths=paths[..., 0])


def _distinct(labels: list[str]) -> list[str]:
    """A variant that recurs in later groups is numbered from its second time on."""
    seen: Counter[str] = Counter()
    numbered = []
    for label in labels:
        seen[label] += 1
        numbered.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return numbered
