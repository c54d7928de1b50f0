"""One reaction: what it consumes and makes, how fast, and what follows after a delay."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from gpu_rfd import limits
from gpu_rfd.errors import ModelError, warn
from gpu_rfd.expressions.parser import Formula, as_expression
from gpu_rfd.expressions.printing import to_text
from gpu_rfd.expressions.tree import Expression, apply, names_in, symbol
from gpu_rfd.model.equation import Equation, Sides


@dataclass(frozen=True, init=False, repr=False, slots=True)
class Reaction:
    """This is a reaction such as `Reaction("2 A -> B", rate="c")`. Give either `rate` or `propensity`.

    Args:
        equation: As text, or as two mappings from species to stoichiometry: the reactants and the products. A formula
            before a product makes a burst, as in "G -> G + geometric(b) P".
        rate: The constant of mass action. With it, "2 A -> B" fires at the rate c*A*(A - 1)/2.
        propensity: The whole rate law, as a formula in counts, parameters and `time`.
        name: For messages, and for observing `firings(name)`. By default, the equation.
        delay: How long after the firing `then` applies. It may be a formula, or random.
        then: A second equation, which completes the reaction.
        initial_delay: When `then` applies to the molecules that are there at the start. It may be random too, and is
            then drawn for each. Without it, or if it is infinite, they wait for no completion.
    """

    first: Equation
    rate: Expression | None
    law: Expression | None
    name: str | None
    delay: Expression | None
    then: Equation | None
    initial_delay: Expression | None
    effects: tuple[Expression, ...]  # what a firing evaluates: the sizes of all bursts, and the delays

    def __init__(
        self,
        equation: str | Sides,
        rate: Formula | None = None,
        propensity: Formula | None = None,
        name: str | None = None,
        *,
        delay: Formula | None = None,
        then: str | Sides | None = None,
        initial_delay: Formula | None = None,
    ) -> None:
        assign = object.__setattr__
        assign(self, "first", Equation.of(equation, name or equation))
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
        if (delay is None) != (then is None):
            raise ModelError(
                f"Give {what} both delay= and then=, the equation that applies after the delay. To make B appear late, "
                'write Reaction("A ->", ..., delay="tau", then="-> B").'
            )
        assign(self, "delay", None if delay is None else as_expression(delay, f"the delay of {what}"))
        assign(self, "then", None if then is None else Equation.of(then, name or then))
        if initial_delay is not None and not (self.then and min(self.then.changes.values(), default=0) < 0):
            raise ModelError(
                f"initial_delay= is for the molecules that then= takes, and {what} takes none. Leave it out."
            )
        initial = None if initial_delay is None else as_expression(initial_delay, f"the initial delay of {what}")
        assign(self, "initial_delay", initial)
        self._gather_effects()

    def _gather_effects(self) -> None:
        later = [*self.then.bursts.values(), *filter(None, [self.delay, self.initial_delay])] if self.then else []
        object.__setattr__(self, "effects", (*self.bursts.values(), *later))

    @property
    def reactants(self) -> Mapping[str, int]:
        return self.first.reactants

    @property
    def products(self) -> Mapping[str, int]:
        """Return the products without the bursts."""
        return self.first.products

    @property
    def bursts(self) -> Mapping[str, Expression]:
        return self.first.bursts

    @property
    def equations(self) -> list[Equation]:
        return [self.first, self.then] if self.then else [self.first]

    @property
    def equation(self) -> str:
        return str(self.first)

    @property
    def label(self) -> str:
        return self.name or self.equation

    @property
    def formula(self) -> Expression:
        """Return the rate or the law, whichever was given."""
        formula = self.rate or self.law
        assert formula is not None
        return formula

    def with_effects(self, change: Callable[[Expression], Expression]) -> "Reaction":
        """Return the reaction with a change made to the size of each burst, and to the delays."""
        changed = copy.copy(self)
        for field, equation in zip(("first", "then"), self.equations, strict=False):
            sizes = {name: change(size) for name, size in equation.bursts.items()}
            object.__setattr__(changed, field, equation.with_bursts(sizes))
        for field, delay in (("delay", self.delay), ("initial_delay", self.initial_delay)):
            object.__setattr__(changed, field, delay and change(delay))
        changed._gather_effects()
        return changed

    def propensity_from(self, formula: Expression) -> Expression:
        """Return the propensity, given `formula` with its names resolved: for mass action, equation 2 of the paper."""
        if self.rate is None:
            return formula
        factors = [symbol(name) - k if k else symbol(name) for name, n in self.reactants.items() for k in range(n)]
        orderings = math.prod(math.factorial(n) for n in self.reactants.values())
        product = apply("multiply", formula, *factors)
        return product / orderings if orderings > 1 else product

    def __repr__(self) -> str:
        keyword = "propensity" if self.rate is None else "rate"
        name = f", name={self.name!r}" if self.name else ""
        later = f", delay={to_text(self.delay)!r}, then={str(self.then)!r}" if self.delay else ""
        later += f", initial_delay={to_text(self.initial_delay)!r}" if self.initial_delay else ""
        return f"Reaction({self.equation!r}, {keyword}={to_text(self.formula)!r}{name}{later})"
