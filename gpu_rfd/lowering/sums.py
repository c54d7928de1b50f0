"""Sums of rows with whole weights, which are exact and the same on every back end."""

from collections.abc import Iterable, Iterator, Mapping

from gpu_rfd.expressions.tree import Expression

Terms = list[tuple[int, float]]  # rows, with their weights


def weighted_sum(node: Expression, row: Mapping[str, int]) -> Terms | None:
    terms = []
    for term in node.args if node.op == "add" else [node]:
        weight = 1.0
        if term.op == "multiply" and len(term.args) == 2 and term.args[0].op == "number":
            weight, term = term.args[0].value, term.args[1]
        if term.op != "symbol" or term.value not in row or not weight.is_integer():
            return None
        terms.append((row[term.value], weight))
    return terms


def largest_sums(formulas: Iterable[Expression], row: Mapping[str, int]) -> Iterator[Terms]:
    """While these keep their values, so do the formulas."""
    pending, seen = list(formulas), set()
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            if terms := weighted_sum(node, row):
                yield terms
            else:
                pending += node.args
