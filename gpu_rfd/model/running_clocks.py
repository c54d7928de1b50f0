"""All rate rules run during a burn-in, also those that a reader has solved as formulas in time, which is then held."""

from gpu_rfd.errors import listing, warn
from gpu_rfd.expressions.tree import names_in, symbol
from gpu_rfd.model.event import Event
from gpu_rfd.model.frozen import FrozenMapping
from gpu_rfd.model.model import Model
from gpu_rfd.model.scope import at_start


def clock_parts(name: str) -> tuple[str, str, str, str]:
    """Name what a solved rule keeps: its last start, the time of that, its rate, and the event that renews them."""
    return f"{name}.initial", f"{name}.since", f"{name}.rate", f"{name}.retimed"


def with_running_clocks(model: Model) -> Model:
    """Return the model with a rate rule again in place of each such formula."""
    if not (clocks := model.origin.clocks):
        return model
    starts = {clock_parts(name)[0]: name for name in clocks}
    dropped = {part for name in clocks for part in clock_parts(name)[1:]}

    def unsolved(event: Event) -> Event:
        kept = {name: value for name, value in event.assignments.items() if name not in dropped}
        return event.with_assignments({starts.get(name, name): value for name, value in kept.items()})

    parameters = {name: value for name, value in model.as_given("parameters").items() if name not in dropped}
    internal = model.origin.internal.union(clocks)
    return model.rebuilt(
        parameters=parameters | {name: symbol(start) for start, name in starts.items()},
        observables={name: value for name, value in model.observables.items() if name not in clocks},
        events=[unsolved(event) for event in model.events if event.name not in dropped],
        rate_rules={**model.rate_rules, **clocks},
        origin=model.origin._replace(clocks=FrozenMapping({}), internal=internal, former=None),
    )


def warn_of_drifting_inputs(model: Model) -> None:
    """Warn of a rule that no count and no event acts on. Such an input is mostly meant to start at time 0."""
    start, rates = model.scope.initial_values([{}]), {name: model.rate_of(name) for name in model.rate_rules}
    by_events = {name for event in model.events for name in event.assignments}
    driven = {*model.reacting, *by_events}
    for _ in rates:
        driven |= {name for name, rate in rates.items() if not driven.isdisjoint(names_in(rate))}
    if drifting := [name for name, rate in rates.items() if name not in driven and at_start([rate], start)[0] != 0]:
        warn(
            f"The rate rule for {listing(drifting)} runs during the burn-in, so its value at time 0 is not the initial "
            "one. To hold it until then, multiply its rate by (time > 0)."
        )
