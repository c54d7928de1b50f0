"""The path that every question takes: design → plan → ensemble → result."""

import contextlib
import copy
import dataclasses
import json
import os
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.arguments import checked_times
from gpu_rfd.arrays import Floats
from gpu_rfd.controls.controller import Controller
from gpu_rfd.controls.policy import Policy, RuledOutError
from gpu_rfd.diagnosis.departure import warn_of_departure
from gpu_rfd.diagnosis.event_surprises import warn_of_reset_counters
from gpu_rfd.diagnosis.feasibility import check_feasible
from gpu_rfd.diagnosis.surprises import warn_of_surprises
from gpu_rfd.ensemble.checkpoint import Checkpoint
from gpu_rfd.ensemble.ensemble import Ensemble, StoppingRule
from gpu_rfd.ensemble.memory import check_memory
from gpu_rfd.ensemble.pilots import PilotMemory
from gpu_rfd.ensemble.progress import OutOfTimeError, Watch
from gpu_rfd.errors import RequestError, RfdWarning, SimulationError, StorageError, listing, warn
from gpu_rfd.leaps.length import Length, Measured
from gpu_rfd.model import Model
from gpu_rfd.model.description import titled
from gpu_rfd.options import Keywords, Options
from gpu_rfd.planning.bins import Bins
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.plan import Plan
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.planning.starts import Points
from gpu_rfd.questions.interrupts import Interrupted, sigterm_interrupts
from gpu_rfd.questions.tolerance import Search, Tolerance
from gpu_rfd.results.estimates import expectations
from gpu_rfd.results.result import VERSIONS, Result
from gpu_rfd.summaries.by_point import Summaries
from gpu_rfd.summaries.summary import Summary

_FIRST_RUNS = 16  # that are plain, so that there is an answer if time runs out while control variates are planned
_SHARING_PILOTS = 8  # of a sweep, at most, that share the work which one pilot has for free
_MOST_GAIN_OF_LEAPS = 30  # from control variates, beyond which their bias usually counts
_SEARCH_GROWTH = 8  # a search for precision is taken to add so many times its first runs
_OUT_OF_TIME = "max_seconds passed before they were ready"


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise RequestError(f"Expected a Model, but got {model!r:.80}. Read one with gpu_rfd.load(...).")


Describe = Callable[[Summary, Plan, Result], None]  # adds a question's own variables to the result


class Request:
    """The checked arguments of one question, and the ensembles that are run to answer it."""

    is_binned = False
    free_work = 1e7
    foreseen_growth = 1  # of the runs, by a search for precision

    def __init__(self, model: Model, times: ArrayLike, keywords: Keywords, points: Points | None = None) -> None:
        check_model(model)
        self.model, self.times, self.options = model, checked_times(times), Options.checked(keywords)
        options, self.checkpoint, self.points = self.options, None, points
        self.bins: Bins | None = None
        self.labels = list(options.observables or model.default_observables)
        self.seed = options.given_or_new_seed()
        if options.checkpoint is not None:
            request = {
                "model": model.fingerprint,
                "times": self.times.tolist(),
                "observables": self.labels,
                "points": points and points.digest,
                "distribution": self.is_binned or None,
                **options.deciding_paths,
            }
            self.checkpoint = self._opened_checkpoint(options.checkpoint, request)
            self.seed = self.seed if self.checkpoint.seed is None else self.checkpoint.seed
            if not self.checkpoint.resumable or options.variance_reduction is False:
                self.checkpoint.left_controls_open = options.variance_reduction == "auto"
            if self.checkpoint.version == 1 and any(s not in model.counted for s in model.species.keys() - model.fixed):
                self.model = self.model.with_origin(model.origin._replace(rounds_all=True))
        self.parameter_labels: list[str] = []  # as the user wrote them, who may have used titles
        self.watch = Watch(options)
        self.pilots = PilotMemory(self.checkpoint) if self.checkpoint or options.max_seconds else None
        self.controller, self.policy = Controller(self), Policy(options, self.checkpoint, self.is_binned)
        self._length: Length | None = None
        self._ensembles: list[tuple[Ensemble, Describe]] = []
        self._why_plain: dict[Plan, str] = {}

    def _opened_checkpoint(self, path: str | os.PathLike[str], request: dict[str, Any]) -> Checkpoint:
        """Runs of the model as an earlier release read it go on with that model."""
        try:
            return Checkpoint(path, request, self.options.seed)
        except StorageError:
            if former := self.model.origin.former:
                with contextlib.suppress(StorageError):
                    checkpoint = Checkpoint(path, request | {"model": former.fingerprint}, self.options.seed)
                    self.model = former
                    return checkpoint
            raise

    @property
    def shape(self) -> tuple[int, int]:
        """The times, and the observables with any bins."""
        return len(self.times), len(self.labels) + (self.bins.size if self.bins else 0)

    def at_point(self, point: int) -> "Request":
        """For the pilot of one point of a sweep."""
        assert self.points is not None
        values, single = self.points.at(point), copy.copy(self)
        species = {name: values.pop(name) for name in list(values) if name in self.model.species}
        with warnings.catch_warnings(action="ignore", category=RfdWarning):
            single.model = self.model.replace(parameters=values, species=species)
        single.points = single.checkpoint = None
        single.free_work = self.free_work / min(self.points.size, _SHARING_PILOTS)
        return single

    def plan(self, design: Design, runs: int = 1) -> Plan:
        """Refuses what cannot work, before any simulation."""
        plan = make_plan(self.model, self.times, design, self.options, self.seed, points=self.points, bins=self.bins)
        check_memory(plan, runs)
        check_feasible(plan, runs)
        return plan

    def foresee(self, tolerance: Tolerance | None) -> None:
        """How precise the answer is to be. It comes before any run."""
        self.foreseen_growth = _SEARCH_GROWTH if tolerance else 1
        if self.options.method == "leap":
            rtol, atol = (tolerance.rtol, tolerance.atol or 0) if tolerance else (0, 0)
            self._length = Length(self, self.options.runs * self.foreseen_growth, rtol, atol, self.is_binned)
            if self.checkpoint and self.checkpoint.leap_accuracy:
                self.options.leap_accuracy = self.checkpoint.leap_accuracy

    @property
    def _is_resumed(self) -> bool:
        return bool(self.checkpoint and self.checkpoint.resumable)

    def _measured_leaps(self, design: Design, runs: int) -> Measured | None:
        """It may shorten them, unless there are saved runs to go on from."""
        if not self._length:
            return None
        measured = self._length.measured(design, runs, may_shorten=not self._is_resumed)
        if self.checkpoint:
            self.checkpoint.leap_accuracy = self.options.leap_accuracy
        return measured

    def expected_gains(self, design: Design, runs: int) -> Floats | None:
        """(point, time, observable): by how much control variates will reduce the variances, if there will be any."""
        try:
            is_demanded = self.policy.demands_controls(design)
        except RuledOutError:
            return None
        gains = self.controller.expected_gains(design, runs * self.foreseen_growth, is_demanded)
        return np.minimum(gains, _MOST_GAIN_OF_LEAPS) if self._length and gains is not None else gains

    def grow(
        self, design: Design, describe: Describe, runs: int, rule: StoppingRule | None = None, is_final: bool = True
    ) -> tuple[Summary, Plan]:
        """Run the ensemble of a design that answers the question, or that will if time runs out before a final one."""
        plan = self.plan(design, rule.max_runs if rule else runs)
        if not self._ensembles:
            warn_of_surprises(self.model, plan.network)
        if leaps := self._measured_leaps(design, runs):
            plan = dataclasses.replace(self.plan(design), leap_bias=leaps.bias)
        try:
            if not is_final:
                raise RuledOutError(_OUT_OF_TIME)
            is_demanded = self.policy.demands_controls(design)
            if leaps and not (is_demanded or leaps.leaves_room):
                raise RuledOutError("the bias of the leaps would outweigh the noise that they leave")
            stand_in = self._stand_in(plan, describe, runs)
            if stand_in and stand_in.plan.uses_controls and stand_in.is_complete(rule):
                return self._grown(stand_in, describe, rule)
            controlled = self.controller.controlled_plan(design, runs * self.foreseen_growth, is_demanded)
            plan = dataclasses.replace(controlled, leap_bias=plan.leap_bias)
            if self.checkpoint and self.policy.replaces_saved_runs:
                self.checkpoint.resumable = None
        except RuledOutError as reason:
            self._why_plain[plan] = str(reason)
        return self._grown(Ensemble(plan, self.options, runs, self.checkpoint), describe, rule)

    def _stand_in(self, plan: Plan, describe: Describe, runs: int) -> Ensemble | None:
        """What answers if time runs out while control variates are planned: saved runs, or a few new ones."""
        self._why_plain[plan] = _OUT_OF_TIME
        if self.checkpoint and self.checkpoint.resumable:
            plan = self.controller.using_controls(plan) if self.policy.uses_saved_controls else plan
            saved = Ensemble(plan, self.options, runs, self.checkpoint)
            self._ensembles.append((saved, describe))
            self.watch.saved_runs = saved.runs
            return saved
        if self.options.max_seconds and not self._ensembles:
            self._grown(Ensemble(plan, self.options, min(runs, _FIRST_RUNS)), describe)
        return None

    def grow_stopgap(self, design: Design, describe: Describe) -> None:
        """A few runs, which are not saved, so that there is an answer if time runs out in a pilot."""
        plan = self.plan(design)
        if not self._ensembles:
            warn_of_surprises(self.model, plan.network)
        self._why_plain[plan] = _OUT_OF_TIME
        self._grown(Ensemble(plan, self.options, min(self.options.runs, _FIRST_RUNS)), describe)

    def _grown(self, ensemble: Ensemble, describe: Describe, rule: StoppingRule | None = None) -> tuple[Summary, Plan]:
        self._ensembles.append((ensemble, describe))
        return ensemble.grow(self.watch, rule).summary, ensemble.plan

    def ask(self, design: Design, describe: Describe, rule: Search | None = None) -> Result:
        """Answer a question whose design is known from the start."""
        if self.checkpoint:
            self.checkpoint.adopt(design)
        runs = min(self.options.runs, rule.max_runs) if rule else self.options.runs
        self.foresee(rule.tolerance if rule else None)
        return self.answer(lambda: self.grow(design, describe, runs, rule))

    def answer(self, work: Callable[[], object]) -> Result:
        """`work` grows one ensemble, or several in turn. If it is cut short, the largest of them answers."""
        try:
            with sigterm_interrupts() if self.checkpoint else contextlib.nullcontext(), self.watch.displayed():
                if self._length:
                    self._length.prepare_pilots(self.options.runs, may_shorten=not self._is_resumed)
                work()
        except OutOfTimeError:
            self._save_pilots()
            if not (partial := self._partial_result()):
                raise SimulationError(
                    f"No run finished within max_seconds={self.options.max_seconds}. Allow more time."
                ) from None
            return partial
        except KeyboardInterrupt as interrupt:
            self._save_pilots()
            with warnings.catch_warnings(action="ignore", category=RfdWarning):  # they would only say it is unfinished
                raise Interrupted.by(interrupt, self._partial_result()) from None
        return self._result(*self._ensembles[-1], partial=False)

    def _save_pilots(self) -> None:
        if self.checkpoint:
            self.checkpoint.save_pilots(self.seed)

    def _partial_result(self) -> Result | None:
        begun = [entry for entry in reversed(self._ensembles) if entry[0].runs]
        return self._result(*max(begun, key=lambda entry: entry[0].runs), partial=True) if begun else None

    def _result(self, ensemble: Ensemble, describe: Describe, partial: bool) -> Result:
        """What every question reports, and what `describe` adds to that."""
        summaries, plan = ensemble.summaries, ensemble.plan
        assert summaries is not None
        labels, summary = plan.observables.labels, summaries.evened(plan)
        result = Result({"time": self.times, "observable": labels}, self._attributes(ensemble, summaries, partial))
        if self.points:
            result.sweep_over(self.points.size, self.points.shown)
        with np.errstate(all="ignore"):
            mean, variance = (
                a[..., : len(labels)] for a in (summary.nominal.mean[0], summary.nominal.covariance[0, 0])
            )
            sd = np.sqrt(variance)
            expectation, stderr = (array[..., : len(labels), 0] for array in expectations(summary, plan)[:2])
            result.add(("time", "observable"), expectation=expectation, sd=sd, expectation_stderr=stderr)
            describe(summary, plan, result)
        warn_of_reset_counters(self.model, labels, self.times, mean, sd)
        if self.model.origin.is_ode and not (partial or self.points or self.options.burn_in):
            warn_of_departure(self.model, labels, self.times, expectation, sd, stderr)
        if not self.options.observables:
            variables = self.model.species.keys() | self.model.rate_rules.keys()
            result.attrs["species"] = json.dumps([label for label in labels if label in variables])
        self._add_titles(result)
        if summaries.paths:
            _add_paths(result, summaries, plan)
        finite = np.isfinite(mean) & np.isfinite(summary.contrasts.mean[0]).all(axis=-1)[..., : len(labels)]
        finite = finite.reshape(plan.round_size, -1, len(labels))[: summaries.runs].all(axis=(0, 1))
        if undefined := [label for label, fine in zip(labels, finite, strict=True) if not fine]:
            effect = "its probabilities add up to less than 1" if self.is_binned else "its results are NaN"
            warn(f"The observable {listing(undefined)} is undefined in some runs, so {effect} at those times.")
        return result

    def _add_titles(self, result: Result) -> None:
        """Label parameters as the user did, and record the names that the model's file gives to ids."""
        for dim in ("parameter", "parameter2"):
            if self.parameter_labels and dim in result.coords:
                result.coords[dim] = self.parameter_labels
        shown, titles = [*result.coords["observable"], *result.coords.get("parameter", ())], self.model.origin.titles
        if named := {key: titles[key] for key in shown if titled(key, titles.get(key)) != key}:
            result.attrs["names"] = json.dumps(named)

    def _attributes(self, ensemble: Ensemble, summaries: Summaries, partial: bool) -> dict[str, Any]:
        plan, first = ensemble.plan, ensemble.plan.groups[0]
        steps, accepted, renewals = (summaries.tallies / summaries.runs).tolist()
        return {
            "model": self.model.name,
            "model_fingerprint": self.model.fingerprint,
            "runs": max(1, summaries.runs // plan.round_size),
            "seed": plan.seed,
            "method": self.options.method,
            "burn_in": self.options.burn_in,
            "variance_reduction": "on" if plan.uses_controls else f"off: {self._why_plain[plan]}",
            "fluctuation": first.stepper.fluctuation,
            "group_size": max(group.variants for group in plan.groups),
            "groups": len(plan.groups),
            "layout": f"{'variants' if first.layout == 'variants' else 'runs'} across lanes",
            "backend": "+".join(sorted(ensemble.backends_used)),
            "precision": self.options.precision,
            "steps": steps,
            "acceptance_rate": accepted / steps if steps else 1.0,
            "bound_updates": renewals if first.stepper.is_lazy else steps,
            **({"mean_leap": len(plan.groups) * first.duration / max(accepted, 1)} if self._length else {}),
            "partial": int(partial),
            **VERSIONS,
        }


def _add_paths(result: Result, summaries: Summaries, plan: Plan) -> None:
    """A sweep's runs go round its points, so they are sorted by point here."""
    paths, runs = np.concatenate(summaries.paths), result.attrs["runs"]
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
