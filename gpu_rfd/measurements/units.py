"""Tables in the units of a model's file, such as concentrations, and the signs that a table is in those."""

from collections.abc import Iterator, Mapping

import numpy as np

from gpu_rfd.errors import ModelError, RequestError, listing
from gpu_rfd.expressions.parser import as_expression
from gpu_rfd.expressions.printing import to_text
from gpu_rfd.expressions.tree import Expression, names_in, substitute, symbol
from gpu_rfd.formats.rate_equations import RateEquations
from gpu_rfd.formats.system_size import peaks
from gpu_rfd.measurements.data import Data, are_whole
from gpu_rfd.model import Model
from gpu_rfd.model.scope import at_start

_FEW_MOLECULES = 10  # at most, in a column. Whoever chooses a system size has more in mind


def is_a_name(model: Model, text: str) -> bool:
    key = model.id_of(text, is_observed=True)
    return key in model.species or key in model.parameters or key in model.observables


def as_formula(model: Model, text: str) -> Expression:
    """Parse what a column measures, with ids for titles. It may use parameters that only the fit will add."""
    try:
        formula = (
            symbol(text)
            if is_a_name(model, text)
            else as_expression(text, f"the observable {text!r}", model.origin.call)
        )
        ids = {symbol(name): symbol(model.id_of(name, is_observed=True)) for name in names_in(formula)}
    except ModelError as error:
        raise RequestError(str(error)) from None
    return substitute([formula], ids)[0]


def molecules_per_unit(model: Model, name: str) -> float:
    """Return how many molecules one of a name's own units is at time 0."""
    if name not in model.origin.molecules_per_unit:
        return 1
    factor = model.scope.resolve(model.origin.molecules_per_unit[name], f"the unit of {name!r}")
    return float(np.ravel(at_start([factor], model.scope.initial_values([{}]))[0])[0])


def in_model_units(model: Model, text: str) -> str:
    """Return the formula in which each amount is divided by its molecules in one unit."""
    formula, factors = as_formula(model, text), model.origin.molecules_per_unit
    amounts = {symbol(name): symbol(name) / factors[name] for name in names_in(formula) if name in factors}
    return to_text(substitute([formula], amounts)[0]) if amounts else text


def doubts_about_counts(model: Model, data: Data, concentrations: Mapping[str, bool]) -> Iterator[str]:
    """Doubt that a table is in counts, where a heading or the size of its numbers suggests the model's units.

    `concentrations` says for each label whether its heading names one.
    """
    ids = [model.id_of(formula, is_observed=True) for formula in data.formulas]
    factors = np.array([molecules_per_unit(model, name) for name in ids])
    if not (are_scaled := factors != 1).any():
        return
    largest = np.nanmax(np.abs(data.values), axis=0)
    with np.errstate(all="ignore"):
        as_counts, as_units = (np.abs(np.log(largest * f / _largest_counts(model, ids))) for f in (1, factors))
    are_small = (as_units < as_counts) | ((largest < _FEW_MOLECULES) & (factors > _FEW_MOLECULES))
    are_counted = are_whole(data.values) & data.is_of_cells
    suspect = are_scaled & ((are_small & ~are_counted) | [concentrations[label] for label in data.labels])
    if labels := [label for label, is_suspect in zip(data.labels, suspect, strict=True) if is_suspect]:
        yield (
            f"The values of {listing(labels)} are taken for numbers of molecules, but look like the model's own units, "
            f'of {factors[suspect][0]:.4g} molecules each. Give units="model" if they are, and else units="counts".'
        )


def _largest_counts(model: Model, names: list[str]) -> list[float]:
    """Return how high some names rise by the model's rate equations. That of a formula is NaN."""
    equations = RateEquations(model)
    values = model.scope.initial_values([{}]) | dict(zip(equations.names, peaks(equations)[:, None], strict=True))
    formulas = [model.scope.resolve(symbol(name), name) if is_a_name(model, name) else None for name in names]
    return [float(np.ravel(at_start([formula], values)[0])[0]) if formula else np.nan for formula in formulas]
