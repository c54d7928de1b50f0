"""The checkpoint of a fit: the state of its search."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from cpu_reference.controls import Schedule
from gpu_rfd.controls.grid import Grid
from gpu_rfd.ensemble.archive import Archive
from gpu_rfd.fitting.descent import Candidate
from gpu_rfd.fitting.local import Quadratic
from gpu_rfd.fitting.objective import Fitness, Folds
from gpu_rfd.fitting.predictions import Tally
from gpu_rfd.fitting.sampler import Sample, Spent
from gpu_rfd.fitting.search import State

_RECORDS = {
    kind.__name__: kind for kind in (State, Spent, Candidate, Sample, Folds, Tally, Fitness, Quadratic, Grid, Schedule)
}


class FitCheckpoint(Archive):
    format, newest_version = "gpu-rfd fit checkpoint", 1

    def __init__(self, path: str | os.PathLike[str], request: Mapping[str, Any], seed: int | None) -> None:
        super().__init__(path, request)
        self.seed, self.state = seed, State()
        if self.path.exists():
            with self.contents(seed) as (header, arrays):
                self.seed, self.state = header["seed"], _unpacked(header["state"], arrays)

    def save(self, state: State, seed: int) -> None:
        if state is not self.state:
            arrays: dict[str, Any] = {}
            self.write({"seed": seed, "state": _packed(state, arrays)}, arrays)
            self.state = state


def _packed(value: Any, arrays: dict[str, Any]) -> Any:
    """As JSON. Arrays are put aside, and their names take their place."""
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"array": name}
    if hasattr(value, "_asdict"):
        return {"record": type(value).__name__, "fields": {k: _packed(v, arrays) for k, v in value._asdict().items()}}
    if isinstance(value, tuple):
        return [_packed(entry, arrays) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpacked(value: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(value, list):
        return tuple(_unpacked(entry, arrays) for entry in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    return _RECORDS[value["record"]](**{name: _unpacked(field, arrays) for name, field in value["fields"].items()})
