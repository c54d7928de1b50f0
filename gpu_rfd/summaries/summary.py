"""The statistics of a range of runs, by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.planning.plan import Contrasts
from gpu_rfd.summaries.kinds import Rearrangement, Statistic, Value
from gpu_rfd.summaries.moments import Moments
from gpu_rfd.summaries.statistics import CONTRASTS, DIFFERED, NOMINAL, STATISTICS

_ALWAYS_THERE = (NOMINAL, CONTRASTS, DIFFERED)


@dataclass(frozen=True)
class Summary:
    """`summary[SPREADS]` gives the value of one of `statistics.py`, and `SPREADS in summary` whether it has one."""

    values: Mapping[str, Any]

    def __getitem__(self, statistic: Statistic[Value]) -> Value:
        value: Value = self.values[statistic.name]
        return value

    def __contains__(self, statistic: Statistic[Any]) -> bool:
        return statistic.name in self.values

    @property
    def runs(self) -> int:
        return self.nominal.runs

    @property
    def nominal(self) -> Moments:
        return self[NOMINAL]

    @property
    def contrasts(self) -> Moments:
        return self[CONTRASTS]

    @property
    def differed(self) -> NDArray[np.int64]:
        return self[DIFFERED]

    @np.errstate(invalid="ignore", over="ignore")
    def merged(self, later: "Summary", contrasts: Contrasts) -> "Summary":
        """Combine two ranges of runs. A statistic that one lacks, as an older checkpoint may, is mostly dropped."""
        late = {s.name: later[s] for s in _held_by([later]) if s.may_start_late}
        return Summary(late | {s.name: s.merged(self[s], later[s], contrasts) for s in _held_by([self, later])})

    def as_of(self, runs: int) -> "Summary":
        """Return the same means and covariances, with the standard errors of fewer runs."""
        return Summary({s.name: s.as_of(self[s], runs) for s in _held_by([self])})

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {key: array for s in _held_by([self]) for key, array in s.to_arrays(self[s]).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]], runs: int) -> "Summary":
        found = {statistic.name: statistic.from_arrays(arrays, runs) for statistic in STATISTICS}
        if any(found[statistic.name] is None for statistic in _ALWAYS_THERE):
            raise ValueError("These arrays are not those of a summary.")
        return cls({name: value for name, value in found.items() if value is not None})


def _held_by(summaries: Sequence[Summary]) -> list[Statistic[Any]]:
    return [statistic for statistic in STATISTICS if all(statistic in summary for summary in summaries)]


def rearranged(summaries: Sequence[Summary], change: Rearrangement) -> Summary:
    """Make one summary of several with equally many runs. With `np.concatenate`, it joins their points."""
    return Summary({s.name: s.rearranged([summary[s] for summary in summaries], change) for s in _held_by(summaries)})
