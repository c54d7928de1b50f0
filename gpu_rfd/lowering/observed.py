"""From the labels that a user asks for to formulas in the model's species and parameters."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from gpu_rfd.errors import ModelError, RequestError, suggestion
from gpu_rfd.expressions.parser import as_expression
from gpu_rfd.expressions.tree import Expression, apply, names_in, substitute, symbol, walk
from gpu_rfd.lowering.following import in_rows, polynomials
from gpu_rfd.lowering.trackers import Tracking, check_trackable, tracked, with_counters
from gpu_rfd.model import Model
from gpu_rfd.model.draws import refuse_draws
from gpu_rfd.model.laws import constancy


def resolve_observable(model: Model, label: str, may_draw: bool = True) -> Expression:
    """Return the formula that a label stands for. The label is a name or a formula, and may use a file's titles."""
    what = f"the observable {label!r}"
    try:
        name = model.id_of(label, is_observed=True)
        if name in model.species or name in model.observables or name in model.parameters:
            formula = symbol(name)
        else:
            formula = as_expression(label, what, model.origin.call)
        if not may_draw:
            refuse_draws(formula, what)
        used_names = [used for used in names_in(formula) if used != "time"]
        ids = {symbol(used): symbol(model.id_of(used, is_observed=True)) for used in used_names}
        return _with_reactions_found(model, model.scope.resolve(substitute([formula], ids)[0], what))
    except ModelError as error:
        raise RequestError(str(error)) from None


def _with_reactions_found(model: Model, formula: Expression) -> Expression:
    """Each `firings` gets the position of its reaction, and its propensity, which shows what it depends on."""

    def fired(index: int) -> Expression:
        return apply("fired", model.jumps(model.reactions[index])[0].propensity, index)

    leaves = [node for node in walk([formula]) if node.op == "firings"]
    sums = {leaf: apply("add", *map(fired, _reactions_named(model, leaf.value))) for leaf in leaves}
    return substitute([formula], sums)[0] if sums else formula


def _reactions_named(model: Model, name: str) -> list[int]:
    """Return the positions of the reactions of a name.

    There are several if a file's fractional stoichiometry made J into J.1, J.2 and so on.
    """
    found = [
        index
        for index, reaction in enumerate(model.reactions)
        if name in (reaction.name, reaction.equation) or re.fullmatch(rf"{re.escape(name)}\.\d+", reaction.label)
    ]
    if not found:
        labels = [reaction.label for reaction in model.reactions]
        raise ModelError(f"Unknown reaction {name!r} in firings(...). {suggestion(name, labels)}")
    return found


class Observed(NamedTuple):
    """Holds what is asked for. It comes before the network, since observables of the whole path add rows to that."""

    labels: list[str]
    formulas: list[Expression]  # as they are meant, with a counter's name for each `firings`
    at_outputs: list[Expression]  # in terms of the state at an output time, with its trackers
    tracking: Tracking

    @classmethod
    def of(
        cls,
        model: Model,
        labels: Sequence[str],
        has_burn_in: bool = False,
        may_draw: bool = True,
        follows_rules: bool = False,
    ) -> "Observed":
        return cls._cached(id(model), model, tuple(labels), has_burn_in, may_draw, follows_rules)

    @classmethod
    @functools.lru_cache(maxsize=8)  # as every pilot asks again. Equal models may differ in their titles, hence the id
    def _cached(
        cls, _: int, model: Model, labels: tuple[str, ...], has_burn_in: bool, may_draw: bool, follows_rules: bool
    ) -> "Observed":
        if not labels:
            raise RequestError("The model has nothing to observe. Add a species, or give observables=.")
        formulas, counters = with_counters([resolve_observable(model, label, may_draw) for label in labels])
        in_polynomials = names_in(*polynomials(model.rate_rules).values())
        is_constant = constancy({*model.counted, *model.assigned, *dict(counters), *in_polynomials})
        restarted = frozenset(dict(counters) if has_burn_in else ())
        in_time = substitute(formulas, polynomials(model.rate_rules)) if follows_rules else formulas
        at_outputs, tracking = tracked(in_time, is_constant, restarted)
        for label, formula in zip(labels, in_time, strict=True) if tracking.trackers else ():
            check_trackable(formula, is_constant, restarted, f"the observable {label!r}")
        at_outputs = in_rows(model.rate_rules, at_outputs) if follows_rules else at_outputs
        return cls(
            list(labels), formulas, at_outputs, tracking._replace(counters=counters, follows_rules=follows_rules)
        )
