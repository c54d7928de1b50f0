"""Rate rules on parameters and compartments that have a closed form: clocks and growing volumes.

Such a quantity becomes a formula in time. Where events interfere, it starts afresh from its value at that instant.
"""

from dataclasses import dataclass, field

from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.tree import ONE, TIME, ZERO, Expression, apply, fold, names_in, substitute, symbol, uses_time
from gpu_rfd.model import Event
from gpu_rfd.model.running_clocks import clock_parts

_STEADY, _PROPORTIONAL, _EITHER, _IN_TIME, _OTHER = "steady", "proportional", "zero", "in time", "other"


def _form(rate: Expression, name: str, varying: set[str]) -> str:
    """Say whether a rate is constant apart from jumps, or such a constant times the quantity itself."""

    def visit(node: Expression, args: list[str]) -> str:
        if node is symbol(name):
            return _PROPORTIONAL
        if not args:
            is_other = node.op == "symbol" and node.value in varying
            return _IN_TIME if node is TIME else _OTHER if is_other else _EITHER if node is ZERO else _STEADY
        kinds = set(args[1:] if node.op == "if" and args[0] == _STEADY else args) - {_EITHER}
        if kinds <= {_STEADY, _IN_TIME}:
            return _IN_TIME if _IN_TIME in kinds and node.op not in (*LOGICAL, "floor", "ceil") else _STEADY
        is_linear = node.op in ("add", "negative") or (node.op == "if" and args[0] == _STEADY)
        is_scaled = node.op == "multiply" or (node.op == "divide" and args[1] == _STEADY)
        is_single = args.count(_PROPORTIONAL) == 1 and kinds <= {_PROPORTIONAL, _STEADY}
        return _PROPORTIONAL if (is_linear and kinds == {_PROPORTIONAL}) or (is_scaled and is_single) else _OTHER

    return fold([rate], visit)[0]


@dataclass
class Clocks:
    """Rewrites a model's parts in place."""

    parameters: dict[str, Expression]
    observables: dict[str, Expression]
    events: list[Event]
    titles: dict[str, str] = field(default_factory=dict)
    internal: set[str] = field(default_factory=set)
    rates: dict[str, Expression] = field(default_factory=dict)

    def add(self, name: str, rate: Expression, varying: set[str]) -> bool:
        """Return whether the rule, whose names are resolved, has a closed form. `varying` change between events."""
        form = _form(rate, name, varying)
        if form in (_IN_TIME, _OTHER):
            return False
        [speed] = substitute([rate], {symbol(name): ONE})
        start, since, in_force, renewing = clock_parts(name)
        self.rates[name] = rate
        self.parameters[start], self.titles[start] = self.parameters.pop(name), name
        assigned, elapsed = {key for event in self.events for key in event.assignments}, TIME
        if uses_time(speed) or assigned.intersection([name, *names_in(speed)]):
            self.parameters |= {since: ZERO, in_force: speed}
            self.internal |= {since, in_force}
            self.events[:] = [_restarting(event, name, start, since) for event in self.events]
            # As an event of its own, this sees the outcome of all others at that instant, whatever their order.
            changes = {start: symbol(name), since: TIME, in_force: speed}
            differs = apply("not", apply("equal", symbol(in_force), speed))
            self.events.append(Event(differs, changes, values_from_trigger_time=False, name=renewing))
            speed, elapsed = symbol(in_force), TIME - symbol(since)
        grown = symbol(start) * apply("exp", speed * elapsed)
        self.observables[name] = grown if form == _PROPORTIONAL else symbol(start) + speed * elapsed
        return True


def _restarting(event: Event, name: str, start: str, since: str) -> Event:
    if name not in event.assignments:
        return event
    others = {key: value for key, value in event.assignments.items() if key != name}
    instant = TIME + event.delay if event.delay and event.values_from_trigger_time else TIME
    return event.with_assignments(others | {start: event.assignments[name], since: instant})
