"""The lines of a model's printed form: every value, and each propensity as it will be simulated."""

from collections.abc import Mapping, Sequence

from gpu_rfd.model.expression import Expression
from gpu_rfd.model.printing import name_text, number_text, to_text
from gpu_rfd.model.reaction import Reaction


def value_line(name: str, value: float, definition: Expression, is_fixed: bool) -> str:
    source = f"  = {to_text(definition)}" if definition.op != "number" else ""
    return f"{name_text(name)} = {number_text(value)}{source}{'  (fixed)' * is_fixed}"


def reaction_line(reaction: Reaction, law: Expression, shortages: Mapping[str, int]) -> str:
    needs = " and ".join(f"{name_text(species)} >= {needed}" for species, needed in shortages.items())
    line = f"{reaction.equation}  at  {to_text(law)}"
    return f"{reaction.name}: " * bool(reaction.name) + line + f"  while {needs}" * bool(needs)


def page(title: str, sections: Mapping[str, Sequence[str]]) -> str:
    return "\n\n".join([title, *("\n  ".join([heading, *lines]) for heading, lines in sections.items() if lines)])
