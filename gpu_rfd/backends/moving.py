"""Moves given states on in time, without taking them from a back end's memory."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cpu_reference import RunError
from gpu_rfd.arrays import Array
from gpu_rfd.backends.base import TALLIES, Backend
from gpu_rfd.diagnosis.failures import explain_failure
from gpu_rfd.planning.group import Group


def moved_on(
    backend: Backend, group: Group, states: Array, coefficients: Array, after_turn: Callable[[], None]
) -> tuple[Array, Array]:
    """Take states (run, row) from the start of a group of one variant to its one time. Return them and their trials.

    The group's readouts must be the rows but for the constant one. An abandoned run keeps the state that it had.
    """
    xp, runs = backend.memory.xp, range(len(states))
    given = replace(group, given_states=states[..., None], given_coefficients=coefficients[..., None])
    [batch], records = backend.start([given], runs)
    try:
        while True:
            batch.launch()
            if batch.wait().finished == len(runs):
                break
            after_turn()
    except RunError as failure:
        its_own = np.reshape(backend.memory.download(coefficients[failure.run]), (-1, 1))
        raise explain_failure(failure, replace(group, starts=None, coefficients=its_own), runs) from None
    finally:
        batch.join()
    trials = records.tallies[0, :, TALLIES.index("TRIALS")]
    arrived = xp.concatenate([records.values[:, 0, :, 0], states[:, -1:]], axis=1)
    if group.trial_limit < np.inf:
        arrived = xp.where(trials[:, None] > group.trial_limit, states, arrived)
    return arrived, trials
