"""Laws that differ only in what they read share one piece of code, and a table says what each reads."""

import functools
from typing import NamedTuple

import numpy as np

from gpu_rfd.model.expression import Expression, slot, substitute, walk
from gpu_rfd.model.intervals import Interval
from gpu_rfd.planning.network import Indices, Network

_UNIT = 500  # nodes that take about as long to compile as a further unit does to start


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


@functools.lru_cache(maxsize=8)
def forms_of(network: Network) -> Forms:
    forms: dict[Form, int] = {}
    operands: list[int] = []
    starts = []
    for j, law in network.laws.items():
        slots = [node.value for node in walk([law.exact]) if node.op == "slot"]
        rows, coefficients = ([index for array, index in slots if array == wanted] for wanted in ("x", "c"))
        places = {slot("c", index): slot("c", k) for k, index in enumerate(coefficients)}
        places |= {slot(part, row): slot(part, k) for k, row in enumerate(rows) for part in ("x", "lower", "upper")}
        [exact] = substitute([law.exact], places)
        # A row that is no count has an interval of no width.
        bounds = substitute(law.bounds, places | {slot("x", row): slot("lower", k) for k, row in enumerate(rows)})
        form = Form(exact, Interval(*bounds), len(rows), len(coefficients))
        starts.append(len(operands))
        operands += [forms.setdefault(form, len(forms)), law.timed, network.opposites.get(j, -1)]
        operands += [len(rows), *rows, *coefficients]
    return Forms(list(forms), np.array(operands, np.int32), np.array(starts, np.int32))


@functools.lru_cache(maxsize=8)
def shared_out(network: Network, cores: int) -> tuple[list[int], ...]:
    """The forms in shares of about equal size, as many as it pays to compile at once."""
    sizes = [sum(1 for _ in walk([form.exact, *form.bounds])) for form in forms_of(network).forms]
    count = min(cores, max(1, sum(sizes) // _UNIT)) if cores > 1 else 0
    by_size = sorted(range(len(sizes)), key=sizes.__getitem__)
    return tuple(by_size[first::count] for first in range(min(count, len(sizes))))
