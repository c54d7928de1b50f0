"""The functions that a formula may call, each in terms of the expression tree's operators."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from gpu_rfd.errors import ModelError, suggestion
from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.expressions.operators import FUNCTIONS
from gpu_rfd.expressions.tree import (
    ONE,
    ZERO,
    Expression,
    apply,
    chance,
    chances_in,
    combine,
    firings,
    number,
    substitute,
    symbol,
    truth,
)

Builder = Callable[..., Expression]
MANY = math.inf
_MOST_NESTED = 100  # pieces of a `piecewise` that become nested `if`s, which must stay within the limit on depth


def _chain(compare: Builder) -> Builder:
    """`a < b < c` holds when each neighbouring pair does."""
    return lambda *args: combine("and", [compare(a, b) for a, b in itertools.pairwise(args)] or [ONE])


def _differ(a: Expression, b: Expression) -> Expression:
    return apply("not", apply("equal", a, b))


def _quotient(a: Expression, b: Expression) -> Expression:
    """Divide, and round towards 0."""
    ratio = a / b
    return apply("if", apply("less", ratio, 0), apply("ceil", ratio), apply("floor", ratio))


def _piecewise(*args: Expression) -> Expression:
    """Build a choice from (value, condition, ..., otherwise).

    Without the last, it is undefined where no condition holds.
    """
    result = args[-1] if len(args) % 2 else number(math.nan)
    pieces = list(zip(args[::2], map(truth, args[1::2]), strict=False))
    if len(pieces) > _MOST_NESTED:  # a measured input, which nesting would make too deep
        return apply("piecewise", *itertools.chain(*pieces), result)
    for value, condition in reversed(pieces):
        result = apply("if", condition, value, result)
    return result


def _log(*args: Expression) -> Expression:
    """Build a logarithm from (x), or from (base, x).

    The bases 10 and 2 have operators that are exact at their powers.
    """
    if len(args) == 1:
        return apply("log", *args)
    base, x = args
    if base is number(10):
        return apply("log10", x)
    if base is number(2):
        return apply("log2", x)
    return apply("log", x) / apply("log", base)


def _root(degree: Expression, x: Expression) -> Expression:
    """An odd root of a negative number is negative, where a power would be undefined."""
    if degree is number(2):
        return apply("sqrt", x)
    odd = apply("equal", degree - apply("floor", degree / 2) * 2, 1)
    plain, mirrored = apply("power", x, ONE / degree), -apply("power", -x, ONE / degree)
    return apply("if", odd, apply("if", apply("less", x, 0), mirrored, plain), plain)


def _firings(reaction: Expression) -> Expression:
    if reaction.op != "symbol":
        raise ModelError("firings takes the name of a reaction, or its equation in backticks: firings(`A -> B`).")
    return firings(reaction.value)


def _reciprocal_of(op: str) -> Builder:
    return lambda x: ONE / apply(op, x)


def _at_reciprocal(op: str) -> Builder:
    return lambda x: apply(op, ONE / x)


_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}

# name: (fewest arguments, most arguments, builder)
_BUILDERS: dict[str, tuple[int, float, Builder]] = {
    **{op: (1, 1, functools.partial(apply, op)) for op in (*FUNCTIONS, "not")},
    **{name: (1, 1, _reciprocal_of(op)) for name, op in _RECIPROCALS.items()},
    **{"a" + name: (1, 1, _at_reciprocal("a" + op)) for name, op in _RECIPROCALS.items()},
    "ln": (1, 1, _log),
    "log": (1, 2, _log),
    "ceiling": (1, 1, functools.partial(apply, "ceil")),
    "pow": (2, 2, functools.partial(apply, "power")),
    "root": (2, 2, _root),
    "quotient": (2, 2, _quotient),
    "rem": (2, 2, lambda a, b: a - b * _quotient(a, b)),
    "mod": (2, 2, lambda a, b: a - b * apply("floor", a / b)),
    "min": (1, MANY, lambda *args: combine("min", args)),
    "max": (1, MANY, lambda *args: combine("max", args)),
    "if": (3, 3, functools.partial(apply, "if")),
    "piecewise": (1, MANY, _piecewise),
    "and": (0, MANY, lambda *args: combine("and", args or [ONE])),
    "or": (0, MANY, lambda *args: combine("or", args or [ZERO])),
    "xor": (0, MANY, lambda *args: functools.reduce(_differ, map(truth, args), ZERO)),
    "implies": (2, 2, lambda a, b: apply("or", apply("not", a), b)),
    "lt": (1, MANY, _chain(lambda a, b: apply("less", a, b))),
    "gt": (1, MANY, _chain(lambda a, b: apply("less", b, a))),
    "leq": (1, MANY, _chain(lambda a, b: apply("less_equal", a, b))),
    "geq": (1, MANY, _chain(lambda a, b: apply("less_equal", b, a))),
    "eq": (1, MANY, _chain(lambda a, b: apply("equal", a, b))),
    "neq": (2, 2, _differ),
    **{op: (1, 1, functools.partial(apply, op)) for op in ("integral", "highest", "lowest")},
    "average": (1, 2, lambda f, since=ZERO: apply("average", f, since)),
    "reached": (1, 1, lambda test: apply("reached", truth(test))),
    "first_time": (1, 1, lambda test: apply("first_time", truth(test))),
    "firings": (1, 1, _firings),
    "new_firings": (1, 1, lambda reaction: apply("new", _firings(reaction))),
}
NAMES = (*_BUILDERS, *DISTRIBUTIONS)
_identities = itertools.count()


def new_chance() -> Expression:
    """A model numbers them afresh, so what was parsed before it leaves no trace."""
    return chance(next(_identities))


class Function(NamedTuple):
    """This is a function that a model's file defines."""

    arguments: tuple[str, ...]
    body: Expression

    def called(self, name: str, args: Sequence[Expression]) -> Expression:
        """An argument is drawn once, however often the body uses it. What the body draws is new in each call."""
        if len(args) != len(self.arguments):
            raise ModelError(f"The function {name!r} takes {len(self.arguments)} argument(s), but got {len(args)}.")
        changes = dict(zip(map(symbol, self.arguments), args, strict=True))
        return substitute([self.body], changes | {old: new_chance() for old in chances_in(self.body)})[0]


def _draw(name: str, args: Sequence[Expression]) -> Expression:
    """Build a random value, with a uniform number of its own and the ends of its truncation."""
    distribution = DISTRIBUTIONS[name]
    wanted = [argument.name for argument in distribution.arguments]
    if wanted[0] == "location" and len(args) == 1:  # SBML lets it be left out
        args = [ZERO, *args]
    if len(args) == len(wanted):
        return apply(name, new_chance(), *args, -math.inf, math.inf)
    if len(args) == len(wanted) + 2 and distribution.has_truncation:
        return apply(name, new_chance(), *args)
    takes = f"({', '.join(wanted)})"
    if distribution.has_truncation:
        takes += ", and may take a minimum and a maximum after that"
    raise ModelError(f"The function {name!r} takes {takes}, but got {len(args)} argument(s).")


def call(name: str, args: Sequence[Expression]) -> Expression:
    """Return the tree for a call of a built-in function."""
    if name in DISTRIBUTIONS:
        return _draw(name, args)
    key = re.sub("^arc", "a", name)
    if key not in _BUILDERS:
        raise ModelError(f"Unknown function {name!r}. {suggestion(name, NAMES)}")
    fewest, most, build = _BUILDERS[key]
    if not fewest <= len(args) <= most:
        raise ModelError(f"The function {name!r} takes {_how_many(fewest, most)} argument(s), but got {len(args)}.")
    return build(*args)


def _how_many(fewest: int, most: float) -> str:
    if fewest == most:
        return str(fewest)
    if most == MANY:
        return f"at least {fewest}"
    return f"{fewest} or {most}"
