"""The declarations of the headers' structs and enums, read from them, so that the host cannot fall out of step."""

import functools
import re
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_TYPES = {"u64": "u8", "i64": "i8", "i32": "i4", "double": "f8", "real": "f{size}", "word": "u{size}"}


@functools.cache
def source_file(name: str) -> str:
    """Return a header, by its path within this package."""
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


class Field(NamedTuple):
    """Describes a field of a struct that the host fills in."""

    type: str
    is_pointer: bool

    def dtype(self, real: np.dtype[Any]) -> np.dtype[Any]:
        """Return the type of the value, or of the entries that it points to."""
        return _dtype(self.type, real.itemsize)


@functools.cache
def _dtype(name: str, real_bytes: int) -> np.dtype[Any]:
    return np.dtype(_TYPES[name].format(size=real_bytes))


def _body(declaration: str, header: str = "shared/job.hpp") -> str:
    """Return what stands between its braces, without the comments."""
    code = re.sub("//.*", "", source_file(header))
    return code.partition(declaration + " {")[2].partition("}")[0]


def _field(declaration: str) -> tuple[str, Field]:
    kind, name = declaration.removeprefix("const ").split()
    return name, Field(kind.removesuffix("*"), kind.endswith("*"))


def _enum(name: str) -> dict[str, int]:
    return {entry.strip(): value for value, entry in enumerate(_body(f"enum {name}").split(","))}


def _struct(name: str, header: str) -> dict[str, Field]:
    return dict(_field(declaration.strip()) for declaration in _body(f"struct {name}", header).split(";")[:-1])


FIELDS = _struct("Job", "shared/job.hpp")
CORRECTION_FIELDS, SUM_FIELDS = _struct("Task", "controls/task.hpp"), _struct("Task", "sums/task.hpp")
ENTRY, DIAL, TALLY, FAILURE = map(_enum, ("Entry", "Dial", "Tally", "Failure"))
# The fields that describe the network to the kernel that does not unroll it.
NETWORK_TABLES = (
    *("reaction_indices", "reaction_amounts", "law_operands"),
    *("dependent_bits", "dependent_starts", "dependents", "min_width", "renewal_costs", "resolved_below"),
)


def packed_job(values: Mapping[str, float], real: np.dtype[Any], fields: Mapping[str, Field] = FIELDS) -> NDArray[Any]:
    """Return the struct as an array of one element. Pointers are given as addresses."""
    if strays := values.keys() ^ fields.keys():
        raise TypeError(f"The host and the kernel disagree on the fields {sorted(strays)}.")
    layout = [(name, np.uint64 if field.is_pointer else field.dtype(real)) for name, field in fields.items()]
    return np.array([tuple(values[name] for name in fields)], dtype=layout)
