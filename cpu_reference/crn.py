"""The common random number method: Algorithm 1."""

import copy

from numpy.typing import ArrayLike

from cpu_reference.direct import direct
from cpu_reference.network import Network
from cpu_reference.recorder import Outcome
from cpu_reference.streams import Streams


def crn(network: Network, times: ArrayLike, streams: Streams) -> Outcome:
    """Use the direct method for each variant, with the generator reseeded alike."""
    variants = range(network.initial.shape[1])
    return Outcome.side_by_side([direct(network.only(v), times, copy.deepcopy(streams)) for v in variants])
