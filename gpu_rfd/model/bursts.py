"""What the form of a burst's size tells: why it is a whole number, and its mean."""

import math
from collections.abc import Callable, Container, Iterable, Iterator

from gpu_rfd.errors import ModelError
from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.printing import to_text
from gpu_rfd.expressions.tree import Expression, apply, chances_in, fold, number, with_args
from gpu_rfd.model.reaction import Reaction
from gpu_rfd.model.scope import Scope

_KEEP_WHOLE = ("add", "multiply", "negative", "min", "max", "abs", "if")
_MEAN_IS_A_PRODUCT = ("bernoulli", "binomial", "poisson", "geometric", "gamma")  # of their arguments
_UNTRUNCATED = (number(-math.inf), number(math.inf))


def sizes_in(reactions: Iterable[Reaction], scope: Scope) -> dict[Expression, str]:
    sizes = {}
    for reaction in (reaction for reaction in reactions if reaction.effects):
        for name, size in (burst for equation in reaction.equations for burst in equation.bursts.items()):
            sizes[scope.resolve(size, "a burst")] = f"the burst of {name!r} in reaction {reaction.label!r}"
    return sizes


def whole_parts(
    size: Expression, counts: Container[str], is_constant: Callable[[Expression], bool], what: str
) -> Iterator[Expression]:
    """Return the constants that must be whole numbers for the size to be one, such as n in `n + poisson(b)`."""
    if is_constant(size):
        yield size
    elif size.op in _KEEP_WHOLE:
        for operand in size.args[size.op == "if" :]:
            yield from whole_parts(operand, counts, is_constant, what)
    elif not _is_whole(size, counts):
        raise ModelError(
            f"In {what}, {to_text(size)} need not be a whole number of molecules. Round it with floor(...), or draw "
            "from geometric, poisson, binomial or bernoulli."
        )


def _is_whole(node: Expression, counts: Container[str]) -> bool:
    if node.op in DISTRIBUTIONS:
        return DISTRIBUTIONS[node.op].is_whole
    return node.op in ("floor", "ceil", *LOGICAL) or (node.op == "symbol" and node.value in counts)


def mean_of(size: Expression) -> Expression | None:
    """Return a size's mean over its draws, which are independent, in a given state.

    It is None if that has no simple formula.
    """

    def visit(node: Expression, means: list[Expression | None]) -> Expression | None:
        if not chances_in(node):
            return node
        if node.op in _MEAN_IS_A_PRODUCT and node.args[-2:] == _UNTRUNCATED:
            arguments = [mean for mean in means[1:-2] if mean]
            return apply("multiply", *arguments) if len(arguments) == len(means[1:-2]) else None
        known = [mean for mean in means if mean]
        is_linear = node.op in ("add", "multiply", "negative", "if")
        return with_args(node, known) if is_linear and len(known) == len(means) else None

    return fold([size], visit)[0]
