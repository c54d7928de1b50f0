"""Compares a back end with the reference, path for path."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpu_rfd.backends.base import Backend
from gpu_rfd.backends.reference import ReferenceBackend
from gpu_rfd.errors import WrongResultError
from gpu_rfd.examples.bundled import birth_death, pulsed_enzyme, rho_gtpase
from gpu_rfd.model import Model
from gpu_rfd.options import Options
from gpu_rfd.planning.design import Step, gradient
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.network import Floats
from gpu_rfd.planning.planner import make_plan

_RUNS = 35  # more than a warp, and not a whole number of vectors
_verified_devices: set[int] = set()


def verify_once(backend: Backend) -> None:
    """A GPU must pass a tiny case, once in each process."""
    if backend.device is not None and backend.device not in _verified_devices:
        _compare(backend, [(birth_death(), 0.1)])
        _verified_devices.add(backend.device)


def verify_thoroughly(backend: Backend) -> str:
    """Returns what was compared."""
    cases = [(birth_death(), 0.5), (rho_gtpase(), 0.002), (pulsed_enzyme(), 2.0)]
    _compare(backend, cases)
    return f"paths equal the reference's in {2 * len(cases)} cases of {_RUNS} runs"


def _groups(cases: Sequence[tuple[Model, float]]) -> Iterator[tuple[str, Group]]:
    for model, t_end in cases:
        steps = [Step(name, value, 0.1 * value, "forward") for name, value in model.parameters.items()]
        design, times = gradient(steps[:3]), np.linspace(0, t_end, 4)
        for fluctuation in (0.0, 0.1):
            [group] = make_plan(model, times, design, Options(fluctuation=fluctuation), seed=1).groups
            yield f"{model.name} with {'lazy' if fluctuation else 'tight'} bounds", group


def _records(group: Group, backend: Backend) -> Floats:
    with backend.activated():
        batch = backend.start(group, range(_RUNS))
        batch.launch()
        while batch.wait().finished < _RUNS:
            batch.launch()
        return backend.to_host(batch.records)


def _compare(backend: Backend, cases: Sequence[tuple[Model, float]]) -> None:
    for name, group in _groups(cases):
        if not np.array_equal(_records(group, backend), _records(group, ReferenceBackend())):
            raise WrongResultError(
                f"The {backend.name!r} back end disagrees with the reference on {name}, so its results cannot be "
                "trusted. Please report this, with the output of `gpu-rfd check` and your hardware and driver. "
                "Until then, choose another back end."
            )
