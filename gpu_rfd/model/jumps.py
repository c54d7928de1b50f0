"""Reactions as they are simulated: each a jump whose propensity is defined and not negative wherever it can be."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpu_rfd.expressions.ranges import ANY, NOT_NEGATIVE, Range, of_sign, value_ranges
from gpu_rfd.expressions.tree import (
    ZERO,
    Expression,
    apply,
    factors_of,
    fold,
    names_in,
    substitute,
    symbol,
    walk,
    with_args,
)
from gpu_rfd.model.event import Event, burn_in_starts
from gpu_rfd.model.laws import as_product, constancy, vanishes_below
from gpu_rfd.model.poles import short_of_poles
from gpu_rfd.model.reaction import Reaction
from gpu_rfd.model.reversible import cancelled, split_hidden_reversible
from gpu_rfd.model.scope import Scope, at_start


class Jump(NamedTuple):
    """This is one direction of a reaction.

    Its `law` is in species, parameters and time, and `propensity` adds the guards.
    """

    reaction: Reaction
    law: Expression
    needs: Mapping[str, int]  # with fewer molecules than these, the propensity is 0 whatever the law
    is_stopped: bool = False  # the law alone would make a count negative
    convention: str = ""  # what was done to the law of an ODE
    opposite: Reaction | None = None  # while that has a propensity, this has none
    is_held_off_pole: bool = False  # see poles.py
    starts_beyond_pole: bool = False

    @property
    def propensity(self) -> Expression:
        formula = self.law
        for name, needed in self.needs.items():
            formula = apply("if", apply("less_equal", needed, symbol(name)), formula, 0)
        return formula


def _within_bounded_parts(law: Expression) -> set[Expression]:
    """Return the parts that may be infinite without making the law so."""
    bounded = [node.args[-1] for node in walk([law]) if node.op in ("divide", "exp", "tanh")]
    return set(walk([*bounded, *(arg for node in walk([law]) if node.op == "min" for arg in node.args)]))


class JumpMaker:
    """Makes the jumps of one model.

    `is_ode` says that its laws come from differential equations, where they may turn negative.
    """

    def __init__(
        self,
        scope: Scope,
        counted: Collection[str],
        reactions: Sequence[Reaction],
        events: Sequence[Event],
        continuous: Collection[str],
        is_ode: bool,
    ) -> None:
        self.reactions, self.has_rate_rules = reactions, bool(continuous)
        self.scope, self.counted, self.events, self.is_ode = scope, counted, events, is_ode
        self.assigned = {name for event in events for name in event.assignments} - {*counted, *continuous}
        self.is_constant = constancy({*counted, *continuous, *self.assigned})
        self._start = scope.initial_values([{}])

    def value(self, constant: Expression) -> float:
        return float(np.ravel(at_start([constant], self._start)[0])[0])

    def _known(self, not_negative: Collection[str]) -> Callable[[Expression], Range | None]:
        """Return the ranges that the form of a formula cannot tell: of its constants, and of its names."""

        @functools.cache
        def known(node: Expression) -> Range | None:
            if self.is_constant(node):
                return of_sign(self.value(node))
            if node.op == "symbol":
                return NOT_NEGATIVE if node.value in self.counted or node.value in not_negative else ANY
            return None

        return known

    @functools.cached_property
    def range_of(self) -> Callable[[Expression], Range]:
        """What events assign is taken not to be negative, until one of its assignments may be."""
        hopeful = {name for name in self.assigned if self._start[name][0] >= 0}
        values = [(n, self.scope.resolve(v, "an event")) for e in self.events for n, v in e.assignments.items()]
        values += [(name, symbol(earlier)) for name, earlier in burn_in_starts(self.events).items()]
        while True:
            range_of = value_ranges(self._known(hopeful))
            if not (doubtful := {name for name, value in values if name in hopeful and range_of(value).least < 0}):
                return range_of
            hopeful -= doubtful

    def _may_be_undefined(self, node: Expression) -> bool:
        """Say whether this node divides by, or takes the logarithm of, something that may reach 0 during a run."""
        divides = node.op == "divide" or (node.op == "power" and self.range_of(node.args[1]).least < 0)
        if not (divides or node.op.startswith("log")):
            return False
        operand = node.args[node.op == "divide"]
        return not self.is_constant(operand) and self.range_of(operand).least <= 0

    def _guarded(self, reaction: Reaction, law: Expression, changes: Mapping[str, int]) -> Jump:
        """Add a guard for each reactant that the law alone would take below 0."""
        needs = {name: -n for name, n in changes.items() if n < 0 and not vanishes_below(law, name, -n)}
        is_stopped = bool(needs)
        if any(map(self._may_be_undefined, walk([law]))):  # as S*I/(S + I) is, just where it evidently vanishes
            for name in reaction.reactants:
                if name in self.counted and name not in needs and vanishes_below(law, name, 1):
                    needs[name] = 1
        return Jump(reaction, law, needs, is_stopped)

    def jumps(self, reaction: Reaction, law: Expression, changes: Mapping[str, int]) -> list[Jump]:
        """Return a reaction's jumps, of which there is usually one.

        An ODE's law that may be negative gives a second, which runs the reaction backward.
        """
        product = as_product(law, self.counted, self.is_constant)
        may_run_backward = self.is_ode and not reaction.effects
        if reaction.rate is not None and (product or not may_run_backward):
            return [Jump(reaction, law, {})] if product else [self._guarded(reaction, law, {})]
        forward = self._guarded(reaction, law, changes)
        if not may_run_backward or (product and not self.value(product.constant) < 0):
            return [forward]
        if self.range_of(law).least < 0 and (directions := self._births_and_deaths(reaction, law, changes)):
            back = Reaction(
                (reaction.products, reaction.reactants), propensity=directions[1], name=f"{reaction.label}.reverse"
            )
            births, *others = self.jumps(reaction, directions[0], changes)
            deaths = self.jumps(back, directions[1], {name: -n for name, n in changes.items()})
            return [births._replace(convention="net"), *others, *deaths]
        held, starts_beyond = short_of_poles(law, self.range_of, self.value)
        forward = forward._replace(is_held_off_pole=held is not law, starts_beyond_pole=starts_beyond)
        defined = self.defined(held, forward.needs)
        if defined is not held:
            forward = forward._replace(law=defined, convention="0/0")
        defined = self._off_its_poles(defined)
        if self.range_of(law).least >= 0 or not changes:
            return [forward._replace(law=defined if changes else apply("abs", defined))]
        back = Reaction((reaction.products, reaction.reactants), propensity=-law, name=f"{reaction.label}.backward")
        needs = {name: n for name, n in changes.items() if n > 0}
        # Where the law is undefined for want of a reactant, it runs neither way.
        undefined = {} if forward.is_stopped else forward.needs
        return [
            forward._replace(law=apply("max", defined, ZERO)),
            Jump(back, apply("max", -defined, ZERO), {**undefined, **needs}, convention="backward", opposite=reaction),
        ]

    def defined(self, law: Expression, present: Collection[str] = ()) -> Expression:
        """Return a law or a rate rule of an ODE, with values for the counts of 0 that the ODE never meets."""
        law = self._with_limits(law)
        return self._without_zero_over_zero(self._within_domain(law), present)

    def _within_domain(self, law: Expression) -> Expression:
        """A divisor that has run out counts as half a molecule, and a root of a negative number as 0.

        A pole within another divisor has a limit, and stays. Not so beside rate rules, whose steps would meet it.
        """
        harmless = set() if self.has_rate_rules else _within_bounded_parts(law)

        def visit(node: Expression, args: list[Expression]) -> Expression:
            if node not in harmless and self._may_be_undefined(node):
                operand = args[place := int(node.op == "divide")]
                counts = [symbol(n) for n in names_in(operand) if n in self.counted and vanishes_below(operand, n, 1)]
                [operand] = substitute([operand], {count: apply("max", count, 0.5) for count in counts})
                args = [*args[:place], operand, *args[place + 1 :]]
            if self._is_root(node) and self.range_of(node.args[0]).least < 0:
                return apply("if", apply("less", 0, args[0]), with_args(node, [apply("max", args[0], 0), *args[1:]]), 0)
            return with_args(node, args)

        return fold([law], visit)[0]

    def _off_its_poles(self, law: Expression) -> Expression:
        """A divisor that is a difference of counts may be exactly 0 by chance, where the ODE spends no time."""
        harmless = _within_bounded_parts(law)

        def visit(node: Expression, args: list[Expression]) -> Expression:
            if node not in harmless and self._may_be_undefined(node) and not self._is_root(node):
                operand = args[node.op == "divide"]
                if self.range_of(operand).least < 0:
                    return apply("if", apply("equal", operand, ZERO), ZERO, with_args(node, args))
            return with_args(node, args)

        return fold([law], visit)[0]

    def _is_root(self, node: Expression) -> bool:
        if node.op != "power" or self.is_constant(node):
            return node.op == "sqrt" and not self.is_constant(node)
        return self.is_constant(node.args[1]) and not self.value(node.args[1]).is_integer()

    def _births_and_deaths(
        self, reaction: Reaction, law: Expression, changes: Mapping[str, int]
    ) -> tuple[Expression, Expression] | None:
        """Split a - b*X in two directions, where nothing else takes X away, so that the law must reach 0."""
        if reaction.reactants or any(name in other.reactants for other in self.reactions for name in changes):
            return None
        directions = split_hidden_reversible(law, (), changes)
        is_logistic = directions and any(vanishes_below(directions[0], name, 1) for name in changes)
        return None if is_logistic else directions

    def _with_limits(self, law: Expression) -> Expression:
        """Rewrite a function so that S*(P/S) and r/(K + r) with r = A/B have their limits at a count of 0."""

        def poles(node: Expression) -> int:
            return sum(map(self._may_be_undefined, walk([node])))

        def visit(node: Expression, args: list[Expression]) -> Expression:
            node = with_args(node, args)
            if node.op == "divide" and node.args[1].op == "add":
                above, terms = factors_of(node.args[0]), node.args[1].args
                for ratio in (term for term in terms if terms.count(term) == above.count(term) == 1 and poles(term)):
                    rest = apply("add", *(term for term in terms if term is not ratio))
                    if self.range_of(rest).least > 0:
                        return apply("multiply", *(f for f in above if f is not ratio)) / (rest / ratio + 1)
            is_product = node.op in ("multiply", "divide")
            return shorter if is_product and poles(shorter := cancelled(node)) < poles(node) else node

        return fold([law], visit)[0] if poles(law) else law

    def _without_zero_over_zero(self, law: Expression, present: Collection[str]) -> Expression:
        """Amounts that an ODE keeps just above 0 do reach it here."""

        def known(node: Expression) -> Range | None:
            return Range(1, np.inf) if node.op == "symbol" and node.value in present else usual(node)

        def may_vanish(node: Expression) -> bool:
            return range_of(node).least <= 0

        def has_endless_logarithm(node: Expression) -> bool:
            return any(part.op.startswith("log") and self._may_be_undefined(part) for part in walk([node]))

        def visit(node: Expression, args: list[Expression]) -> Expression:
            rebuilt = with_args(node, args)
            if node.op == "divide" and self._may_be_undefined(node) and all(map(may_vanish, node.args)):
                return apply("if", apply("equal", args[0], ZERO), ZERO, rebuilt)
            if node.op == "multiply" and any(map(has_endless_logarithm, node.args)):  # as X*log(X) tends to 0
                others = [new for old, new in zip(node.args, args, strict=True) if not has_endless_logarithm(old)]
                if may_vanish(rest := apply("multiply", *others)) and not self.is_constant(rest):
                    return apply("if", apply("equal", rest, ZERO), ZERO, rebuilt)
            return rebuilt

        usual, range_of = self._known(()), value_ranges(known)
        return fold([law], visit)[0]
