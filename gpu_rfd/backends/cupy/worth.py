"""How many of the host's cores a GPU is worth for some runs, on paper.

The counts are fitted to the instructions that `benchmarks/cuda.py` finds in the kernels, and the rates are the maker's.
Nothing here has been checked against a timing. It decides only where runs are made, and so changes no path.
"""

import math
from typing import NamedTuple

from gpu_rfd.backends.cupy.device import Device
from gpu_rfd.kernels.layouts import cuda_shape
from gpu_rfd.planning import costs
from gpu_rfd.planning.group import Group
from gpu_rfd.planning.work import RunWork

_USUAL_KILOHERTZ = 1.4e6
_INSTRUCTIONS_A_CYCLE = 64  # of a multiprocessor, over all its threads
_CYCLES_IN_A_CHAIN = 5  # from one instruction of a thread to its next
_WITH_64_FLOATS = (70, 72, 75, 80)  # the architectures whose multiprocessors have so many units. Others have 128


class _Trial(NamedTuple):
    """Holds what each of the threads of one run executes."""

    threads: int
    instructions: float
    doubles: float


def _trial(group: Group) -> _Trial:
    shape = cuda_shape(group)
    in_a_thread = shape.padded_variants // shape.lanes
    if group.layout == "variants":  # with the evaluations and renewals of an average trial
        instructions, doubles = 300 + 100 * in_a_thread, 20.0 + 10 * in_a_thread
    else:
        operations = (
            group.operations_of_a_leap(in_a_thread)
            if group.layout == "leaps"
            else costs.tight_trial(group.network, in_a_thread)
        )
        exchanges = len(group.network.reactions) * math.log2(shape.lanes)
        instructions, doubles = round(130 + 5 * (operations + exchanges)), 30 + 2 * operations + exchanges
    return _Trial(shape.lanes, instructions, doubles if group.precision == "double" else 0)


def cores_worth(device: Device, groups: list[Group], runs: float) -> float:
    """Estimate how many cores the GPU is worth. Too few runs cannot fill a GPU, and then take as long as one does."""
    floats = 64 if device.architecture in _WITH_64_FLOATS else 128
    doubles_a_cycle = floats / device.attributes.get("SingleToDoublePrecisionPerfRatio", 2)
    trials = [_trial(group) for group in groups]
    busy = sum(t.threads * max(t.instructions / _INSTRUCTIONS_A_CYCLE, t.doubles / doubles_a_cycle) for t in trials)
    alone = _CYCLES_IN_A_CHAIN * max(trial.instructions for trial in trials)
    cycles = max(busy / device.multiprocessors, alone / runs)
    nanoseconds = 1e6 * cycles / device.attributes.get("ClockRate", _USUAL_KILOHERTZ)
    return sum(RunWork.of(g, g.variants, groups=1, contrasts=0).trial for g in groups) / nanoseconds
