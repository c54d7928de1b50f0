"""What can be told about a rate law from its shape."""

from collections import Counter
from collections.abc import Callable, Container, Mapping
from typing import NamedTuple

from gpu_rfd.expressions.tree import ONE, ZERO, Expression, apply, fold, names_in, number, symbol

_LONGEST_PRODUCT = 6  # longer ones are left as general laws, which keeps the kernel's table narrow
_ZERO_AT_ZERO = ("negative", "divide", "power", "sqrt", "abs")


class Product(NamedTuple):
    """Holds a constant times factors `count - offset`, which for each species form a falling factorial or a power."""

    constant: Expression
    factors: tuple[tuple[str, int], ...]


def _factor(node: Expression, counts: Container[str]) -> tuple[str, int] | None:
    """Return the species and the offset, if the node is a count less a whole number."""
    offset = 0.0
    if node.op == "add" and len(node.args) == 2 and node.args[1].op == "number":
        node, offset = node.args[0], -node.args[1].value
    if node.op == "symbol" and node.value in counts and offset >= 0 and offset.is_integer():
        return node.value, int(offset)
    return None


def constancy(varying: Container[str]) -> Callable[[Expression], bool]:
    """Return a memoised test of whether an expression keeps its value throughout a run."""
    known: dict[Expression, bool] = {}

    def visit(node: Expression, args: list[bool]) -> bool:
        changes = node.op in ("time", "chance") or (node.op == "symbol" and node.value in varying)
        return not changes and all(args)

    return lambda node: known[node] if node in known else fold([node], visit, known)[0]


def as_product(law: Expression, counts: Container[str], is_constant: Callable[[Expression], bool]) -> Product | None:
    """Recognise mass action however it is written, such as `V*k*(A/V)*((A - 1)/V)/2`."""
    above, below, factors = [], [], []
    pending = [law]
    while pending:
        node = pending.pop()
        if factor := _factor(node, counts):
            factors.append(factor)
        elif node.op == "multiply":
            pending.extend(reversed(node.args))
        elif is_constant(node):
            above.append(node)
        elif node.op == "divide" and is_constant(node.args[1]):
            pending.append(node.args[0])
            below.append(node.args[1])
        elif node.op == "power" and node.args[1].op == "number" and node.args[1].value in (2, 3, 4):
            pending.extend([node.args[0]] * int(node.args[1].value))
        else:
            return None
        if len(factors) > _LONGEST_PRODUCT:
            return None
    # Without its lower factors, `count - offset` could be negative.
    if any(offset > 0 and (name, offset - 1) not in factors for name, offset in factors):
        return None
    constant = apply("multiply", *above)
    return Product(constant / apply("multiply", *below) if below else constant, tuple(factors))


def with_falling_factorials(
    law: Expression, reactants: Mapping[str, int], is_constant: Callable[[Expression], bool]
) -> Expression:
    """Turn deterministic mass action, k*A^2 for two molecules of A, into the stochastic k*A*(A - 1).

    Other laws stay.
    """
    product = as_product(law, [name for name in names_in(law) if not is_constant(symbol(name))], is_constant)
    powers = Counter(name for name, offset in product.factors if not offset) if product else {}
    repeated = {name for name, count in powers.items() if 1 < count == reactants.get(name)}
    if not (product and repeated):
        return law
    factors = [symbol(name) - offset for name, offset in product.factors if name not in repeated]
    falling = [symbol(name) - k for name in powers if name in repeated for k in range(powers[name])]
    return apply("multiply", product.constant, *factors, *falling)


def vanishes_below(law: Expression, species: str, needed: int) -> bool:
    """Say whether the law is evidently zero whenever there are fewer than `needed` molecules."""

    def value_at(count: int) -> Expression:
        def visit(node: Expression, args: list[Expression]) -> Expression:
            if not args:
                return number(count) if node is symbol(species) else node
            if (node.op == "multiply" and ZERO in args) or (node.op in _ZERO_AT_ZERO and args[0] is ZERO):
                exponent = args[-1] if node.op == "power" else ONE
                if exponent.op != "number" or exponent.value > 0:
                    return ZERO
            return apply(node.op, *args)

        return fold([law], visit)[0]

    return needed <= 100 and all(value_at(count) is ZERO for count in range(needed))
