"""Control variates: what to add to an observable so that it keeps its mean and loses most of its noise.

With f the drift, d(W X) - (W' X + W f) dt is a martingale for any weights W(t) that are fixed before a run. Here W is a
line on each interval of a grid, so one look at a uniformly random time of an interval gives an unbiased integral over
it. Good weights follow the linearised network backward from an output. Bad ones cost variance, and never bias.
"Control variates" in `docs/methods.md` derives the recursion below.
"""

from typing import NamedTuple

import numpy as np

from cpu_reference.network import Floats, Indices

SAMPLE = -1  # in `Schedule.output_of_stop`


class Schedule(NamedTuple):
    """Holds when a run's state is looked at. Its *stops* are the start, the outputs and one sample in each interval."""

    edges: Floats  # (interval + 1,), from the start. Each output time is among them
    output_of_stop: Indices  # for each stop after the first: the number of its output, or SAMPLE

    @classmethod
    def of(cls, edges: Floats, output_times: Floats) -> "Schedule":
        samples = np.full(len(edges) - 1, SAMPLE)
        return cls(edges, np.insert(samples, np.searchsorted(edges, output_times), np.arange(len(output_times))))

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def sample_stops(self) -> Indices:
        return 1 + np.flatnonzero(self.output_of_stop == SAMPLE)

    @property
    def output_stops(self) -> Indices:
        return 1 + np.flatnonzero(self.output_of_stop != SAMPLE)

    def times(self, shares: Floats) -> Floats:
        """Return the times (run, stop), given how far through each interval a run's sample lies, as (run, interval)."""
        times = np.full((len(shares), 1 + len(self.output_of_stop)), self.edges[0])
        times[:, 1:] = self.edges[np.cumsum(self.output_of_stop == SAMPLE)]
        times[:, self.sample_stops] -= (1 - shares) * np.diff(self.edges)
        return times


class Weights(NamedTuple):
    """Each array has the variant as its first axis. A *quantity* is a count, or an integral over time.

    Going forward, a matrix carries a deviation of the quantities across one interval. With few observables it is
    cheaper to go backward: a matrix then gives the effect of a deviation on each (output, observable).
    """

    matrices: Floats  # (variant, interval, quantity or effect, quantity)
    gradients: Floats  # (variant, output, observable, quantity)
    trends: Floats  # (variant, interval, 2 ends, 2 degrees, quantity): how the ends of the mean path vary with a share
    is_forward: bool


def legendre(share: Floats) -> Floats:
    """Return a line and a parabola whose means over a uniform share are 0, as (2, ...)."""
    return np.array([2 * share - 1, 6 * share * (share - 1) + 1])


def ends(amount: Floats, drift: Floats, share: Floats, length: Floats) -> tuple[Floats, Floats]:
    """One sample's estimate of the integral of W' X + W f is W(start) times the first, plus W(end) times the second."""
    return (1 - share) * length * drift - amount, amount + share * length * drift


def corrections(amounts: Floats, drifts: Floats, times: Floats, schedule: Schedule, weights: Weights) -> Floats:
    """Return the corrections as (variant, output, observable, run). Each has the mean 0.

    `amounts` and `drifts` are those of the quantities at the stops, as (stop, variant, quantity, run), and `times` is
    (stop, run). What events have added to a count is left out of its amount.
    """
    variants, outputs, observables, _ = weights.gradients.shape
    found = np.empty((variants, outputs, observables, times.shape[1]))
    carried = np.zeros((variants, weights.matrices.shape[2], times.shape[1]))
    expected, interval = amounts[0], 0  # the amounts that the samples so far lead one to expect

    for stop, output in enumerate(schedule.output_of_stop, start=1):
        if output != SAMPLE:
            found[:, output] = weights.gradients[:, output] @ (expected - amounts[stop])
            if not weights.is_forward:
                found[:, output] += carried[:, output * observables : (output + 1) * observables]
            continue
        start, length = schedule.edges[interval], schedule.edges[interval + 1] - schedule.edges[interval]
        share = (times[stop] - start) / length
        at_start, at_end = ends(amounts[stop], drifts[stop], share, length)
        trend_at_start, trend_at_end = np.einsum("vedq,dr->evqr", weights.trends[:, interval], legendre(share))
        effect = weights.matrices[:, interval] @ (expected + at_start - trend_at_start)
        expected = at_end - trend_at_end
        if weights.is_forward:
            expected += effect
        else:
            carried += effect
        interval += 1
    return found
