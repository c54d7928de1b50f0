"""The lines of a model's printed form: every value, and each propensity as it will be simulated."""

from collections.abc import Mapping, Sequence

from gpu_rfd.model.expression import Expression
from gpu_rfd.model.jumps import Jump
from gpu_rfd.model.printing import name_text, number_text, to_text


def titled(name: str, title: str | None) -> str:
    """An id, with the name that people gave it where that says more."""

    def letters(text: str) -> str:
        return "".join(filter(str.isalnum, text.lower()))

    return name if not title or letters(title) == letters(name) else f"{name} [{' '.join(title.split())}]"


def value_line(label: str, value: float, definition: Expression, remark: str) -> str:
    source = f"  = {to_text(definition)}" if definition.op != "number" else ""
    return f"{label} = {number_text(value)}{source}" + f"  ({remark})" * bool(remark)


def jump_line(jump: Jump) -> str:
    needs = " and ".join(f"{name_text(species)} >= {needed}" for species, needed in jump.needs.items())
    line = f"{jump.reaction.equation}  at  {to_text(jump.law)}"
    return f"{jump.reaction.name}: " * bool(jump.reaction.name) + line + f"  while {needs}" * bool(needs)


def page(title: str, sections: Mapping[str, Sequence[str]]) -> str:
    return "\n\n".join([title, *("\n  ".join([heading, *lines]) for heading, lines in sections.items() if lines)])
