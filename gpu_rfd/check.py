"""Compares back ends with the reference, path for path."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.backends import BACKENDS, open_backend
from gpu_rfd.backends.base import Backend
from gpu_rfd.batching import run_here
from gpu_rfd.design import gradient
from gpu_rfd.errors import BackendError, WrongResultError
from gpu_rfd.examples import birth_death, rho_gtpase
from gpu_rfd.experiment import Experiment
from gpu_rfd.model import Event, Model, Reaction
from gpu_rfd.network import Floats
from gpu_rfd.options import Options
from gpu_rfd.steps import choose_steps

_RUNS = 35  # more than a warp, and not a whole number of vectors
_verified_devices: set[int] = set()


class Verdict(NamedTuple):
    backend: str
    works: bool | None  # None if it cannot run here
    detail: str


def pulsed_enzyme() -> Model:
    return Model(
        species={"S": 5, "P": 0},
        parameters={"v": 30, "K": 8},
        reactions=[
            Reaction("-> S", propensity="10*(1 + sin(3*time))"),
            Reaction("S -> P", propensity="v*S/(K + S + S^2/20)"),
        ],
        events=[Event("time >= 1", {"S": "S + 10"}), Event("P > 6", {"P": 0})],
        name="rate laws, time and events",
    )


def _experiments(cases: Sequence[tuple[Model, float]]) -> Iterator[tuple[str, Experiment]]:
    for model, t_end in cases:
        design = gradient(choose_steps(model, list(model.parameters)[:3], 0.1, None), "forward")
        for fluctuation in (0.0, 0.1):
            options = Options(paths=True, fluctuation=fluctuation)
            name = f"{model.name} with {'lazy' if fluctuation else 'tight'} bounds"
            yield name, Experiment(model, np.linspace(0, t_end, 4), design, options, seed=1)


def _paths(experiment: Experiment, backend: Backend) -> Floats:
    reports = run_here(experiment, [backend], range(_RUNS), None)
    return np.concatenate([report.summary.paths[0] for report in reports if report.summary])


def _compare(backend: Backend, cases: Sequence[tuple[Model, float]]) -> None:
    [reference] = open_backend("reference")
    for name, experiment in _experiments(cases):
        if not np.array_equal(_paths(experiment, backend), _paths(experiment, reference)):
            raise WrongResultError(
                f"The {backend.name!r} back end disagrees with the reference on {name}, so its results cannot be "
                "trusted. Please report this, with the output of `gpu-rfd check` and your hardware and driver. "
                "Until then, choose another back end."
            )


def open_verified(name: str, threads: int | None, devices: Sequence[int] | None) -> list[Backend]:
    """Open a back end. A GPU must first pass a tiny case, once in each process."""
    backends = open_backend(name, threads, devices)
    for backend in backends:
        if backend.device is not None and backend.device not in _verified_devices:
            _compare(backend, [(birth_death(), 0.1)])
            _verified_devices.add(backend.device)
    return backends


def check_backends() -> Iterator[Verdict]:
    cases = [(birth_death(), 0.5), (rho_gtpase(), 0.002), (pulsed_enzyme(), 2.0)]
    for name in BACKENDS:
        try:
            [backend] = open_backend(name)
        except BackendError as error:
            yield Verdict(name, None, str(error))
            continue
        if name == "reference":
            yield Verdict(name, True, "the definition that the others must equal")
            continue
        try:
            _compare(backend, cases)
        except BackendError as error:
            yield Verdict(name, False, str(error))
        else:
            yield Verdict(name, True, f"paths equal the reference's in {2 * len(cases)} cases of {_RUNS} runs")
