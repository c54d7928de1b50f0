"""What each column of the data measures. That may be random, as when a probe finds only some of the molecules."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpu_rfd.arguments import as_mapping, name_list
from gpu_rfd.arrays import Floats
from gpu_rfd.errors import ModelError, RequestError
from gpu_rfd.expressions.parser import as_expression
from gpu_rfd.expressions.printing import to_text
from gpu_rfd.expressions.tree import Expression, chances_in, element, evaluate, fold, names_in, with_args
from gpu_rfd.fitting.space import Bounds
from gpu_rfd.model import Model


def checked_formulas(observables: Any) -> dict[str, str] | None:
    """By column. A list names columns that are their own formulas."""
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


def _parsed(model: Model, text: str) -> Expression:
    try:
        return as_expression(text, f"the observable {text!r}", model.origin.call)
    except ModelError as error:
        raise RequestError(str(error)) from None


def with_detection_parameters(model: Model, formulas: Mapping[str, str], bounds: Bounds) -> Model:
    """A fitted parameter that only the formulas use need not be the model's."""
    used = {
        name for text in formulas.values() if not _is_a_name(model, text) for name in names_in(_parsed(model, text))
    }
    added = {name: ends for name, ends in bounds.items() if name in used and not _is_a_name(model, name)}
    for name in (name for name, ends in added.items() if ends is None):
        raise RequestError(f"{name!r} is not in the model, so it has no value to start from. Give it bounds.")
    return model.extended({name: sum(ends) / 2 for name, ends in added.items() if ends}) if added else model


class Detector:
    """The runs give each largest part of a formula that is not random. The draws are made afterwards, on the host."""

    def __init__(self, model: Model, formulas: list[str]) -> None:
        self._parts: dict[str, Expression] = {}
        self._uniforms: dict[object, Expression] = {}
        self.texts = formulas
        self._formulas = [self._on_parts(model, text, column) for column, text in enumerate(formulas)]

    @property
    def observables(self) -> list[str]:
        return list(self._parts)

    @property
    def is_random(self) -> bool:
        return bool(self._uniforms)

    def _part(self, text: str) -> Expression:
        return self._parts.setdefault(text, element("part", len(self._parts)))

    def _on_parts(self, model: Model, text: str, column: int) -> Expression:
        if _is_a_name(model, text) or not chances_in(formula := _parsed(model, text)):
            return self._part(text)

        def visit(node: Expression, args: list[Expression]) -> Expression:
            if node.op == "chance":
                return self._uniforms.setdefault((column, node), element("uniform", len(self._uniforms)))
            if not chances_in(node):
                return node
            is_part = [new is old and old.op != "number" for old, new in zip(node.args, args, strict=True)]
            return with_args(node, [self._part(to_text(a)) if its else a for a, its in zip(args, is_part, strict=True)])

        return fold([formula], visit)[0]

    def measured(self, parts: Floats, random: np.random.Generator) -> Floats:
        """From (run, variant, condition, time, part) to the same with the columns last. Variants share their draws."""
        runs, _, conditions, times, _ = parts.shape
        uniforms = random.random((runs, 1, conditions, times, len(self._uniforms)))
        arrays = {"part": parts, "uniform": np.maximum(uniforms, 2.0**-60)}
        columns = evaluate(self._formulas, lambda leaf: arrays[leaf.value[0]][..., leaf.value[1]])
        return np.stack([np.broadcast_to(column, parts.shape[:-1]) for column in columns], axis=-1)
