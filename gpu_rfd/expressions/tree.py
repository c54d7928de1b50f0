"""The expression tree: building it, walking it, rewriting it and evaluating it."""

import threading
import weakref
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Array
from gpu_rfd.expressions.operators import LOGICAL, OF_PATHS, compute

T = TypeVar("T")
Operand: TypeAlias = "Expression | float"


class Expression:
    """This is an immutable node. Equal expressions are one object, so shared parts are computed once.

    The leaves are "number", "symbol" (a name in the model), "time", "element" (an entry of a back
    end's array), "table" (numbers to look up), "chance" (the uniform number of a random value) and "firings".
    Build nodes with the functions of this module.
    """

    __slots__ = ("__weakref__", "args", "depth", "op", "size", "value")
    op: str
    args: tuple["Expression", ...]
    value: Any
    depth: int
    size: int  # nodes, were it written out in full

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("expressions are immutable")

    def __reduce__(self) -> tuple[Any, ...]:
        # A flat list, because pickle would recurse through a deep tree.
        nodes = list(walk([self]))
        position = {node: index for index, node in enumerate(nodes)}
        return _rebuild, ([(n.op, [position[arg] for arg in n.args], n.value) for n in nodes],)

    def __add__(self, other: Operand) -> "Expression":
        return apply("add", self, other)

    def __sub__(self, other: Operand) -> "Expression":
        return apply("add", self, apply("negative", other))

    def __mul__(self, other: Operand) -> "Expression":
        return apply("multiply", self, other)

    def __truediv__(self, other: Operand) -> "Expression":
        return apply("divide", self, other)

    def __neg__(self) -> "Expression":
        return apply("negative", self)


_nodes: weakref.WeakValueDictionary[object, Expression] = weakref.WeakValueDictionary()
_nodes_lock = threading.Lock()


def _node(op: str, args: tuple[Expression, ...] = (), value: Any = None) -> Expression:
    """Return the one node with these parts, which is made if there is none yet."""
    key = (op, args, value.hex() if op == "number" else value)
    with _nodes_lock:
        node = _nodes.get(key)
        if node is None:
            node = _nodes[key] = Expression()
            assign = object.__setattr__
            assign(node, "op", op)
            assign(node, "args", args)
            assign(node, "value", value)
            assign(node, "depth", 1 + max([arg.depth for arg in args], default=0))
            assign(node, "size", 1 + sum([arg.size for arg in args]))
    return node


def _rebuild(rows: list[tuple[str, list[int], Any]]) -> Expression:
    """Rebuild a node from the flat list that it is pickled as."""
    nodes: list[Expression] = []
    for op, positions, value in rows:
        nodes.append(_node(op, tuple(nodes[position] for position in positions), value))
    return nodes[-1]


def number(value: float) -> Expression:
    return _node("number", value=float(value) + 0.0)  # adding zero turns -0 into 0


def symbol(name: str) -> Expression:
    """Return a species, a parameter or another name of a model."""
    return _node("symbol", value=name)


def element(array: str, index: int) -> Expression:
    """Return `array[index]`, where a back end supplies the array."""
    return _node("element", value=(array, index))


def table(values: NDArray[np.float64]) -> Expression:
    """Return numbers to look up, as the first operand of "position" or "entry"."""
    return _node("table", value=values.astype(float).tobytes())


def firings(reaction: str) -> Expression:
    """Return a leaf for how often the reaction of this name has fired."""
    return _node("firings", value=reaction)


def chance(identity: Hashable) -> Expression:
    """Two draws are independent unless they have the same identity."""
    return _node("chance", value=identity)


ZERO, ONE, TIME = number(0), number(1), _node("time")
_NEUTRAL = {"add": ZERO, "multiply": ONE}


def truth(expression: Expression) -> Expression:
    """Return 1 where the expression is not zero, else 0."""
    if expression.op in LOGICAL:
        return expression
    if expression.op == "number":
        return number(expression.value != 0)
    return apply("not", apply("equal", expression, ZERO))


def apply(op: str, *operands: Operand) -> Expression:
    """Return an operator applied to operands, simplified only in ways that leave every value as it is."""
    args = [arg if isinstance(arg, Expression) else number(arg) for arg in operands]
    if op in _NEUTRAL:
        args = [arg for arg in args if arg is not _NEUTRAL[op]] or [_NEUTRAL[op]]
        if len(args) > 1 and args[0].op == op:  # (a + b) + c is summed in the same order as a + b + c
            args[:1] = args[0].args
    elif op in ("and", "or", "not"):
        args = [truth(arg) for arg in args]
    elif op == "if":
        args[0] = truth(args[0])
    if shortcut := _without_operator(op, args):
        return shortcut
    if op not in OF_PATHS and all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(compute(np, op, *(np.float64(arg.value) for arg in args)))
    return _node(op, tuple(args))


def _without_operator(op: str, args: list[Expression]) -> Expression | None:
    """Return the part that an operation comes down to, if it does nothing."""
    match op:
        case "add" | "multiply" if len(args) == 1:
            return args[0]
        case "divide" | "power" if args[1] is ONE:
            return args[0]
        case "min" | "max" if args[0] is args[1]:
            return args[0]
        case "negative" if args[0].op == "negative":
            return args[0].args[0]
        case "if" if args[0] is ONE:
            return args[1]
        case "if" if args[0] is ZERO or args[1] is args[2]:
            return args[2]
    return None


def with_args(node: Expression, args: Sequence[Expression]) -> Expression:
    """Return the same operator on other operands."""
    if tuple(args) == node.args:
        return node
    return apply(node.op, *args)


def factors_of(node: Expression) -> tuple[Expression, ...]:
    """Return the factors of a product. Any other node is its own single factor."""
    return node.args if node.op == "multiply" else (node,)


def terms_of(node: Expression) -> tuple[Expression, ...]:
    """Return the terms of a sum. Any other node is its own single term."""
    return node.args if node.op == "add" else (node,)


def combine(op: str, operands: Sequence[Expression]) -> Expression:
    """Join one or more operands with an associative binary operator, as a shallow tree."""
    if op in LOGICAL:
        operands = [truth(operand) for operand in operands]
    if len(operands) == 1:
        return operands[0]
    middle = (len(operands) + 1) // 2
    return apply(op, combine(op, operands[:middle]), combine(op, operands[middle:]))


def walk(roots: Iterable[Expression], done: Container[Expression] = ()) -> Iterator[Expression]:
    """Visit each distinct node once, after its operands. It does not enter those that are `done`."""
    seen: set[Expression] = set()
    parents: list[Expression] = []
    pending = [iter(roots)]
    while pending:
        for node in pending[-1]:
            if node not in seen and node not in done:
                seen.add(node)
                if node.args:
                    parents.append(node)
                    pending.append(iter(node.args))
                    break
                yield node
        else:
            pending.pop()
            if parents:
                yield parents.pop()


def outermost(roots: Sequence[Expression], among: Container[Expression]) -> list[Expression]:
    """Return those of some nodes that the roots reach without passing through another of them."""
    reached = [*roots, *(arg for node in walk(roots, done=among) for arg in node.args)]
    return [node for node in dict.fromkeys(reached) if node in among]


def fold(
    roots: Sequence[Expression], visit: Callable[[Expression, list[T]], T], memo: dict[Expression, T] | None = None
) -> list[T]:
    """Compute `visit(node, results for its operands)` from the leaves up, and return the roots' results."""
    results = {} if memo is None else memo
    for node in walk(roots, results):
        results[node] = visit(node, [results[arg] for arg in node.args])
    return [results[root] for root in roots]


def substitute(roots: Sequence[Expression], changes: Mapping[Expression, Expression]) -> list[Expression]:
    """Replace nodes wherever they occur. What they are replaced by is not searched again."""

    def visit(node: Expression, args: list[Expression]) -> Expression:
        if node in changes:
            return changes[node]
        return with_args(node, args)

    return fold(roots, visit)


def names_in(*roots: Expression) -> list[str]:
    """Return the names of the symbols, each once, in the order in which they are first used."""
    return [node.value for node in walk(roots) if node.op == "symbol"]


def chances_in(*roots: Expression) -> list[Expression]:
    """Return the uniform numbers of the random values, each once."""
    return [node for node in walk(roots) if node.op == "chance"]


def uses_time(*roots: Expression) -> bool:
    return any(node is TIME for node in walk(roots))


def evaluate(roots: Sequence[Expression], leaf: Callable[[Expression], Array], xp: Any = np) -> list[Array]:
    """Return the values of expressions, given those of their leaves.

    Undefined values are NaN, and random ones medians.
    """

    def visit(node: Expression, operands: list[Array]) -> Array:
        if node.op == "number":
            return node.value
        if node.op == "chance":
            return 0.5
        if node.op == "table":
            return np.frombuffer(node.value)
        if operands:
            return compute(xp, node.op, *operands)
        return leaf(node)

    with np.errstate(all="ignore"):
        return fold(roots, visit)
