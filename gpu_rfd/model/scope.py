"""The names of a model: what each one means, and its value at time 0."""

import collections
import functools
import graphlib
import math
from collections.abc import Container, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.errors import ModelError, suggestion
from gpu_rfd.expressions.parser import check_size
from gpu_rfd.expressions.printing import name_text
from gpu_rfd.expressions.tree import TIME, Expression, chances_in, evaluate, names_in, number, substitute, symbol
from gpu_rfd.model.draws import refuse_draws, refuse_paths

Values = dict[str, NDArray[np.float64]]  # by name, with one entry for each variant

IF_TIME = " If it means time, write `time`."
_BUILT_IN = {"time": TIME, "pi": number(math.pi)}


def dependency_order(definitions: Mapping[str, Expression]) -> list[str]:
    """Return the names, each after those that its definition uses."""
    uses = {
        name: [used for used in names_in(definition) if used in definitions] for name, definition in definitions.items()
    }
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(reversed(error.args[1]))
        raise ModelError(f"These definitions go round in a circle: {circle}. Give one of them a value.") from None


class Scope:
    """Resolves formulas until they mention only species, parameters and time."""

    def __init__(
        self, initial: Mapping[str, Expression], observables: Mapping[str, Expression], reactions: Container[str] = ()
    ) -> None:
        self._reactions = reactions  # whose names stand for no value
        self._known = {**initial, **observables}
        self._meanings = {name: value for name, value in _BUILT_IN.items() if name not in self._known}
        self._resolved: dict[Expression, Expression] = {}
        for name in dependency_order(observables):
            refuse_draws(observables[name], f"the rule or observable {name!r}")
            self._meanings[name] = self.resolve(observables[name], f"observable {name!r}")
        resolved = {name: self.resolve(value, f"the value of {name!r}") for name, value in initial.items()}
        computed = {name: formula for name, formula in resolved.items() if formula.args}
        refuse_paths(computed.values(), "an initial value")
        self.drawn = {name: formula for name, formula in computed.items() if chances_in(formula)}
        self.definitions = {name: resolved[name] for name in dependency_order(resolved)}

    def resolve(self, formula: Expression, what: str) -> Expression:
        """Write out rules, named observables and built-in names. `what` names the formula in an error."""
        if formula not in self._resolved:
            names = names_in(formula)
            for name in names:
                if not self.defines(name):
                    raise ModelError(f"Unknown name {name!r} in {what}. {self._hint(name)}")
            changes = {symbol(name): self._meanings[name] for name in names if name in self._meanings}
            [resolved] = substitute([formula], changes) if changes else [formula]
            check_size(resolved, what)
            self._resolved[formula] = resolved
        return self._resolved[formula]

    def defines(self, name: str) -> bool:
        return name in self._known or name in _BUILT_IN

    def _hint(self, unknown: str) -> str:
        if unknown in self._reactions:
            return f"It is a reaction. To observe how often it has fired, write firings({name_text(unknown)})."
        return suggestion(unknown, self._known) + IF_TIME * (unknown == "t")

    @functools.cached_property
    def _users(self) -> dict[str, list[str]]:
        """Return for each name those whose definitions use it."""
        users: dict[str, list[str]] = {name: [] for name in self.definitions}
        for name, definition in self.definitions.items():
            for used in names_in(definition):
                users[used].append(name)
        return users

    def dependents(self, name: str) -> set[str]:
        """Return the name, and all those whose value at time 0 follows from it."""
        found, pending = {name}, [name]
        while pending:
            pending += (users := set(self._users[pending.pop()]) - found)
            found |= users
        return found

    @functools.cached_property
    def random(self) -> frozenset[str]:
        """Return the names whose values at time 0 differ from run to run."""
        return frozenset().union(*map(self.dependents, self.drawn))

    def moved(self, start: Values, name: str, values: NDArray[np.float64]) -> Values:
        """Return the values at time 0 that change when one name takes the given values, which may be of any shape."""
        changed, dependents = {name: values}, self.dependents(name)
        known = collections.ChainMap(changed, start)
        for other in self.definitions if len(dependents) > 1 else ():
            if other in dependents and other != name:
                [changed[other]] = at_start([self.definitions[other]], known)
        return changed

    def initial_values(self, variants: Sequence[Mapping[str, float]]) -> Values:
        """Return every species and parameter at time 0. A variant's own values replace their definitions.

        Each draw is at its median.
        """
        values: Values = {}
        overrides: dict[str, dict[int, float]] = collections.defaultdict(dict)
        for index, variant in enumerate(variants):
            for name, value in variant.items():
                overrides[name][index] = value
        for (name, definition), row in zip(
            self.definitions.items(), np.empty((len(self.definitions), len(variants))), strict=True
        ):
            row[:] = definition.value if definition.op == "number" else at_start([definition], values)[0]
            for index, value in overrides.get(name, {}).items():
                row[index] = value
            values[name] = row
        return values


def at_start(formulas: Sequence[Expression], values: Mapping[str, NDArray[np.float64]]) -> list[NDArray[np.float64]]:
    """Return the values of some formulas at time 0, which broadcast as the values of their names do."""
    return evaluate(formulas, lambda leaf: np.float64(0) if leaf is TIME else values[leaf.value])


def table_at_start(formulas: Sequence[Expression], values: Values, variants: int) -> NDArray[np.float64]:
    """Return the same as one array (formula, variant)."""
    table = np.empty((len(formulas), variants))
    for row, value in zip(table, at_start(formulas, values), strict=True):
        row[:] = value
    return table
