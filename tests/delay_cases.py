"""Models with bursts and delays whose answers have closed forms."""

from typing import NamedTuple

import gpu_rfd as rfd
from gpu_rfd import Model, Reaction


class Case(NamedTuple):
    model: Model
    time: float
    observable: str
    mean: float
    parameter: str
    derivative: float


def bursty(size="geometric(b)", **parameters):
    reactions = [Reaction(f"-> {size} P", rate="k", name="burst"), Reaction("P ->", rate="g")]
    return Model({"P": 0}, {"b": 4, "k": 2, "g": 0.5} | parameters, reactions)


def maturing(delay="tau", **parameters):
    reactions = [Reaction("-> N", rate="k", delay=delay, then="N -> M", name="make"), Reaction("M ->", rate="g")]
    return Model({"N": 0, "M": 0}, {"tau": 2, "k": 10, "g": 0.5} | parameters, reactions)


def expiring(start=0, initial_delay=None, group=1):
    making = Reaction(f"-> {group} X", rate="k", delay="tau", then=f"{group} X ->", initial_delay=initial_delay)
    return Model({"X": start}, {"tau": 15 / group, "k": 2, "g": 0.1}, [making, Reaction("X ->", rate="g")])


def epidemic(initial_delay):
    infection = Reaction("S + I -> 2 I", rate="b/1000", delay="tau", then="I -> R", initial_delay=initial_delay)
    return Model({"S": 990, "I": 10, "R": 0}, {"b": 0.5, "tau": 4}, [infection])


def feedback():
    """A protein that represses its own gene, and appears late enough to oscillate."""
    make = Reaction("->", propensity="k/(1 + (P/K)^4)", delay="tau", then="-> P")
    return Model({"P": 0}, {"k": 30, "K": 15, "tau": 3, "g": 0.5}, [make, Reaction("P ->", rate="g")])


_LATE = Reaction("->", rate=10, delay="gamma(2, theta)", then="-> M")
_DOSED = "X =>; 0.5*X; lag = 2; at lag after (time >= 1): X = X + 5"
CASES = {
    "geometric bursts": Case(bursty(), 6, "P", 15.2034, "b", 3.80085),
    "a parameter as the size": Case(rfd.from_antimony("=> n P; 2; n = 5"), 1, "P", 10, "n", 2),
    "a fixed delay": Case(maturing(), 5, "M", 15.5374, "tau", -2.23130),
    "a delay that decay cancels": Case(expiring(), 30, "X", 15.5374, "tau", 0.446260),
    "a gamma delay": Case(Model({"M": 0}, {"theta": 1}, [_LATE]), 3, "M", 12.4894, "theta", -11.5362),
    "a delayed event": Case(rfd.from_antimony(_DOSED), 4, "X", 3.03265, "lag", 1.51633),
}
