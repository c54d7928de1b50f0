"""The rate law types of a `.net` file, as BioNetGen's own simulator computes them for whole molecules."""

import re

from gpu_rfd.errors import ModelError
from gpu_rfd.expressions.tree import ZERO, Expression, apply, symbol

TYPED_LAW = re.compile(r"(?:(?P<factor>.+)\*)?(?P<kind>Sat|MM|Hill)")


def typed_law(kind: str, constants: list[Expression], reactants: list[str], size: float) -> Expression:
    """Return the propensity, where `size` molecules make one of the file's units."""
    fits = {
        "Sat": 1 <= len(constants) <= len(reactants) + 1,
        "MM": len(constants) == 2 and len(reactants) >= 2,
        "Hill": len(constants) == 3 and len(reactants) >= 1,
    }
    if not fits[kind]:
        raise ModelError(
            f"The rate law {kind!r} does not fit {len(constants)} constant(s) and {len(reactants)} reactant(s). "
            "Write the law as a function."
        )
    rate, *others = constants
    amounts = [symbol(name) / size for name in reactants]
    # A second molecule of the same species is chosen among one fewer.
    choices = [(symbol(name) - reactants[:place].count(name)) / size for place, name in enumerate(reactants)]
    if kind == "MM":
        [half], substrate, enzyme = others, amounts[0], apply("add", *amounts[1:])
        gap = substrate - half - enzyme
        free = apply("max", (gap + apply("sqrt", gap * gap + substrate * half * 4)) / 2, ZERO)
        factors = [apply("less_equal", 1, symbol(reactants[0])), enzyme * free / (half + free)]
    elif kind == "Hill":
        present, half = (apply("power", base, others[1]) for base in (amounts[0], others[0]))
        factors = [present / (half + present), *choices[1:]]
    else:
        saturating = [choice / (half + amount) for choice, half, amount in zip(choices, others, amounts, strict=False)]
        factors = [*saturating, *choices[len(others) :]] if others else []
    return apply("multiply", rate, *factors, size)
