"""The tables from which a kernel's runs start. With random values they are large, so the host's threads share them."""

import numpy as np
from numpy.typing import DTypeLike

from gpu_rfd.arrays import Array, Floats
from gpu_rfd.backends.memory import Memory
from gpu_rfd.backends.threads import in_slices
from gpu_rfd.planning.group import Group

_AT_ONCE = 2**18  # numbers, beside which the interpreter's share of computing them is small


def start_tables(group: Group, runs: range, lanes: int, real: DTypeLike, threads: int) -> list[Floats]:
    """Return the initial states and the coefficients as (run, row, lane). Spare lanes repeat the last variant.

    A table has a single run if that serves all. Otherwise it has those after which the starts repeat.
    """
    runs, variant_of_lane = group.first_period(runs), np.minimum(np.arange(lanes), group.variants - 1)
    sizes = [(group.has_varying_states, len(group.initial)), (group.varying_coefficients, len(group.coefficients))]
    tables = [Memory().zeros((len(runs) if varies else 1, rows, lanes), real) for varies, rows in sizes]

    def fill(some: slice) -> None:
        for table, values in zip(tables, group.values_for(runs[some]), strict=True):
            table[some] = np.moveaxis(values, 2, 0)[..., variant_of_lane]

    in_slices(fill, len(runs), _AT_ONCE // (lanes * (len(group.initial) + len(group.coefficients))), threads)
    return tables


def given_tables(group: Group, lanes: int, real: DTypeLike, memory: Memory) -> list[Array]:
    """Do the same with the tables of a single variant that already lie in a back end's memory."""
    tables = []
    for given in (group.given_states, group.given_coefficients):
        assert given is not None
        tables.append(memory.zeros((*given.shape[:2], lanes), real))
        tables[-1][...] = given
    return tables
