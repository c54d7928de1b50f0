"""The path that every question takes: design → plan → ensemble → result."""

import contextlib
import hashlib
import json
import secrets
import signal
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_rfd.arguments import checked_times
from gpu_rfd.ensemble.checkpoint import Checkpoint
from gpu_rfd.ensemble.ensemble import Ensemble, StoppingRule
from gpu_rfd.ensemble.memory import check_memory
from gpu_rfd.ensemble.moments import Summary
from gpu_rfd.errors import RequestError, RfdWarning, SimulationError, listing, warn
from gpu_rfd.model import Model
from gpu_rfd.options import Keywords, Options
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.feasibility import check_feasible
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.questions.interrupts import Interrupted, sigterm_interrupts
from gpu_rfd.results.result import FORMAT_VERSION, Result
from gpu_rfd.version import __version__


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise RequestError(f"Expected a Model, but got {model!r:.80}. Read one with gpu_rfd.load(...).")


class Request:
    """The checked arguments of one question, with the plan that answers it."""

    def __init__(self, model: Model, times: ArrayLike, design: Design, keywords: Keywords) -> None:
        check_model(model)
        self.model, self.times = model, checked_times(times)
        self.options = options = Options.checked(keywords)
        self.checkpoint, seed = None, options.seed
        if options.checkpoint is not None:
            contrasts = [[(*variant, weight) for variant, weight in c.items()] for c in design.contrasts]
            request = {
                "model": model.fingerprint,
                "times": self.times.tolist(),
                "observables": list(options.observables or model.default_observables),
                "parameters, steps or scenarios": hashlib.sha256(json.dumps(contrasts).encode()).hexdigest(),
                "variance": design.asks_for_variance,
                **{name: getattr(options, name) for name in ("method", "fluctuation", "group_size", "precision")},
            }
            self.checkpoint = Checkpoint(options.checkpoint, request, seed)
            seed = self.checkpoint.saved.seed if self.checkpoint.saved else seed
        self.plan = make_plan(model, self.times, design, options, secrets.randbits(53) if seed is None else seed)

    def answer(self, describe: Callable[[Summary, Result], None], rule: StoppingRule | None = None) -> Result:
        """`describe` adds the question's own variables to the result."""
        check_memory(self.plan, max(rule.max_runs if rule else 0, self.options.runs))
        check_feasible(self.model, self.plan)
        ensemble = Ensemble(self.plan, self.options, self.checkpoint)
        try:
            with sigterm_interrupts() if self.checkpoint else contextlib.nullcontext():
                ensemble.grow(rule)
        except KeyboardInterrupt as interrupt:
            number = interrupt.signal_number if isinstance(interrupt, Interrupted) else signal.SIGINT
            with warnings.catch_warnings(action="ignore", category=RfdWarning):  # they would only say it is unfinished
                partial = self._result(ensemble, describe) if ensemble.runs else None
            raise Interrupted(number, partial) from None
        if not ensemble.runs:
            raise SimulationError(f"No run finished within max_seconds={self.options.max_seconds}. Allow more time.")
        return self._result(ensemble, describe)

    def _result(self, ensemble: Ensemble, describe: Callable[[Summary, Result], None]) -> Result:
        summary, plan = ensemble.summary, self.plan
        assert summary is not None
        labels = plan.observables.labels
        result = Result({"time": self.times, "observable": labels}, self._attributes(ensemble, summary))
        with np.errstate(all="ignore"):
            describe(summary, result)
            sd = np.sqrt(summary.nominal.covariance[0, 0])
        result.add(("time", "observable"), expectation=summary.nominal.mean[0], sd=sd)
        if summary.paths:
            paths = np.concatenate(summary.paths)
            result.coords["run"] = np.arange(summary.runs)
            if plan.contrasts.size:
                result.coords["variant"] = _distinct([variant.label for variant in plan.variants])
                result.add(("run", "variant", "time", "observable"), paths=np.moveaxis(paths, 3, 1))
            else:
                result.add(("run", "time", "observable"), paths=paths[..., 0])
        finite = np.isfinite(summary.nominal.mean[0]) & np.isfinite(summary.contrasts.mean[0]).all(axis=2)
        if undefined := [label for label, fine in zip(labels, finite.all(axis=0), strict=True) if not fine]:
            warn(
                f"The observable {listing(undefined)} is undefined in some runs, so its results are NaN at those times."
            )
        return result

    def _attributes(self, ensemble: Ensemble, summary: Summary) -> dict[str, Any]:
        plan, first = self.plan, self.plan.groups[0]
        steps, accepted, renewals = (summary.tallies / summary.runs).tolist()
        return {
            "model": self.model.name,
            "model_fingerprint": self.model.fingerprint,
            "runs": summary.runs,
            "seed": plan.seed,
            "method": self.options.method,
            "fluctuation": first.fluctuation,
            "group_size": max(group.variants for group in plan.groups),
            "groups": len(plan.groups),
            "layout": f"{first.layout} across lanes",
            "backend": "+".join(sorted(ensemble.backends_used)),
            "precision": self.options.precision,
            "steps": steps,
            "acceptance_rate": accepted / steps if steps else 1.0,
            "bound_updates": renewals if first.fluctuation else steps,
            "partial": int(summary.runs < ensemble.goal),
            "gpu_rfd_version": __version__,
            "format_version": FORMAT_VERSION,
        }


def _distinct(labels: list[str]) -> list[str]:
    """A variant that recurs in later groups is numbered from its second time on."""
    seen: Counter[str] = Counter()
    numbered = []
    for label in labels:
        seen[label] += 1
        numbered.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return numbered
