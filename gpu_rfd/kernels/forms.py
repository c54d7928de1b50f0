"""Laws that differ only in what they read share one piece of code, and a table says what each reads."""

import functools
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Indices
from gpu_rfd.expressions.intervals import Interval
from gpu_rfd.expressions.tree import Expression, apply, element, substitute, walk
from gpu_rfd.lowering.network import Network

_UNIT = 500  # nodes that take about as long to compile as a further unit does to start
_SHARED = 5  # the two directions of a law share code if it has this many nodes for each that is not common to them
IS_BACKWARD = element("direction", 0)


class Form(NamedTuple):
    """Its slots are numbered in the order in which it reads them."""

    exact: Expression
    bounds: Interval
    rows: int
    coefficients: int


class Forms(NamedTuple):
    forms: list[Form]
    operands: Indices  # as `Law` in `variants_laws.hpp` reads them
    starts: Indices  # of each law in `operands`


def _formulas(network: Network) -> dict[int, tuple[Expression, ...]]:
    """Each law's value and bounds. The two directions of a long law get the same ones, which halves their code."""
    formulas: dict[int, tuple[Expression, ...]] = {j: (law.propensity, *law.bounds) for j, law in network.laws.items()}
    for back, forth in network.opposites.items():
        own, other = (set(walk(formulas.get(j, ()))) for j in (back, forth))
        apart = own ^ other
        if all(node.args or node.op == "number" for node in apart) and len(own) >= _SHARED * len(apart):
            pairs = zip(formulas[back], formulas[forth], strict=True)
            formulas[back] = formulas[forth] = tuple(apply("if", IS_BACKWARD, *pair) for pair in pairs)
    return formulas


@functools.lru_cache(maxsize=8)
def forms_of(network: Network) -> Forms:
    forms: dict[Form, int] = {}
    operands: list[int] = []
    starts = []
    for j, (value, *ends) in _formulas(network).items():
        slots = [node.value for node in walk([value]) if node.op == "element"]
        rows, coefficients = ([index for array, index in slots if array == wanted] for wanted in ("x", "c"))
        places = {element("c", index): element("c", k) for k, index in enumerate(coefficients)}
        places |= {
            element(part, row): element(part, k) for k, row in enumerate(rows) for part in ("x", "lower", "upper")
        }
        [exact] = substitute([value], places)
        # A row that is no count has an interval of no width.
        bounds = substitute(ends, places | {element("x", row): element("lower", k) for k, row in enumerate(rows)})
        form = Form(exact, Interval(*bounds), len(rows), len(coefficients))
        starts.append(len(operands))
        operands += [forms.setdefault(form, len(forms)), network.laws[j].timed, network.opposites.get(j, -1)]
        operands += [len(rows), *rows, *coefficients]
    return Forms(list(forms), np.array(operands, np.int32), np.array(starts, np.int32))


@functools.lru_cache(maxsize=8)
def shared_out(network: Network, cores: int) -> tuple[list[int], ...]:
    """The forms in shares of about equal size, as many as it pays to compile at once."""
    sizes = [sum(1 for _ in walk([form.exact, *form.bounds])) for form in forms_of(network).forms]
    count = min(cores, max(1, sum(sizes) // _UNIT)) if cores > 1 else 0
    by_size = sorted(range(len(sizes)), key=sizes.__getitem__)
    return tuple(by_size[first::count] for first in range(min(count, len(sizes))))
