"""Splitting the net rate of a reversible reaction into its two directions."""

from collections.abc import Collection

from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.tree import ONE, ZERO, Expression, apply, names_in, walk
from gpu_rfd.model.laws import vanishes_below

_Directions = tuple[Expression, Expression]


def split_reversible(law: Expression, consumed: Collection[str], involved: Collection[str]) -> _Directions | None:
    """Write a law as forward minus backward, or return None if it is not such a difference.

    `consumed` are the species that the reaction uses up, and `involved` all that are in its equation.
    """
    directions = _difference(law, involved)
    if directions is None or directions[0] is ZERO:
        return None
    forward, backward = map(cancelled, directions)
    # In k*A*(A - 1) or k*A*(1 - A/K), the subtracted term needs the reactant: it is no way back.
    if any(vanishes_below(backward, name, 1) for name in consumed):
        return None
    return forward, backward


def split_hidden_reversible(law: Expression, consumed: Collection[str], made: Collection[str]) -> _Directions | None:
    """Do the same for a reaction that is not marked as reversible, if the subtracted term needs one of its products."""
    tested = names_in(*(node for node in walk([law]) if node.op in LOGICAL))
    if any(name in tested for name in (*consumed, *made)):  # as in (A - B)*(A > B), which cannot turn negative
        return None
    directions = split_reversible(law, consumed, [*consumed, *made])
    return directions if directions and any(vanishes_below(directions[1], name, 1) for name in made) else None


def gains_and_losses(rate: Expression) -> _Directions:
    """Return a rate of change as the difference of two parts, each of which is not negative if its terms are not."""
    if (opposite := _without_sign(rate)) is not None and _difference(opposite, names_in(rate)) is None:
        return ZERO, opposite
    return _difference(rate, names_in(rate)) or (rate, ZERO)


def _without_sign(term: Expression) -> Expression | None:
    """Return the opposite of a term that is written with a minus sign."""
    if term.op == "negative" or (term.op == "number" and term.value < 0):
        return -term
    for index, factor in enumerate(_factors(term)):
        if (opposite := _without_sign(factor)) is not None:
            return _with_factor(term, index, opposite)
    return None


def _factors(node: Expression) -> tuple[Expression, ...]:
    return {"multiply": node.args, "divide": node.args[:1]}.get(node.op, ())


def _with_factor(node: Expression, index: int, factor: Expression) -> Expression:
    return apply(node.op, *node.args[:index], factor, *node.args[index + 1 :])


def _terms(node: Expression) -> list[Expression]:
    if node.op == "negative" and node.args[0].op == "add":
        return [-term for term in _terms(node.args[0])]
    return [term for arg in node.args for term in _terms(arg)] if node.op == "add" else [node]


def _difference(node: Expression, involved: Collection[str]) -> _Directions | None:
    if not any(name in involved for name in names_in(node)):
        return None
    if (opposite := _without_sign(node)) is not None:
        swapped = _difference(opposite, involved)
        return swapped and (swapped[1], swapped[0])
    if node.op == "add":
        parts = [(ZERO, lost) if (lost := _without_sign(term)) else (term, ZERO) for term in _terms(node)]
        if all(backward is ZERO for _, backward in parts):
            parts = [_difference(term, involved) or (term, ZERO) for term in _terms(node)]
        forward, backward = (apply("add", *side) for side in zip(*parts, strict=True))
        return None if backward is ZERO else (forward, backward)
    if node.op == "if":
        branches = [_difference(branch, involved) or (branch, ZERO) for branch in node.args[1:]]
        forward, backward = (apply("if", node.args[0], *side) for side in zip(*branches, strict=True))
        return None if backward is ZERO else (forward, backward)
    found = [(i, split) for i, factor in enumerate(_factors(node)) if (split := _difference(factor, involved))]
    if len(found) != 1:
        return None
    [(index, (forward, backward))] = found
    return _with_factor(node, index, forward), _with_factor(node, index, backward)


def cancelled(node: Expression) -> Expression:
    """Cancel common factors, so that the way back of `k*A*(1 - B/A/K)` is defined at A = 0."""
    above: list[Expression] = []
    below: list[Expression] = []

    def collect(part: Expression, side: list[Expression], other_side: list[Expression]) -> None:
        if part.op == "multiply":
            for factor in part.args:
                collect(factor, side, other_side)
        elif part.op == "divide":
            collect(part.args[0], side, other_side)
            collect(part.args[1], other_side, side)
        elif part in other_side:
            other_side.remove(part)
        elif part is not ONE:
            side.append(part)

    collect(node, above, below)
    return apply("multiply", *above) / apply("multiply", *below)
