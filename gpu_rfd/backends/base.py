"""What a back end does: it advances a range of runs, a bounded while at a time."""

import abc
import contextlib
import itertools
from typing import NamedTuple, cast

from cpu_reference.network import Cause, RunError
from cpu_reference.sums import Recipe
from gpu_rfd.arrays import Array, Floats
from gpu_rfd.backends.corrections import reference_corrections
from gpu_rfd.backends.memory import Memory
from gpu_rfd.backends.sums import Sums
from gpu_rfd.errors import BackendError
from gpu_rfd.kernels.job import FAILURE, TALLY
from gpu_rfd.planning.group import Group

TURN_SECONDS = 0.1  # between chances to show progress or to be interrupted
_MOST_RUNS, _MOST_BYTES = 2**18, 2**28  # of a batch, which is enough to hide the cost of setting it up
_MOST_GROWTH = 4.0  # of a call, over the one before
TALLIES = tuple(TALLY)[:-1]  # what is counted for each run
_CAUSES = {code: cast(Cause, name.removeprefix("BAD_").lower()) for name, code in FAILURE.items()}


def failure_of(code: int, time: float, state: Floats, run: int) -> RunError:
    """Translate a code of `kernels/shared/job.hpp`."""
    culprit, cause = divmod(code, FAILURE["CAUSES"])
    return RunError(_CAUSES[cause], time, state, run, culprit)


class DeviceMemoryError(BackendError):
    """The device ran out of memory, which a smaller batch may cure."""

    def __init__(self, *_: object) -> None:
        super().__init__('The device has too little free memory. Ask for fewer outputs, or use backend="cpu".')


class Status(NamedTuple):
    """Says how far a batch has come."""

    finished: int  # the runs before this one are complete
    progress: float  # in runs, counting the fraction of time that unfinished ones have covered
    trials: int
    longest: int  # the most trials of any one run. It may be left at 0 if the group has no limit on those


class Records(NamedTuple):
    """Holds what a range of runs leaves behind, in a back end's memory. All the groups of a plan write side by side."""

    values: Array  # (run, stop, readout, variant), in double precision
    tallies: Array  # (group, run, tally)


class Batch(abc.ABC):
    """Advances a range of runs of one of some groups. A failure raises `cpu_reference.RunError`."""

    def __init__(self, groups: list[Group], index: int, runs: range, records: Records) -> None:
        self.group, self.runs, self.width = groups[index], runs, records.values.shape[3]
        self.records, self.tallies = records.values[..., columns_of(groups)[index]], records.tallies[index]

    def launch(self) -> None:  # noqa: B027 (only a device works in the background)
        """Begin a turn of work."""

    def join(self) -> None:  # noqa: B027
        """Let a turn end, whatever its outcome, so that its memory can be freed."""

    @abc.abstractmethod
    def wait(self) -> Status:
        """Complete the turn, which takes one or two TURN_SECONDS."""


def columns_of(groups: list[Group]) -> list[slice]:
    """Return where each group's variants lie in a row of the records."""
    ends = itertools.accumulate((group.variants for group in groups), initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


class Backend(abc.ABC):
    """This is one device, or the cores of the host. What it can simulate is in `support.py`.

    By default the reference computes the corrections and the sums.
    """

    name: str
    memory = Memory()
    threads: int = 1  # that share what the host computes
    concurrent_groups = 1
    busy_cells = 2**14  # the cells over all slots whose sums keep it busy

    def prepare(self, groups: list[Group]) -> None:  # noqa: B027
        """Do whatever must come before a user's first batch of these groups."""

    def start(self, groups: list[Group], runs: range) -> tuple[list[Batch], Records]:
        """Return a batch for each group, and the records that they will fill in."""
        shape = (len(runs), len(groups[0].times), groups[0].readouts.size, columns_of(groups)[-1].stop)
        layout = {"values": (shape, "f8"), "tallies": ((len(groups), len(runs), len(TALLIES)), "i8")}
        records = Records(**self.memory.allocated(layout))
        return [self.batch(groups, index, runs, records) for index in range(len(groups))], records

    @abc.abstractmethod
    def batch(self, groups: list[Group], index: int, runs: range, records: Records) -> Batch: ...

    def filling_runs(self, groups: list[Group]) -> int:
        """Return how many runs take a GPU about as long as one. Any other back end returns 0."""
        return 0

    def batch_runs(self, groups: list[Group], bytes_per_run: int) -> int:
        """Return the most runs to advance together."""
        return max(1, min(_MOST_RUNS, _MOST_BYTES // bytes_per_run))

    def activated(self) -> contextlib.AbstractContextManager[object]:
        """Return the context for all work on this back end's arrays."""
        return contextlib.nullcontext()

    def correct(self, group: Group, runs: range, points: int, records: Array, corrections: Array, width: int) -> None:
        """Fill in the corrections (run, output, observable, variant) of a group's control variates.

        Both arrays are views of the group's variants, in rows of `width` variants.
        """
        corrections[...] = reference_corrections(group, runs, records, points)

    def sums(self, recipe: Recipe, slots: int, variants: int) -> Sums:
        """Return sums to which no run has been added."""
        return Sums(recipe, slots, variants, self.memory)


class Pace:
    """Finds how many trials take a given time, starting from few and growing with care."""

    def __init__(self, seconds: float, trials: int = 16) -> None:
        self.seconds, self.trials = seconds, trials

    def observe(self, seconds: float) -> None:
        """Take note of how long the present number of trials took."""
        factor = min(_MOST_GROWTH, self.seconds / max(seconds, 1e-9))
        self.trials = max(1, min(2**30, round(self.trials * factor)))  # which 32 bits hold
