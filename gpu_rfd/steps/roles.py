"""What a parameter does in a model's formulas, as far as that tells which checks its step needs."""

from collections.abc import Sequence

from gpu_rfd.expressions.distributions import DISTRIBUTIONS
from gpu_rfd.expressions.operators import LOGICAL
from gpu_rfd.expressions.tree import TIME, Expression, fold, names_in, walk
from gpu_rfd.lowering.lower import lower
from gpu_rfd.lowering.observed import resolve_observable
from gpu_rfd.model import Model

_NOT_SMOOTH = (*LOGICAL, *DISTRIBUTIONS, "min", "max", "abs", "floor", "ceil", "average")
_CORNERS = ("highest", "lowest", "min", "max", "abs")
_ARITHMETIC = ("add", "multiply", "divide", "negative", "if", "piecewise", "min", "max")


class Roles:
    def __init__(self, model: Model, labels: Sequence[str]) -> None:
        network, scope = lower(model), model.scope
        self.scope = scope
        laws = [network.jumps[j].propensity for j in network.laws]
        laws += map(model.rate_of, model.rate_rules)
        in_events = [scope.resolve(formula, "an event") for event in model.events for formula in event.formulas]
        observed = [resolve_observable(model, label) for label in labels]
        formulas = [*laws, *network.coefficients, *in_events, *observed, *scope.definitions.values()]
        formulas += model.burst_sizes
        self._in_corners = set(
            names_in(*in_events, *model.delays, *(node for node in walk(formulas) if node.op in _NOT_SMOOTH))
        )

        # Where counts are large, their noise hardly rounds such a corner off, whichever parameter moves them.
        self._observes_a_corner = any(node.op in _CORNERS for node in walk(observed))

        uses_time: dict[Expression, bool] = {}
        fold([*laws, *in_events], lambda node, args: node is TIME or any(args), uses_time)
        functions_of_time = [node for node, is_timed in uses_time.items() if is_timed and node.op not in _ARITHMETIC]
        delays = [scope.resolve(event.delay, "an event") for event in model.events if event.delay]
        self._beside_time = set(names_in(*functions_of_time, *delays)) - {*model.counted, *model.rate_rules}

    def may_kink(self, name: str) -> bool:
        """A mean is a smooth function of a parameter that enters only smooth formulas."""
        return self._observes_a_corner or not self._in_corners.isdisjoint(self.scope.dependents(name))

    def sets_a_time(self, name: str) -> bool:
        """Say whether it stands beside `time` inside a function or a test, as a period, a phase or an onset does."""
        return not self._beside_time.isdisjoint(self.scope.dependents(name))
