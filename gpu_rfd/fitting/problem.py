"""What is to be fitted: a model, its data, what each column of those measures, and the parameters' bounds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from gpu_rfd.arguments import as_mapping, name_list
from gpu_rfd.errors import ModelError, RequestError, listing
from gpu_rfd.expressions.parser import as_expression
from gpu_rfd.expressions.tree import chances_in, names_in
from gpu_rfd.fitting.data import Data, read_data
from gpu_rfd.fitting.space import Bounds, Space, checked_bounds
from gpu_rfd.lowering.observed import resolve_observable
from gpu_rfd.model import Model


class Problem(NamedTuple):
    """Holds what is to be fitted. It says nothing of how runs and data are compared, or of how the best is found."""

    model: Model  # with any fitted parameters that only the formulas use
    data: Data
    formulas: list[str]  # of the measured columns. One may be random, as when a probe finds only some of the molecules
    bounds: Bounds
    space: Space

    @classmethod
    def of(cls, model: Model, table: Any, parameters: Any, observables: Any) -> "Problem":
        """Check and read the arguments of `fit`."""
        bounds, by_column = checked_bounds(parameters), _checked_formulas(observables)
        data = read_data(table, model, by_column)
        by_column = by_column or {label: label for label in data.labels}
        model, formulas = _with_detection_parameters(model, by_column, bounds), [by_column[key] for key in data.labels]
        space = Space.of(model, bounds, formulas)
        if both := data.conditions.keys() & set(space.names):
            raise RequestError(
                f"{listing(sorted(both))} cannot be both fitted and a column of the data. Leave one out."
            )
        return cls(model, data, formulas, bounds, space)

    @property
    def is_measured_with_noise(self) -> bool:
        return any(chances_in(resolve_observable(self.model, formula)) for formula in self.formulas)


def _checked_formulas(observables: Any) -> dict[str, str] | None:
    """Return the formulas by column. A list names columns that are their own formulas."""
    if observables is None:
        return None
    given = as_mapping(observables)
    if not isinstance(given, Mapping):
        return {name: name for name in name_list(observables, "observables")}
    if not all(isinstance(formula, str) for formula in given.values()):
        raise RequestError(f"observables must map columns to formulas, as in {{'spots': 'M'}}, but got {given!r:.80}.")
    return {column: given[column] for column in name_list(list(given), "observables")}


def _is_a_name(model: Model, text: str) -> bool:
    key = model.id_of(text, is_observed=True)
    return key in model.species or key in model.parameters or key in model.observables


def _names_used(model: Model, text: str) -> list[str]:
    try:
        return list(names_in(as_expression(text, f"the observable {text!r}", model.origin.call)))
    except ModelError as error:
        raise RequestError(str(error)) from None


def _with_detection_parameters(model: Model, formulas: Mapping[str, str], bounds: Bounds) -> Model:
    """Add to the model those fitted parameters that only the formulas use."""
    used = {name for text in formulas.values() if not _is_a_name(model, text) for name in _names_used(model, text)}
    added = {name: ends for name, ends in bounds.items() if name in used and not _is_a_name(model, name)}
    for name in (name for name, ends in added.items() if ends is None):
        raise RequestError(f"{name!r} is not in the model, so it has no value to start from. Give it bounds.")
    return model.extended({name: sum(ends) / 2 for name, ends in added.items() if ends}) if added else model
