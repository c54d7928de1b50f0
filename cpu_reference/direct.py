"""Gillespie's direct method (section 2)."""

import numpy as np
from numpy.typing import ArrayLike

from cpu_reference.network import Network
from cpu_reference.recorder import Outcome, Recorder
from cpu_reference.streams import Streams


@np.errstate(divide="ignore", invalid="ignore")
def direct(network: Network, times: ArrayLike, streams: Streams) -> Outcome:
    """Return paths of a single variant. A firing takes two uniforms: one for its time, and one for its reaction."""
    network.require_plain("The direct method", variants=1)
    t, x, steps = np.zeros(len(streams)), network.start(len(streams)), np.zeros(len(streams), dtype=np.int64)
    recorder = Recorder(times, x)
    while recorder.running.any():
        cumulative = np.cumsum(network.propensities(x, t)[:, 0], axis=0)
        a0 = cumulative[-1]
        exponential, r2 = streams.trial()
        t = t + np.where(a0 > 0, exponential / a0, np.inf)  # equation 5
        mu = (cumulative[:-1] <= r2 * a0).sum(axis=0)  # equation 4
        recorder.record(x, t)
        network.fire(x, mu, recorder.running[None])
        steps += recorder.running
    return Outcome(recorder.paths, steps, steps)
