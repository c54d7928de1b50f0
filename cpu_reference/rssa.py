"""The rejection-based stochastic simulation algorithm (section 3.1)."""

import numpy as np
from numpy.typing import ArrayLike

from cpu_reference.network import Network
from cpu_reference.recorder import Outcome, Recorder
from cpu_reference.streams import Streams


@np.errstate(divide="ignore", invalid="ignore")
def rssa(network: Network, times: ArrayLike, streams: Streams, fluctuation: float = 0.1) -> Outcome:
    """Return paths of a single variant, with bounds that hold while each count stays within a share of where it was."""
    network.require_plain("RSSA", variants=1)
    runs = np.arange(len(streams))
    t, x = np.zeros(len(runs)), network.start(len(runs))
    trials, updates = np.zeros((2, len(runs)), dtype=np.int64)
    lower, upper = np.ceil((1 - fluctuation) * x), np.floor((1 + fluctuation) * x)
    recorder = Recorder(times, x)
    while recorder.running.any():
        a = network.propensities(x, t)[:, 0]
        a_lower, a_upper = (bound[:, 0] for bound in network.bounds(lower, upper, t, t))
        bounded = (a_lower >= 0) & (a_upper < np.inf)
        a_lower, a_upper = np.where(bounded, a_lower, a), np.where(bounded, a_upper, a)
        cumulative = np.cumsum(a_upper, axis=0)

        # Each trial adds an exponential, so the time from one firing to the next is the paper's Erlang variate.
        t = t + np.where(cumulative[-1] > 0, streams.exponential() / cumulative[-1], np.inf)
        recorder.record(x, t)
        mu = (cumulative[:-1] <= streams.uniform() * cumulative[-1]).sum(axis=0)
        level = streams.uniform() * a_upper[mu, runs]
        accepted = (level < a_lower[mu, runs]) | (level < a[mu, runs])
        network.fire(x, mu, (accepted & recorder.running)[None])

        escaped = (x < lower) | (x > upper)
        lower = np.where(escaped, np.ceil((1 - fluctuation) * x), lower)
        upper = np.where(escaped, np.floor((1 + fluctuation) * x), upper)
        trials += recorder.running
        updates += escaped.sum(axis=(0, 1))
    return Outcome(recorder.paths, trials, updates)
