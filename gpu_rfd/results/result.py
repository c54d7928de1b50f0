"""A labelled result. It becomes an `xarray.Dataset` only on demand, because importing xarray takes a second."""

import json
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rfd.errors import RequestError
from gpu_rfd.model.description import titled

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
Z_95 = 1.959963984540054
_DIMENSIONS = ("time", "observable", "parameter", "parameter2", "scenario")
_SUMMARY_DIMENSIONS = {
    **dict.fromkeys(("expectation", "sd", "expectation_stderr", "paths"), _DIMENSIONS[:2]),
    **dict.fromkeys(("value", "step", "discrete", "reason"), ("parameter",)),
}


@dataclass
class Result:
    coords: dict[str, Any]
    attrs: dict[str, Any]
    variables: dict[str, tuple[tuple[str, ...], NDArray[Any]]] = field(default_factory=dict)

    @classmethod
    def of(cls, result: "xarray.Dataset | Result") -> "Result":
        if isinstance(result, Result):
            return result
        if "expectation" not in getattr(result, "data_vars", ()):
            raise RequestError(
                f"Expected a whole result of sensitivity, simulate, hessian or compare, not {result!r:.80}."
            )
        # Selecting one label drops its dimension, which is put back here.
        labelled = [dim for dim in _DIMENSIONS if dim in result.coords]
        whole = result.expand_dims([dim for dim in labelled if dim not in result.dims])
        variables = {}
        for name, array in whole.data_vars.items():
            kept = _SUMMARY_DIMENSIONS.get(str(name), labelled)
            array = array.isel({dim: 0 for dim in labelled if dim not in kept and dim in array.dims})
            array = array.transpose(..., *(dim for dim in labelled if dim in array.dims))
            variables[str(name)] = (tuple(map(str, array.dims)), array.values)
        return cls(
            {str(name): np.atleast_1d(c.values) for name, c in result.coords.items()},
            dict(result.attrs),
            variables,
        )

    @property
    def main(self) -> str:
        """The variable that answers the question."""
        return next(name for name in ("sensitivity", "hessian", "difference", "expectation") if name in self.variables)

    def captions(self, dim: str) -> list[str]:
        """The labels along a dimension, each with the name that the model's file gives it."""
        names = json.loads(self.attrs.get("names", "{}")) if dim != "scenario" else {}
        return [titled(str(label), names.get(label)) for label in self.coords[dim]]

    def add(self, dims: tuple[str, ...], **arrays: ArrayLike) -> None:
        self.variables |= {name: (dims, np.asarray(array)) for name, array in arrays.items()}

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.variables[name][1]

    def to_dataset(self) -> "xarray.Dataset":
        import xarray

        return xarray.Dataset(self.variables, self.coords, self.attrs)
