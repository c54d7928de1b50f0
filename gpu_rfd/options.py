"""The options that every question shares, and the checks on them."""

import math
import os
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, TypedDict

from gpu_rfd.arguments import as_mapping, is_number, name_list, one_of, positive_number, unwrapped, whole_number
from gpu_rfd.errors import RequestError, suggestion

BACKENDS = ("cupy", "jax", "cpu", "reference")
METHODS = ("rfd", "cfd", "crn", "independent", "leap", "master", "auto")
NEEDS_A_BURN_IN = (
    "Values before time 0 hold during a burn-in, but there is none. Give burn_in= the time that was spent at them, or "
    'burn_in="steady" for a steady state.'
)
Precision: TypeAlias = Literal["double", "single"]
Progress: TypeAlias = Callable[[float, int], None]  # called with the runs done and the runs planned


class EnsembleKeywords(TypedDict, total=False):
    """These are the options that a fit shares with the other questions."""

    runs: int
    seed: int | None
    paths: bool
    method: str
    tau: float | None
    variance_reduction: bool | Literal["auto"]
    fluctuation: float | Literal["auto"]
    group_size: int | None
    backend: str
    precision: Precision
    threads: int | None
    devices: int | Sequence[int] | None
    batch_size: int | None
    client: Any
    checkpoint: str | os.PathLike[str] | None
    max_seconds: float | None
    progress: bool | Progress


class Keywords(EnsembleKeywords, total=False):
    observables: str | Sequence[str] | None
    burn_in: float | Literal["steady"]
    before: Mapping[str, float] | None


@dataclass(frozen=True)
class Options:
    """Holds the checked options. `questions/documentation.py` describes each."""

    observables: Sequence[str] | None = None
    runs: int = 1000
    seed: int | None = None
    paths: bool = False
    burn_in: float = 0  # which is infinite for a steady state
    before: Mapping[str, float] | None = None
    method: str = "rfd"
    variance_reduction: bool | Literal["auto"] = "auto"
    fluctuation: float | Literal["auto"] = "auto"
    group_size: int | None = None
    backend: str = "auto"
    precision: Precision = "double"
    threads: int | None = None
    devices: Sequence[int] | None = None
    batch_size: int | None = None
    client: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    max_seconds: float | None = None
    progress: bool | Progress = False
    tau: float | None = None

    @property
    def deciding_paths(self) -> dict[str, Any]:
        """Return those that a checkpoint's runs must share with further ones. Old ones lack some, as None."""
        named = {name: getattr(self, name) for name in ("method", "tau", "fluctuation", "group_size", "precision")}
        return {"burn_in": self.burn_in or None, "before": self.before or None, **named}

    @property
    def of_runs_alone(self) -> list[str]:
        """Name those that were given, and that the master equation could not honour."""
        names = ("paths", "fluctuation", "group_size", "precision", "devices", "backend")
        return [name for name in names if getattr(self, name) not in (getattr(Options, name), "cpu")]

    def given_or_new_seed(self) -> int:
        return secrets.randbits(53) if self.seed is None else self.seed

    @classmethod
    def checked(cls, keywords: Keywords) -> "Options":
        """Return the options with numbers as Python types, or raise an error that names the first bad argument."""
        defaults, given = vars(cls()), {}
        for name, wrapped in keywords.items():
            if name not in defaults:
                raise RequestError(f"Unknown argument {name!r}. {suggestion(name, defaults)}")
            value = unwrapped(wrapped)
            is_unset = value is None and defaults[name] is None
            given[name] = _CHECKS[name](value, name) if name in _CHECKS and not is_unset else value
        options = cls(**given)
        if options.tau is not None and options.method != "leap":
            raise RequestError('tau is the length of a leap. Give method="leap" too, or leave it out.')
        if options.before and not options.burn_in:
            raise RequestError(NEEDS_A_BURN_IN)
        if options.paths and options.checkpoint is not None:
            raise RequestError("A checkpoint holds statistics and no paths. Leave out paths=True or checkpoint=.")
        if options.method == "master" and (others := options.of_runs_alone):
            raise RequestError(
                f'method="master" makes no runs, and is solved on the processor in double precision. Leave out '
                f'{others[0]}=, or use method="rfd".'
            )
        return options


def _devices(given: Any, name: str) -> list[int]:
    listed = given if isinstance(given, Iterable) else [given]
    devices = [whole_number(device, "each of devices", least=0) for device in listed]
    if not devices or len(set(devices)) < len(devices):
        raise RequestError(f"devices must list one or more GPUs, each once, but got {devices}.")
    return devices


def _checked(requirement: str, allows: Callable[[Any], bool], value: Any, name: str) -> Any:
    if not allows(value):
        raise RequestError(f"{name} must be {requirement}, but got {value!r}.")
    return value


def _burn_in(value: Any, name: str) -> float:
    if isinstance(value, str) and value == "steady":
        return math.inf
    requirement = 'a time of 0 or more, or "steady"'
    return float(_checked(requirement, lambda time: is_number(time) and 0 <= time < math.inf, value, name))


def _before(value: Any, name: str) -> dict[str, float]:
    def maps_to_numbers(given: Any) -> bool:
        return isinstance(given, Mapping) and all(isinstance(key, str) and is_number(given[key]) for key in given)

    checked = _checked("a mapping from names to numbers, such as {'dose': 0}", maps_to_numbers, as_mapping(value), name)
    return {key: float(number) for key, number in checked.items()}


# Each takes a value and its name, and returns the value as it is kept.
_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "observables": name_list,
    "runs": whole_number,
    "seed": partial(whole_number, least=0, most=2**64 - 1),
    "burn_in": _burn_in,
    "before": _before,
    "method": lambda value, name: one_of(value, METHODS, name),
    "variance_reduction": partial(_checked, '"auto", True or False', lambda value: value in ("auto", True, False)),
    "fluctuation": partial(
        _checked,
        '"auto" or a number from 0 to 1',
        lambda value: value == "auto" or (is_number(value) and 0 <= value <= 1),
    ),
    "group_size": partial(whole_number, most=2**31),
    "backend": lambda value, name: one_of(value, ("auto", *BACKENDS), name),
    "precision": lambda value, name: one_of(value, ("double", "single"), name),
    "threads": partial(whole_number, most=4096),
    "devices": _devices,
    "batch_size": partial(whole_number, most=2**31),
    "checkpoint": partial(_checked, "the path of a file", lambda value: isinstance(value, str | os.PathLike)),
    "max_seconds": positive_number,
    "tau": positive_number,
}
