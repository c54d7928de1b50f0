"""The crude estimator of section 2.1, from independent runs."""

from numpy.typing import ArrayLike

from cpu_reference.direct import direct
from cpu_reference.network import Network
from cpu_reference.recorder import Outcome
from cpu_reference.streams import Streams


def independent(network: Network, times: ArrayLike, streams: Streams) -> Outcome:
    """Use the direct method for each variant, each going on from where the last left the generator."""
    variants = range(network.initial.shape[1])
    return Outcome.side_by_side([direct(network.only(v), times, streams) for v in variants])
