"""From the labels that a user asks for to formulas in the model's species and parameters."""

from collections.abc import Sequence
from typing import NamedTuple

from gpu_rfd.errors import ModelError, RequestError
from gpu_rfd.expressions.parser import as_expression
from gpu_rfd.expressions.tree import Expression, names_in, substitute, symbol
from gpu_rfd.lowering.trackers import Trackers, check_trackable, tracked
from gpu_rfd.model import Model
from gpu_rfd.model.draws import refuse_draws
from gpu_rfd.model.laws import constancy


def resolve_observable(model: Model, label: str) -> Expression:
    """The formula that a label stands for. The label is a name or a formula, and may use a file's titles."""
    what = f"the observable {label!r}"
    try:
        name = model.id_of(label, is_observed=True)
        if name in model.species or name in model.observables or name in model.parameters:
            formula = symbol(name)
        else:
            formula = as_expression(label, what, model.origin.call)
        refuse_draws(formula, what)
        used_names = [used for used in names_in(formula) if used != "time"]
        ids = {symbol(used): symbol(model.id_of(used, is_observed=True)) for used in used_names}
        return model.scope.resolve(substitute([formula], ids)[0], what)
    except ModelError as error:
        raise RequestError(str(error)) from None


class Observed(NamedTuple):
    """What is asked for. It comes before the network, since observables of the whole path add rows to that."""

    labels: list[str]
    formulas: list[Expression]  # as they are meant
    at_outputs: list[Expression]  # in terms of the state at an output time, with its trackers
    trackers: Trackers

    @classmethod
    def of(cls, model: Model, labels: Sequence[str]) -> "Observed":
        if not labels:
            raise RequestError("The model has nothing to observe. Add a species, or give observables=.")
        formulas = [resolve_observable(model, label) for label in labels]
        at_outputs, trackers = tracked(formulas)
        if trackers:
            is_constant = constancy({*model.counted, *model.assigned})
            for label, formula in zip(labels, formulas, strict=True):
                check_trackable(formula, is_constant, f"the observable {label!r}")
        return cls(list(labels), formulas, at_outputs, trackers)
