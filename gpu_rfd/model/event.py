"""An event: assignments made at the instant when a condition becomes true."""

from collections.abc import Mapping
from dataclasses import dataclass

from gpu_rfd.arguments import as_mapping
from gpu_rfd.errors import ModelError
from gpu_rfd.expressions.parser import Formula, as_expression
from gpu_rfd.expressions.printing import to_text
from gpu_rfd.expressions.tree import Expression, truth
from gpu_rfd.model.frozen import FrozenMapping

_FLAGS = ("initial_value", "persistent", "values_from_trigger_time")


@dataclass(frozen=True, init=False, repr=False)
class Event:
    """An event such as `Event("time >= 20", {"S": "S + 50"})`, with SBML's semantics.

    `initial_value` is the trigger's value just before time 0. An event that is not `persistent` is
    dropped if another one makes its trigger false before its turn. With `values_from_trigger_time`,
    the assigned values are computed when it is triggered, and not when its turn comes.
    """

    trigger: Expression
    assignments: Mapping[str, Expression]
    priority: Expression | None
    initial_value: bool
    persistent: bool
    values_from_trigger_time: bool
    name: str

    def __init__(
        self,
        trigger: Formula,
        assignments: Mapping[str, Formula],
        *,
        priority: Formula | None = None,
        initial_value: bool = True,
        persistent: bool = True,
        values_from_trigger_time: bool = True,
        name: str | None = None,
    ) -> None:
        condition = as_expression(trigger, f"the trigger of event {name or trigger!r}")
        name = name or to_text(condition)
        what = f"event {name!r}"
        if not isinstance(assignments := as_mapping(assignments), Mapping):
            raise ModelError(f"The assignments of {what} must map names to formulas, but got {assignments!r}.")
        vars(self).update(
            trigger=truth(condition),
            assignments=FrozenMapping({key: as_expression(value, what) for key, value in assignments.items()}),
            priority=None if priority is None else as_expression(priority, what),
            initial_value=bool(initial_value),
            persistent=bool(persistent),
            values_from_trigger_time=bool(values_from_trigger_time),
            name=name,
        )

    @property
    def formulas(self) -> list[Expression]:
        return [self.trigger, *self.assignments.values(), *([self.priority] if self.priority else [])]

    def with_assignments(self, assignments: Mapping[str, Expression]) -> "Event":
        flags = {flag: getattr(self, flag) for flag in _FLAGS}
        return Event(self.trigger, assignments, priority=self.priority, name=self.name, **flags)

    def __repr__(self) -> str:
        assignments = {name: to_text(value) for name, value in self.assignments.items()}
        options = [f"priority={to_text(self.priority)!r}"] if self.priority else []
        for flag in _FLAGS:
            options += [] if getattr(self, flag) else [f"{flag}=False"]
        return f"Event({', '.join([repr(to_text(self.trigger)), repr(assignments), *options])}, name={self.name!r})"
