"""Anderson's coupled finite difference method: Algorithm 2, for one pair of variants."""

import numpy as np
from numpy.typing import ArrayLike

from cpu_reference.network import Network
from cpu_reference.recorder import Outcome, Recorder
from cpu_reference.streams import Streams

# Which variants each of a reaction's three Poisson channels moves: both, the nominal one, the perturbed one.
_MOVES = np.array([[True, True], [True, False], [False, True]])


@np.errstate(divide="ignore", invalid="ignore")
def cfd(network: Network, times: ArrayLike, streams: Streams) -> Outcome:
    """Each reaction has three Poisson channels, at the rate that the pair shares and at what each has beyond that."""
    network.require_plain("CFD", variants=2)
    runs, reactions = np.arange(len(streams)), len(network.change)
    t, x, steps = np.zeros(len(runs)), network.start(len(runs)), np.zeros(len(runs), dtype=np.int64)
    next_firing = np.array([streams.exponential() for _ in range(3 * reactions)])  # P_{j,i}
    internal_time = np.zeros_like(next_firing)  # T_{j,i}
    recorder = Recorder(times, x)
    while recorder.running.any():
        a = network.propensities(x, t)
        shared = a.min(axis=1)
        b = np.concatenate([shared, a[:, 0] - shared, a[:, 1] - shared])
        waits = np.where(b > 0, (next_firing - internal_time) / b, np.inf)
        channel, tau = waits.argmin(axis=0), waits.min(axis=0)
        alpha, mu = np.divmod(channel, reactions)
        t = t + tau
        recorder.record(x, t)
        network.fire(x, mu, _MOVES[alpha].T & recorder.running)
        internal_time += b * np.where(recorder.running, tau, 0)
        next_firing[channel, runs] += streams.exponential()
        steps += recorder.running
    return Outcome(recorder.paths, steps, steps)
