"""A long `piecewise` becomes a binary search in a table, which is how a measured input stays cheap."""

from collections.abc import Sequence

import numpy as np

from gpu_rfd.expressions.tree import (
    Expression,
    apply,
    combine,
    element,
    evaluate,
    fold,
    number,
    substitute,
    table,
    walk,
    with_args,
)

Piece = tuple[Expression, Expression]  # a value, and the test that chooses it

_FEWEST_PIECES = 12  # below this, testing them all is as fast
_MOST_FORMS = 12  # of the pieces' formulas, apart from their numbers
_COMPARISONS = ("less", "less_equal", "equal")


def with_lookups(formula: Expression) -> Expression:
    """Return the same function, with each long chain of tests replaced by something faster."""
    choices = [node for node in walk([formula]) if node.op in ("if", "piecewise")]
    if len(choices) < _FEWEST_PIECES and all(node.op == "if" for node in choices):
        return formula
    continuations = {node.args[-1] for node in choices}  # which are rewritten with the chain that they end

    def visit(node: Expression, args: list[Expression]) -> Expression:
        rebuilt = with_args(node, args)
        starts_a_chain = rebuilt.op == "piecewise" or (rebuilt.op == "if" and node not in continuations)
        if not starts_a_chain:
            return rebuilt
        pieces, otherwise = _chain(rebuilt)
        if len(pieces) < _FEWEST_PIECES:
            return rebuilt
        return _looked_up(pieces, otherwise) or _halved(pieces, otherwise)

    return fold([formula], visit)[0]


def _chain(node: Expression) -> tuple[list[Piece], Expression]:
    """Return the pieces of nested choices in the order of their tests, and the value if none holds."""
    pieces: list[Piece] = []
    while node.op in ("if", "piecewise"):
        *operands, otherwise = node.args
        if node.op == "if":
            pieces.append((operands[1], operands[0]))
        else:
            pieces += zip(operands[::2], operands[1::2], strict=True)
        node = otherwise
    return pieces, node


def _halved(pieces: Sequence[Piece], otherwise: Expression) -> Expression:
    """Every test is still made, but the tree is shallow."""
    if not pieces:
        return otherwise
    if len(pieces) == 1:
        [(value, test)] = pieces
        return apply("if", test, value, otherwise)
    first, second = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
    is_first = combine("or", [test for _, test in first])
    return apply("if", is_first, _halved(first[:-1], first[-1][0]), _halved(second, otherwise))


def _looked_up(pieces: Sequence[Piece], otherwise: Expression) -> Expression | None:
    """It works if the tests compare one formula with numbers, and the values differ mostly in their numbers."""
    tests = [test for _, test in pieces]
    compared: set[Expression] = set()
    pending = list(tests)
    while pending:
        test = pending.pop()
        if test.op in _COMPARISONS:
            compared.update(test.args)
        else:
            pending += test.args
    variables = [node for node in compared if node.op != "number"]
    if len(variables) != 1:
        return None
    thresholds = np.array([node.value for node in compared if node.op == "number"])
    # No test changes within a cell, which is a threshold or the stretch up to the next. So its start stands for it.
    starts = np.unique([-np.inf, *thresholds, *np.nextafter(thresholds, np.inf)])
    chosen = np.full(len(starts), len(pieces))
    tests = substitute(tests, {variables[0]: element("cell", 0)})
    for index in reversed(range(len(tests))):  # so that the first one that holds is left
        [holds] = evaluate([tests[index]], lambda leaf: starts)
        chosen = np.where(holds != 0, index, chosen)
    is_new = np.append(True, chosen[1:] != chosen[:-1])
    values = [*(value for value, _ in pieces), otherwise]
    return _by_form([values[index] for index in chosen[is_new]], starts[is_new][1:], variables[0])


def _form(value: Expression) -> tuple[Expression, list[float]]:
    """Return the formula with a blank in place of each number, and those numbers."""
    numbers: list[float] = []

    def blanked(node: Expression) -> Expression:
        if node.op != "number":
            return apply(node.op, *map(blanked, node.args)) if node.args else node
        numbers.append(node.value)
        return element("number", len(numbers) - 1)

    return blanked(value), numbers


def _by_form(values: list[Expression], breaks: np.ndarray, variable: Expression) -> Expression | None:
    """Return the value of the cell that the variable is in. `breaks` lie between the cells.

    Values of one form share their code, and look up their numbers. It is None if there are too many forms.
    """
    if len(values) == 1:
        return values[0]
    forms, numbers = zip(*map(_form, values), strict=True)
    if len(distinct := list(dict.fromkeys(forms))) > _MOST_FORMS:
        return None
    cell, results = apply("position", table(breaks), variable), []

    def looked_up(column: np.ndarray) -> Expression:
        if (column == column[0]).all():
            return number(column[0])
        return apply("entry", table(column), cell)

    for form in distinct:
        has_form = np.array([other is form for other in forms])
        cells = np.flatnonzero(has_form)
        # Other forms' cells repeat a neighbour, which keeps the bounds over a stretch of cells tight.
        nearest = np.take(cells, np.searchsorted(cells, np.arange(len(forms))), mode="clip")
        columns = np.transpose([numbers[index] for index in nearest])
        blanks = {element("number", k): looked_up(column) for k, column in enumerate(columns)}
        results.append((substitute([form], blanks)[0], looked_up(has_form.astype(float))))
    return _halved(results[:-1], results[-1][0])
