"""Laws that differ only in what they read share one piece of code, a *form*, and a table says what each reads.

So the source grows with the number of different forms, which is small, and not with the number of reactions.
"""

import functools
from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Indices
from gpu_rfd.expressions.intervals import Interval
from gpu_rfd.expressions.tree import Expression, apply, element, substitute, walk
from gpu_rfd.kernels.formulas import IS_BACKWARD, function, statements
from gpu_rfd.lowering.network import Network, indices_read

_UNIT = 500  # nodes that take about as long to compile as a further unit does to start
_SHARED = 5  # the two directions of a law share code if it has this many nodes for each that is not common to them


class Form(NamedTuple):
    """Its rows and coefficients are numbered in the order in which it reads them."""

    propensity: Expression
    bounds: Interval
    rows: int
    coefficients: int


class Forms(NamedTuple):
    forms: list[Form]
    operands: Indices  # as `Law` in `laws.hpp` reads them
    starts: Indices  # of each law in `operands`


@functools.lru_cache(maxsize=8)
def forms_of(network: Network) -> Forms:
    numbers: dict[Form, int] = {}
    operands: list[int] = []
    starts = []
    for j, (propensity, *bounds) in _formulas(network).items():
        rows, coefficients = indices_read([propensity], "x"), indices_read([propensity], "c")
        number = numbers.setdefault(_form(propensity, bounds, rows, coefficients), len(numbers))
        starts.append(len(operands))
        operands += [number, network.laws[j].timed, network.opposites.get(j, -1), len(rows), *rows, *coefficients]
    return Forms(list(numbers), np.array(operands, np.int32), np.array(starts, np.int32))


def _formulas(network: Network) -> dict[int, tuple[Expression, ...]]:
    """Return each law's value and bounds.

    The two directions of a long law get the same ones, which halves their code.
    """
    formulas: dict[int, tuple[Expression, ...]] = {j: (law.propensity, *law.bounds) for j, law in network.laws.items()}
    for backward, forward in network.opposites.items():
        backward_nodes = set(walk(formulas[backward]))
        apart = backward_nodes ^ set(walk(formulas.get(forward, ())))
        read_the_same = all(node.args or node.op == "number" for node in apart)
        if read_the_same and len(backward_nodes) >= _SHARED * len(apart):
            pairs = zip(formulas[backward], formulas[forward], strict=True)
            formulas[backward] = formulas[forward] = tuple(apply("if", IS_BACKWARD, *pair) for pair in pairs)
    return formulas


def _form(propensity: Expression, bounds: list[Expression], rows: list[int], coefficients: list[int]) -> Form:
    places = {element("c", index): element("c", k) for k, index in enumerate(coefficients)}
    for array in ("x", "lower", "upper"):
        places |= {element(array, row): element(array, k) for k, row in enumerate(rows)}
    # A row that is no count has an interval of no width, so the bounds read its lower end.
    in_bounds = places | {element("x", row): element("lower", k) for k, row in enumerate(rows)}
    [renumbered] = substitute([propensity], places)
    return Form(renumbered, Interval(*substitute(bounds, in_bounds)), len(rows), len(coefficients))


def code_of_forms(network: Network) -> list[str]:
    """Write a struct for each form, and `with_form`, which picks one by its number."""
    forms = forms_of(network).forms
    cases = [f"case {index}: return use(Form{index}{{}});" for index in range(len(forms))]
    dispatch = function("void with_form(int form, Use use)", ["switch (form) {", *cases, "}"])
    return [*(_struct(index, form) for index, form in enumerate(forms)), dispatch]


def _struct(index: int, form: Form) -> str:
    value = statements([("return {}", form.propensity)])
    ends = statements([("ends[0] = {}", form.bounds.lower), ("ends[1] = {}", form.bounds.upper)])
    common = "Coefficients& c, bool is_backward"
    members = [
        f"static constexpr int READS = {form.rows}, COEFFICIENTS = {form.coefficients};\n",
        function(f"Real propensity(State& x, {common}, Real t)", value),
        function(f"void bounds(Real* ends, Ends& lower, Ends& upper, {common}, Real start, Real end)", ends),
    ]
    return f"struct Form{index} {{\n{''.join(members).replace('INLINE', 'static INLINE')}}};\n"


@functools.lru_cache(maxsize=8)
def form_sizes(network: Network) -> list[int]:
    """Count the nodes of each form."""
    return [sum(1 for _ in walk([form.propensity, *form.bounds])) for form in forms_of(network).forms]


@functools.lru_cache(maxsize=8)
def unit_macros(network: Network, cores: int) -> tuple[str, ...]:
    """Return the lines that make the one source into each unit for several cores, or none if that would not pay.

    The first unit leaves the forms and the upkeep to the others, which get shares of about equal size.
    """
    sizes = form_sizes(network)
    if cores == 1 or not sizes:
        return ()
    count = min(cores, len(sizes), max(1, sum(sizes) // _UNIT))
    by_size = sorted(range(len(sizes)), key=sizes.__getitem__)
    shares = [[], *(by_size[first::count] for first in range(count))]
    units = []
    for number, share in enumerate(shares):
        forms = [f"CODE_OF_FORM(Form{k}, {'' if k in share else 'extern'})" for k in range(len(sizes))]
        units.append(f"#define UNIT {number}\n#define FORMS_OF_UNIT {' '.join(forms)}\n")
    return tuple(units)
