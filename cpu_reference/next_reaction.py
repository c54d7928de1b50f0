"""The next reaction method, by the random time change representation (section 2)."""

import numpy as np
from numpy.typing import ArrayLike

from cpu_reference.network import Network
from cpu_reference.recorder import Outcome, Recorder
from cpu_reference.streams import Streams


@np.errstate(divide="ignore", invalid="ignore")
def next_reaction(network: Network, times: ArrayLike, streams: Streams) -> Outcome:
    """Return paths of a single variant.

    Each reaction fires when its integrated propensity reaches its next Poisson point.
    """
    network.require_plain("The next reaction method", variants=1)
    runs = np.arange(len(streams))
    t, x, steps = np.zeros(len(runs)), network.start(len(runs)), np.zeros(len(runs), dtype=np.int64)
    next_firing = np.array([streams.exponential() for _ in network.change])  # P_j
    internal_time = np.zeros_like(next_firing)  # T_j
    recorder = Recorder(times, x)
    while recorder.running.any():
        a = network.propensities(x, t)[:, 0]
        waits = np.where(a > 0, (next_firing - internal_time) / a, np.inf)
        mu, tau = waits.argmin(axis=0), waits.min(axis=0)
        t = t + tau
        recorder.record(x, t)
        network.fire(x, mu, recorder.running[None])
        internal_time += a * np.where(recorder.running, tau, 0)
        next_firing[mu, runs] += streams.exponential()
        steps += recorder.running
    return Outcome(recorder.paths, steps, steps)
