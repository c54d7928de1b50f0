"""Sums of rows with whole weights, which are exact and the same on every back end."""

from collections.abc import Iterable, Iterator, Mapping

from gpu_rfd.expressions.tree import Expression, terms_of

Terms = list[tuple[int, float]]  # rows, with their weights


def weighted_sum(node: Expression, row_of: Mapping[str, int]) -> Terms | None:
    """Return the terms of a formula such as A + 2*B, or None if it is anything else."""
    terms = []
    for term in terms_of(node):
        weight = 1.0
        if term.op == "multiply" and len(term.args) == 2 and term.args[0].op == "number":
            weight, term = term.args[0].value, term.args[1]
        if term.op != "symbol" or term.value not in row_of or not weight.is_integer():
            return None
        terms.append((row_of[term.value], weight))
    return terms


def largest_sums(formulas: Iterable[Expression], row_of: Mapping[str, int]) -> Iterator[Terms]:
    """Return the outermost weighted sums in some formulas. While these keep their values, so do the formulas."""
    pending, seen = list(formulas), set()
    while pending:
        node = pending.pop()
        if node in seen:
            continue
        seen.add(node)
        if terms := weighted_sum(node, row_of):
            yield terms
        else:
            pending += node.args
