"""A chemical equation, as text and as its two sides."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

from gpu_rfd import limits
from gpu_rfd.errors import ModelError
from gpu_rfd.expressions.parser import NAME, Formula, as_expression
from gpu_rfd.expressions.printing import name_text, to_text
from gpu_rfd.expressions.tree import Expression, apply
from gpu_rfd.model.frozen import FrozenMapping

Sides: TypeAlias = tuple[Mapping[str, int], Mapping[str, Formula]]

_PLAIN_TERM = re.compile(rf"(?:([0-9]{{1,20}})\s*\*?\s*)?({NAME})")
_BURST = re.compile(rf"(.+?)(?:\s*\*\s*|\s+|(?<=\)))({NAME})", re.DOTALL)
_FORMULA = (str, Expression)
_NONE: Mapping[str, Expression] = FrozenMapping({})


class Equation(NamedTuple):
    """Holds what a reaction takes and makes. A product whose amount is a formula is a *burst*."""

    reactants: Mapping[str, int]
    made: Mapping[str, int | Expression]

    @classmethod
    def of(cls, equation: str | Sides, label: object) -> "Equation":
        reactants, made = equation if isinstance(equation, tuple) and len(equation) == 2 else _read(equation)
        taken = _checked(reactants, label)
        for name, amount in taken.items():
            if isinstance(amount, Expression):
                raise ModelError(
                    f"The reaction {label!r} takes a number of {name!r} that is a formula, which only a product may. "
                    "Write whole numbers of species, as in '2 A + B -> C'."
                )
        return cls(FrozenMapping(taken), FrozenMapping(_checked(made, label)))  # type: ignore[arg-type]

    @property
    def bursts(self) -> Mapping[str, Expression]:
        sizes = {name: size for name, size in self.made.items() if isinstance(size, Expression)}
        return FrozenMapping(sizes) if sizes else _NONE

    @property
    def products(self) -> Mapping[str, int]:
        """Return the products without the bursts."""
        return FrozenMapping({name: count for name, count in self.made.items() if isinstance(count, int)})

    @property
    def changes(self) -> dict[str, int]:
        """Return the net change of each species, without the bursts."""
        net = {name: count for name, count in self.made.items() if isinstance(count, int)}
        for name, count in self.reactants.items():
            net[name] = net.get(name, 0) - count
        return net

    @property
    def equal_parts(self) -> int:
        """Count the parts that it falls into: "2 A -> 4 B" is twice "A -> 2 B". A burst cannot be divided."""
        return 1 if self.bursts else math.gcd(*self.reactants.values(), *self.products.values()) or 1

    def with_bursts(self, sizes: Mapping[str, Formula]) -> "Equation":
        return Equation.of((self.reactants, {**self.made, **sizes}), str(self))

    def __str__(self) -> str:
        return f"{_side_text(self.reactants)} -> {_side_text(self.made)}".strip()


def _side_text(side: Mapping[str, int | Expression]) -> str:
    def amount_text(amount: int | Expression) -> str:
        if isinstance(amount, int):
            return "" if amount == 1 else f"{amount} "
        text = to_text(amount)
        return f"{text} " if re.fullmatch(r"[\w.]+(\([^()]*\))?", text) else f"({text}) "

    return " + ".join(amount_text(amount) + name_text(name) for name, amount in side.items())


def _read(equation: object) -> tuple[dict[str, int | Expression], dict[str, int | Expression]]:
    sides = re.split("->|=>|→", equation) if isinstance(equation, str) else []
    if len(sides) != 2 or sides[0].endswith("<"):
        raise ModelError(
            f"A reaction needs one arrow, as in 'A + B -> C', but got {equation!r}. Write a reversible reaction as two."
        )
    return _read_side(sides[0], str(equation)), _read_side(sides[1], str(equation))


def _terms(side: str) -> Iterator[str]:
    """A plus within brackets or backticks parts none."""
    depth, start = 0, 0
    for mark in re.finditer(r"`[^`]*`|[()+]", side):
        depth += (mark[0] == "(") - (mark[0] == ")")
        if mark[0] == "+" and not depth:
            yield side[start : mark.start()].strip()
            start = mark.end()
    yield side[start:].strip()


def _read_side(text: str, equation: str) -> dict[str, int | Expression]:
    side: dict[str, int | Expression] = {}
    for term in () if text.strip() in ("", "0", "∅") else _terms(text):
        if plain := _PLAIN_TERM.fullmatch(term):
            name, amount = plain[2].strip("`"), int(plain[1] or 1)
        else:
            name, amount = _read_burst(term, equation)  # type: ignore[assignment]
        earlier = side.get(name, 0)
        is_plain = isinstance(earlier, int) and isinstance(amount, int)
        side[name] = earlier + amount if is_plain else apply("add", earlier, amount)
    return side


def _read_burst(term: str, equation: str) -> tuple[str, Expression]:
    burst = _BURST.fullmatch(term)
    size = burst and as_expression(burst[1], f"the reaction {equation!r}")
    if not (burst and size and size.op != "number"):
        raise ModelError(
            f"Cannot read {term!r} in the reaction {equation!r}. Write whole numbers of species, as in '2 A + B -> C', "
            "or a formula before a product, as in '-> geometric(b) P'."
        )
    return burst[2].strip("`"), size


def _checked(side: Mapping[str, Formula], label: object) -> dict[str, int | Expression]:
    checked: dict[str, int | Expression] = {}
    for species, amount in side.items():
        if isinstance(amount, _FORMULA):
            size = as_expression(amount, f"the amount of {species!r} in reaction {label!r}")
            if size.op != "number":
                checked[species] = size
                continue
            amount = float(size.value)
        if not (0 <= amount <= limits.STOICHIOMETRY and amount % 1 == 0):
            raise ModelError(
                f"The stoichiometry of {species!r} in reaction {label!r} is {amount}. "
                f"It must be a whole number from 0 to {limits.STOICHIOMETRY:,}."
            )
        if amount:
            checked[species] = int(amount)
    return checked
