"""One reaction: what it consumes and makes, and how fast."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from gpu_rfd import limits
from gpu_rfd.errors import ModelError, warn
from gpu_rfd.expressions.parser import NAME, Formula, as_expression
from gpu_rfd.expressions.printing import name_text, to_text
from gpu_rfd.expressions.tree import Expression, apply, names_in, symbol
from gpu_rfd.model.frozen import FrozenMapping

Sides: TypeAlias = tuple[Mapping[str, int], Mapping[str, int]]

_TERM = re.compile(rf"\s*(?:([0-9]{{1,20}})\s*\*?\s*)?({NAME})\s*(?:\+(?=\s*\S)|$)")


def _read_side(text: str, equation: str) -> dict[str, int]:
    side: dict[str, int] = {}
    position = 0
    while text.strip() not in ("", "0", "∅") and position < len(text):
        term = _TERM.match(text, position)
        if term is None:
            raise ModelError(
                f"Cannot read {text[position:].strip()!r} in the reaction {equation!r}. "
                "Write whole numbers of species, as in '2 A + B -> C'."
            )
        name = term[2].strip("`")
        side[name] = side.get(name, 0) + int(term[1] or 1)
        position = term.end()
    return side


def _read_equation(equation: object) -> Sides:
    sides = re.split("->|=>|→", equation) if isinstance(equation, str) else []
    if len(sides) != 2 or sides[0].endswith("<"):
        raise ModelError(
            f"A reaction needs one arrow, as in 'A + B -> C', but got {equation!r}. Write a reversible reaction as two."
        )
    return _read_side(sides[0], str(equation)), _read_side(sides[1], str(equation))


def _whole(side: Mapping[str, int], reaction: object) -> dict[str, int]:
    whole = {}
    for species, count in side.items():
        if not (0 <= count <= limits.STOICHIOMETRY and count % 1 == 0):
            raise ModelError(
                f"The stoichiometry of {species!r} in reaction {reaction!r} is {count}. "
                f"It must be a whole number from 0 to {limits.STOICHIOMETRY:,}."
            )
        if count:
            whole[species] = int(count)
    return whole


@dataclass(frozen=True, init=False, repr=False, slots=True)
class Reaction:
    """A reaction such as `Reaction("2 A -> B", rate="c")`.

    Give either `rate`, a mass-action constant, or `propensity`, the whole law. The equation may also
    be a pair of mappings from species to stoichiometry: the reactants and the products.
    """

    reactants: Mapping[str, int]
    products: Mapping[str, int]
    rate: Expression | None
    law: Expression | None
    name: str | None

    def __init__(
        self,
        equation: str | Sides,
        rate: Formula | None = None,
        propensity: Formula | None = None,
        name: str | None = None,
    ) -> None:
        assign = object.__setattr__
        sides = equation if isinstance(equation, tuple) and len(equation) == 2 else _read_equation(equation)
        for field, side in zip(("reactants", "products"), sides, strict=True):
            assign(self, field, FrozenMapping(_whole(side, name or equation)))
        assign(self, "name", name)
        what = f"reaction {name or self.equation!r}"
        if (rate is None) == (propensity is None):
            raise ModelError(f"Give {what} either rate= (a mass-action constant) or propensity= (the whole law).")
        if rate is not None and sum(self.reactants.values()) > limits.MASS_ACTION_ORDER:
            raise ModelError(
                f"Mass action is limited to {limits.MASS_ACTION_ORDER} reactant molecules. Give {what} a propensity=."
            )
        assign(self, "rate", None if rate is None else as_expression(rate, what))
        if (
            self.rate
            and not isinstance(rate, Expression)
            and (again := [n for n in names_in(self.rate) if n in self.reactants])
        ):
            warn(
                f"The rate of {what} holds {again[0]!r}, and rate= is a mass-action constant, so it is multiplied by "
                f"{again[0]!r} again. If the formula is the whole law, give it as propensity=."
            )
        assign(self, "law", None if propensity is None else as_expression(propensity, what))

    @property
    def equation(self) -> str:
        def side(terms: Mapping[str, int]) -> str:
            return " + ".join(f"{count} {name_text(name)}".removeprefix("1 ") for name, count in terms.items())

        return f"{side(self.reactants)} -> {side(self.products)}".strip()

    @property
    def label(self) -> str:
        return self.name or self.equation

    @property
    def formula(self) -> Expression:
        """The rate or the law, whichever was given."""
        formula = self.rate or self.law
        assert formula is not None
        return formula

    def propensity_from(self, formula: Expression) -> Expression:
        """The propensity, given `formula` with its names resolved: for mass action, equation 2 of the paper."""
        if self.rate is None:
            return formula
        factors = [symbol(name) - k if k else symbol(name) for name, n in self.reactants.items() for k in range(n)]
        orderings = math.prod(math.factorial(n) for n in self.reactants.values())
        product = apply("multiply", formula, *factors)
        return product / orderings if orderings > 1 else product

    def __repr__(self) -> str:
        keyword = "propensity" if self.rate is None else "rate"
        name = f", name={self.name!r}" if self.name else ""
        return f"Reaction({self.equation!r}, {keyword}={to_text(self.formula)!r}{name})"
