"""What a reader knows of a model beyond its mathematics. None of it enters the fingerprint."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from gpu_rfd.expressions.functions import Function, call
from gpu_rfd.expressions.tree import Expression
from gpu_rfd.model.frozen import FrozenMapping


class Origin(NamedTuple):
    is_ode: bool = False  # it was scaled by a system size, and its means are to follow the ODE whatever the laws do
    titles: Mapping[str, str] = FrozenMapping({})  # by id, the names that people gave
    internal: frozenset[str] = frozenset()  # parameters that only keep the books of a rate rule
    notes: tuple[str, ...] = ()  # what was interpreted
    rounds_all: bool = False  # also the species that nothing changes, as runs in checkpoints of format 1 did
    functions: Mapping[str, Function] = FrozenMapping({})
    former: Any = None  # as older checkpoints have it: with numbers for stoichiometries, or a smaller automatic size
    system_size: float | None = None  # if that was a number, or was chosen
    molecules_per_unit: Mapping[str, Expression] = FrozenMapping({})  # of each amount that the file has in other units
    clocks: Mapping[str, Expression] = FrozenMapping({})  # the rate rules that were solved as formulas in time
    chose_size: bool = False

    def call(self, name: str, args: Sequence[Expression]) -> Expression:
        """Build a call in a formula that is given later. The file's own function hides a built-in one."""
        return self.functions[name].called(name, args) if name in self.functions else call(name, args)
