"""A model's printed form: every value, and each propensity as it will be simulated."""

from typing import TYPE_CHECKING

from gpu_rfd.model.printing import name_text, number_text, to_text
from gpu_rfd.model.reaction import Reaction

if TYPE_CHECKING:
    from gpu_rfd.model.model import Model


def describe(model: "Model") -> str:
    def value_line(name: str, value: float) -> str:
        definition = model.scope.definitions[name]
        source = f"  = {to_text(definition)}" if definition.op != "number" else ""
        return f"{name_text(name)} = {number_text(value)}{source}{'  (fixed)' * (name in model.fixed)}"

    def reaction_line(reaction: Reaction) -> str:
        needs = " and ".join(f"{name_text(s)} >= {n}" for s, n in model.shortages(reaction).items())
        line = f"{reaction.equation}  at  {to_text(model.law(reaction))}"
        return f"{reaction.name}: " * bool(reaction.name) + line + f"  while {needs}" * bool(needs)

    sections = {
        "Species": [value_line(*entry) for entry in model.species.items()],
        "Parameters": [value_line(*entry) for entry in model.parameters.items()],
        "Reactions": [reaction_line(reaction) for reaction in model.reactions],
        "Observables": [f"{name_text(name)} = {to_text(value)}" for name, value in model.observables.items()],
        "Events": [repr(event) for event in model.events],
    }
    blocks = ["\n  ".join([title, *lines]) for title, lines in sections.items() if lines]
    return "\n\n".join([f"Model {model.name}", *blocks])
