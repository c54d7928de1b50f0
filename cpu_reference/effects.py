"""What a firing does beside its state change vector: it makes its bursts, and schedules its completion."""

import numpy as np

from cpu_reference.delays import Pending
from cpu_reference.network import Burst, Flags, Floats, Indices, Network, require


def take_effects(
    network: Network, pending: Pending, x: Floats, t: Floats, u: Floats, candidate: Indices, fires: Flags
) -> None:
    """All sizes and delays come from the state before the firing, and from the trial's uniform `u`.

    Variants that fire together invert the same uniform, so their sizes and delays stay close.
    """

    def size_of(burst: Burst) -> Floats:
        where = fires & (candidate == burst.reaction)
        size = np.where(where, burst.size(x, t, u) if where.any() else 0, 0.0)
        require(size >= 0, "burst", t, x, burst.reaction)
        return size

    sizes = [size_of(burst) for burst in network.bursts]
    for delay, store in pending.of_reactions:
        if (where := fires & (candidate == delay.reaction)).any():
            carried = [*map(size_of, delay.bursts), *pending.staked(store, where, u)]
            store.schedule(where, t, x, delay.duration(x, t, u), carried)
    for burst, size in zip(network.bursts, sizes, strict=True):
        x[burst.row] += size
