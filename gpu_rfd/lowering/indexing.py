"""Rewrites a model's formulas for a back end.

A name that changes during a run becomes an element of the state "x". Each largest part that stays constant becomes
one element of the coefficients "c", so the host computes it once, and a new value never needs a new kernel.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from cpu_reference.rows import StateRows
from gpu_rfd.expressions.intervals import Interval, enclose, never_negative
from gpu_rfd.expressions.tree import (
    ONE,
    TIME,
    ZERO,
    Expression,
    apply,
    chance,
    chances_in,
    element,
    fold,
    substitute,
    symbol,
    uses_time,
)
from gpu_rfd.lowering.burn_in import BURN_IN_ENDS, CLOCK
from gpu_rfd.lowering.crossings import with_crossings
from gpu_rfd.lowering.following import in_rows, polynomials
from gpu_rfd.lowering.lookup import with_lookups
from gpu_rfd.lowering.near_zero import forgiving_law, forgiving_roots
from gpu_rfd.lowering.network import TRIAL_UNIFORM, WINDOW, BoundedLaw, IndexedEvent, count_intervals
from gpu_rfd.lowering.tidying import Tidier, is_multiplied_power, with_plain_geometrics, with_square_roots
from gpu_rfd.lowering.trackers import EVENT_MARK
from gpu_rfd.model import Event, Model
from gpu_rfd.model.event import EndOfBurnIn
from gpu_rfd.model.laws import constancy
from gpu_rfd.model.scope import at_start

_OF_TRIAL = chance("trial")

Forgiving = Callable[[Model, Expression], Expression]


def draw_counter_name(trigger_row: int) -> str:
    """Name an event's draw counter. No formula can name it."""
    return f"`counter {trigger_row}`"


class Indexer:
    """It numbers the coefficients as it meets them.

    `row_of` has the row of each name that changes. `any_sign` has the constants whose sign differs between variants.
    With `holds_time`, formulas see the time 0 for as long as the clock is negative.
    """

    def __init__(
        self,
        model: Model,
        rows: StateRows,
        row_of: Mapping[str, int],
        any_sign: frozenset[Expression],
        holds_time: bool,
    ) -> None:
        self.model, self.rows, self.row_of, self.any_sign = model, rows, row_of, any_sign
        self._held = {clock: apply("max", clock, 0) for clock in (TIME, *WINDOW) if holds_time}
        self._held |= {substitute([CLOCK], {TIME: clock})[0]: clock for clock in self._held}
        self._polynomials = {} if rows.variables else polynomials(model.rate_rules)
        self.is_constant = constancy(row_of)
        self.coefficients = {ZERO: 0}
        self.not_negative_coefficients: set[int] = set()
        self._count_intervals = count_intervals(rows)
        self._tidier = Tidier(self.is_constant, model.may_be_negative)
        self._start = model.scope.initial_values([{}])

    def coefficient(self, constant: Expression) -> int:
        return self.coefficients.setdefault(constant, len(self.coefficients))

    def formula(self, formula: Expression) -> Expression:
        """Return a resolved formula, in elements of "x" and "c"."""
        return self._with_held_time(self._indexed(formula))[0]

    def _with_held_time(self, *formulas: Expression) -> list[Expression]:
        return substitute(formulas, self._held) if self._held else list(formulas)

    def _indexed(self, formula: Expression, forgiving: Forgiving | None = None) -> Expression:
        """Only a law or a rate rule comes with a way of `forgiving` the error of continuous variables."""
        is_law = forgiving is not None
        if self.is_constant(formula):
            return self._hoisted(formula, is_law)

        def visit(node: Expression, args: list[Expression]) -> Expression:
            if self.is_constant(node) or node is TIME:
                return node  # its first parent that is not constant will hoist it
            if node.op == "chance":
                return TRIAL_UNIFORM
            if node.op == "symbol":
                return element("x", self.row_of[node.value])
            if is_multiplied_power(node):
                return apply("power", args[0], node.args[1])
            operands = [
                self._hoisted(old, is_law) if new is old else new for old, new in zip(node.args, args, strict=True)
            ]
            return apply(node.op, *operands)

        formula = with_square_roots(with_lookups(with_plain_geometrics(formula)))
        if forgiving:
            formula = self._tidier.tidy(formula)
            formula = forgiving(self.model, formula) if self.model.rate_rules else formula
        if self._polynomials:
            [formula] = in_rows(self.model.rate_rules, substitute([formula], self._polynomials))
        return fold([formula], visit)[0]

    def law(self, law: Expression, is_rule: bool = False) -> BoundedLaw:
        propensity = self._indexed(law, forgiving_roots if is_rule else forgiving_law)
        [(floor, highest)] = enclose([propensity], {TIME: WINDOW}, self._is_not_negative)
        is_valid = apply("less_equal", 0, highest)
        if propensity in never_negative([propensity], self._is_not_negative):
            highest = apply("abs", highest)  # as it may still have divided by -0
            is_valid = apply("less", highest, math.inf)  # which makes the ceiling a minimum, and so one instruction
        ceiling = apply("if", is_valid, highest, math.inf)
        [bounds] = enclose([propensity], {**self._count_intervals, TIME: WINDOW}, self._is_not_negative)
        propensity, floor, ceiling, *ends = self._with_held_time(propensity, floor, ceiling, *bounds)
        return BoundedLaw(propensity, floor, ceiling, Interval(*ends), uses_time(propensity))

    def event(self, event: Event, trigger_row: int) -> IndexedEvent:
        """Index an event whose formulas are resolved.

        A variant counts its own draws. So the n-th firing shares its uniforms, whenever each variant has it.
        """
        counter = symbol(draw_counter_name(trigger_row))
        uniforms = {leaf: apply("hashed", counter + k) for k, leaf in enumerate(chances_in(*event.formulas))}

        def indexed(formula: Expression) -> Expression:
            return self.formula(substitute([formula], uniforms)[0])

        assignments = []
        for name, formula in event.assignments.items():
            row, value = self.row_of[name], indexed(formula)
            if row in self.rows.counts:
                value = apply("floor", value + 0.5)
            assignments.append((row, value))
        counting = [(self.row_of[counter.value], self.formula(counter + len(uniforms)))] if uniforms else []
        if not (event.delay and event.values_from_trigger_time):  # which has made all its draws before its turn
            assignments += counting
        if EVENT_MARK in self.row_of:
            assignments.append((self.row_of[EVENT_MARK], ONE))
        trigger = BURN_IN_ENDS if isinstance(event, EndOfBurnIn) else self.formula(with_crossings(event.trigger))
        priority = event.priority and indexed(event.priority)
        delay, on_scheduling = (indexed(event.delay), tuple(counting)) if event.delay else (None, ())
        return IndexedEvent(event, trigger_row, trigger, priority, tuple(assignments), delay, on_scheduling)

    def effect(self, formula: Expression) -> Expression:
        """Return a resolved size or delay.

        A firing's first draw inverts the trial's uniform, and the others hashes of it.
        """
        later = {leaf: 2.0 ** leaf.value[1] for leaf in chances_in(formula) if leaf.value[1]}  # which rounds nowhere
        uniforms = {leaf: apply("hashed", _OF_TRIAL * factor) for leaf, factor in later.items()}
        return self.formula(substitute([formula], uniforms)[0])

    def _hoisted(self, node: Expression, is_law: bool) -> Expression:
        """Return a constant as a coefficient. In a law so are numbers, which lets laws of one form share their code."""
        if not self.is_constant(node) or node.op == "table":
            return node
        if node.op == "number" and (not is_law or node.value in (0, 1) or not math.isfinite(node.value)):
            return node
        if is_law:
            return self._signed_coefficient(node)
        return element("c", self.coefficient(node))

    def _signed_coefficient(self, constant: Expression) -> Expression:
        """Bounds are far cheaper for known signs, so a constant is taken to keep the sign that it has."""
        if constant in self.any_sign:
            return element("c", self.coefficient(constant))
        if not np.all(at_start([constant], self._start)[0] < 0):
            return self._not_negative_coefficient(constant)
        if -constant in self.any_sign:
            return element("c", self.coefficient(constant))
        return -self._not_negative_coefficient(-constant)

    def _not_negative_coefficient(self, constant: Expression) -> Expression:
        index = self.coefficient(constant)
        self.not_negative_coefficients.add(index)
        return element("c", index)

    def _is_not_negative(self, leaf: Expression) -> bool:
        if leaf.op != "element":
            return leaf is TIME
        array, index = leaf.value
        return bool(index in {"x": self.rows.counts, "c": self.not_negative_coefficients}.get(array, ()))
