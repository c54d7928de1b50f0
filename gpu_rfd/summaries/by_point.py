"""All that is kept of a range of runs.

A batch of a sweep reaches only some points, and some more often than others. So its statistics come in tiles, and
taking them in costs no more than the batch did, however many points there are. Any other question has a single tile.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Floats
from gpu_rfd.planning.plan import Plan
from gpu_rfd.summaries.summary import Summary, rearranged


class Tile(NamedTuple):
    """Holds neighbouring points, with equally many runs each."""

    points: range
    summary: Summary

    def within(self, start: int, stop: int) -> list["Tile"]:
        """Return the part that lies in a range of points, if there is one."""
        kept = range(max(start, self.points.start), min(stop, self.points.stop))
        if not kept:
            return []
        if kept == self.points:
            return [self]

        def cut(arrays: list[NDArray[Any]], point_axis: int) -> NDArray[Any]:
            points = slice(kept.start - self.points.start, kept.stop - self.points.start)
            return arrays[0][(*[slice(None)] * point_axis, points)]

        return [Tile(kept, rearranged([self.summary], cut))]

    def continues(self, earlier: "Tile") -> bool:
        return earlier.points.stop == self.points.start and earlier.summary.runs == self.summary.runs


def joined(tiles: Iterable[Tile]) -> list[Tile]:
    """Return as few tiles as can be."""
    rows: list[list[Tile]] = []
    for tile in tiles:
        if rows and tile.continues(rows[-1][-1]):
            rows[-1].append(tile)
        else:
            rows.append([tile])
    return [_as_one(row) for row in rows]


def _as_one(row: list[Tile]) -> Tile:
    if len(row) == 1:
        return row[0]
    points = range(row[0].points.start, row[-1].points.stop)
    return Tile(points, rearranged([tile.summary for tile in row], np.concatenate))


def _overlaid(tiles: tuple[Tile, ...], new: Tile, plan: Plan) -> tuple[Tile, ...]:
    """Add the runs of a new tile. It is merged where it meets others, and fills the gaps between them."""

    def old_within(start: int, stop: int) -> list[Tile]:
        return [part for tile in tiles for part in tile.within(start, stop)]

    result, done = old_within(0, new.points.start), new.points.start
    for old in joined(old_within(new.points.start, new.points.stop)):
        [above] = new.within(old.points.start, old.points.stop)
        result += new.within(done, old.points.start)
        result.append(Tile(old.points, old.summary.merged(above.summary, plan.at(old.points).contrasts)))
        done = old.points.stop
    return *result, *new.within(done, new.points.stop), *old_within(new.points.stop, plan.round_size)


@dataclass(frozen=True)
class Summaries:
    """Holds the tiles of a range of runs, in the order of their points."""

    runs: int  # over all points
    tallies: NDArray[np.int64]  # the sums of `backends.base.TALLIES`
    tiles: tuple[Tile, ...]
    paths: tuple[Floats, ...] = ()  # pieces of (run, time, observable, variant)

    @property
    def summary(self) -> Summary:
        """Return the summary of all points, once they have equally many runs."""
        [tile] = joined(self.tiles)
        return tile.summary

    @property
    def all_paths(self) -> Floats:
        return self.paths[0] if len(self.paths) == 1 else np.concatenate(self.paths)

    def evened(self, plan: Plan) -> Summary:
        """Summarise a sweep that was cut short, as if each point had the fewest runs of any.

        Those without one are NaN.
        """
        runs, tiles = max(1, self.runs // plan.round_size), joined(self.tiles)
        if [tile.points for tile in tiles] == [range(plan.round_size)]:
            return tiles[0].summary
        missing = plan.round_size - tiles[-1].points.stop

        def padded(arrays: list[NDArray[Any]], point_axis: int) -> NDArray[Any]:
            reached = np.concatenate(arrays, point_axis)
            widths = [(0, 0)] * reached.ndim
            widths[point_axis] = (0, missing)
            return np.pad(reached, widths, constant_values=np.nan if reached.dtype.kind == "f" else 0)

        return rearranged([tile.summary.as_of(runs) for tile in tiles], padded)

    def after(self, earlier: "Summaries | None", plan: Plan) -> "Summaries":
        """Combine these runs with earlier ones."""
        if earlier is None:
            return self
        tiles = earlier.tiles
        for tile in self.tiles:
            tiles = _overlaid(tiles, tile, plan)
        return Summaries(earlier.runs + self.runs, earlier.tallies + self.tallies, tiles, earlier.paths + self.paths)
