"""A reaction network and its variants, as the algorithms need them."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cpu_reference.limits import COUNT
from cpu_reference.rows import StateRows

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Cause: TypeAlias = Literal[
    "propensity", "overflow", "assignment", "cascade", "trigger", "burst", "delay", "pending", "rule", "stiffness"
]

# From states (row, variant, run) and times, which broadcast against (variant, run).
Formula: TypeAlias = Callable[[Floats, Floats], Floats]
Drawn: TypeAlias = Callable[[Floats, Floats, Floats], Floats]  # the same, with a uniform number for each run
# From the lowest and highest states and a window's start and end, to the lowest and highest values.
Bounds: TypeAlias = Callable[[Floats, Floats, Floats, Floats], tuple[Floats, Floats]]


class RunError(Exception):
    """A run cannot go on. `state` is (row, variant), and `run` its position among those advanced together.

    `culprit` is the reaction of a bad burst, or the store of a bad delay or of too many completions.
    """

    def __init__(self, cause: Cause, time: float, state: Floats, run: int = 0, culprit: int = 0) -> None:
        super().__init__(cause, time, state, run, culprit)
        self.cause, self.time, self.state, self.run, self.culprit = cause, time, state, run, culprit


def require(valid: Flags, cause: Cause, t: Floats, x: Floats, culprit: int = 0) -> None:
    """Raise for the first run in which a flag is false. The flags have the run on their last axis."""
    if not valid.all():
        run = int(np.nonzero(~valid)[-1].min())
        raise RunError(cause, float(t[run]), x[..., run], run, culprit)


@dataclass(frozen=True)
class Event:
    """When the trigger turns true, each assignment gives a row of the state the value of a formula."""

    memory: int  # the row of the state that holds the trigger's last value
    trigger: Formula
    assignments: Sequence[tuple[int, Formula]]
    priority: Formula | None = None
    persistent: bool = True
    values_from_trigger_time: bool = True
    delay: Formula | None = None
    on_scheduling: Sequence[tuple[int, Formula]] = ()  # what a delayed one assigns at once: its draw counter


@dataclass(frozen=True)
class Burst:
    """A firing adds so many molecules to a row, beside its state change vector."""

    reaction: int
    row: int
    size: Drawn


@dataclass(frozen=True)
class Delay:
    """Some time after a reaction has fired, it completes with a second state change."""

    reaction: int
    duration: Drawn
    changes: Mapping[int, int]  # by row
    needs: Mapping[int, int]  # with fewer molecules than these, a completion lapses
    bursts: Sequence[Burst] = ()  # whose sizes are drawn when it fires
    # The rest says what happens if some of the molecules that it waits for are lost.
    parts: int = 1  # equal ones, each of which completes only if it has all its molecules
    own: Sequence[int] = ()  # rows whose molecules the firing set aside. Those that are left go in any case


@dataclass(frozen=True)
class RateRule:
    """Says how fast a continuous variable changes."""

    rate: Formula
    bounds: Bounds


@dataclass(frozen=True)
class Kinetics:
    """This is one propensity by itself: a law, or a rate constant and the factors of mass action."""

    formula: Formula
    factors: Sequence[tuple[int, float]] | None = None  # each is a row less an offset. A law has None


@dataclass(frozen=True)
class Network:
    """Holds a network with all its variants. `mass_action` builds a simple one.

    A state `x` is an array (row, variant, run), whose rows are those of `rows.StateRows`.
    """

    initial: Floats  # (row, variant), or (row, variant, run); the counts come first, then whatever else is needed
    counts: int
    changed: Indices  # (reaction, k): the rows that a reaction changes
    change: Floats  # (reaction, k): by how much; together, the state change vectors
    propensities: Formula  # to (reaction, variant, run)
    bounds: Bounds  # of the propensities
    min_width: Floats  # (row,): the least half-width of a fluctuation interval
    cushion: float = 0  # another least half-width, which gives way to half of a smaller count
    timed: Sequence[int] = ()  # the reactions whose propensities depend on time
    events: Sequence[Event] = ()
    # Present if a trigger depends on time: whether none can change in a window, and whether none has at a time.
    triggers_steady: Callable[[Floats, Floats, Floats], Floats] | None = None
    triggers_unchanged: Formula | None = None
    count_limit: float = float(COUNT)
    # Present if intervals size themselves: the trials that renewing each row is worth, and the rows that each
    # reaction reads, in rising order and padded with a row that costs nothing.
    renewal_costs: Floats | None = None
    reads: Indices | None = None
    window_patience: float = 1  # wasted candidates that halve a window of time
    trackers: Sequence[tuple[int, Formula]] = ()  # rows that follow the path, with their values after any change
    state_rows: StateRows | None = None  # may be left out if only `counts` matters
    bursts: Sequence[Burst] = ()
    delays: Sequence[Delay] = ()
    contested: Sequence[int] = ()  # rows that completions consume, and that something else may take first
    firings_draw: bool = False  # whether a trial takes a third number, for the bursts and delays
    # Only leaps need the rest.
    rate_rules: Sequence[RateRule] = ()  # one for each of `rows.variables`
    # From a state, the lowest and highest ones and a window, to whether no trigger can change among those.
    triggers_quiet: Callable[[Floats, Floats, Floats, Floats, Floats], Floats] | None = None
    unread: Sequence[int] = ()  # counts that nothing consumes, and that no propensity or rate rule reads
    watched: Sequence[int] = ()  # rows that triggers read
    whole: Sequence[int] = ()  # counts of which some formula can take no fraction
    # Rows that hold an extreme of the path. From the states after and before a leap, the mean firings in it and a
    # uniform, to their new values.
    peaks: Sequence[tuple[int, Callable[[Floats, Floats, Floats, Floats], Floats]]] = ()
    kinetics: Sequence[Kinetics] = ()  # of each reaction, for stiff leaps

    @functools.cached_property
    def rows(self) -> StateRows:
        variables = len(self.rate_rules)
        values = len(self.initial) - self.counts - variables
        return self.state_rows or StateRows.laid_out(counts=self.counts, variables=variables, values=values)

    def changes_any(self, rows: Sequence[int]) -> Flags:
        """Say for each reaction whether it changes any of some rows."""
        return np.asarray((np.isin(self.changed, rows) & (self.change != 0)).any(axis=1))

    def track(self, x: Floats, t: Floats) -> None:
        """Bring the trackers up to date, in place. All new values are computed from the old state."""
        new_values = [(row, update(x, t).copy()) for row, update in self.trackers]
        for row, value in new_values:
            x[row] = value

    def require_plain(self, method: str, variants: int) -> None:
        """Refuse what the paper's other methods are not written for."""
        if self.initial.shape[1] != variants:
            raise ValueError(f"{method} takes {variants} variant(s). Choose them with network.only(...).")
        if self.rate_rules:
            raise ValueError(f"{method} is exact, and takes no rate rules. Use leap.")
        if self.events or self.timed or self.bursts or self.delays:
            raise ValueError(f"{method} is written as in the paper, without events, time, bursts or delays. Use rfd.")

    def start(self, runs: int) -> Floats:
        """Return a new state (row, variant, run) at time 0."""
        return np.array(np.broadcast_to(np.atleast_3d(self.initial), (*self.initial.shape[:2], runs)))

    def only(self, *variants: int) -> "Network":
        """Return the same network with some of its variants."""
        chosen = list(variants)

        def widened(x: Floats) -> Floats:
            """The formulas expect all variants, so those that were left out get a stand-in."""
            return x[:, [chosen.index(v) if v in chosen else 0 for v in range(self.initial.shape[1])]]

        def bounds(lower: Floats, upper: Floats, start: Floats, end: Floats) -> tuple[Floats, Floats]:
            lowest, highest = self.bounds(widened(lower), widened(upper), start, end)
            return lowest[:, chosen], highest[:, chosen]

        return replace(
            self,
            initial=self.initial[:, chosen],
            propensities=lambda x, t: self.propensities(widened(x), t)[:, chosen],
            bounds=bounds,
        )

    def fire(self, x: Floats, reaction: Indices, where: Flags) -> None:
        """Add each run's state change vector to `x`, in the variants where `where` holds."""
        runs = np.arange(x.shape[-1])
        for rows, amounts in zip(self.changed[reaction].T, self.change[reaction].T, strict=True):
            x[rows, :, runs] += (amounts * where).T


def mass_action(reactants: ArrayLike, products: ArrayLike, rates: ArrayLike, initial: ArrayLike) -> Network:
    """Return a network from stoichiometries (reaction, species), rates (variant, reaction) and counts (species,)."""
    consumed, c = np.asarray(reactants, dtype=int), np.atleast_2d(np.asarray(rates, dtype=float))
    reactions, species = consumed.shape

    def propensities(x: Floats, t: Floats) -> Floats:
        h = np.ones((reactions, *x.shape[1:]))
        for j, i in zip(*np.nonzero(consumed), strict=True):
            for k in range(consumed[j, i]):
                h[j] *= (x[i] - k) / (k + 1)
        return np.asarray(c.T[..., None] * h)  # equation 2

    return Network(
        initial=np.repeat(np.asarray(initial, dtype=float)[:, None], len(c), axis=1),
        counts=species,
        changed=np.tile(np.arange(species), (reactions, 1)),
        change=np.asarray(products, dtype=float) - consumed,
        propensities=propensities,
        bounds=lambda lower, upper, start, end: (propensities(lower, start), propensities(upper, end)),
        min_width=np.ones(species),
    )
