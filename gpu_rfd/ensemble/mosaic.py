"""All that is kept of a range of runs.

A batch of a sweep reaches only some points, and some more often than others. So its statistics come in tiles, and
taking them in costs no more than the batch did, however many points there are. Any other question has a single tile.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.arrays import Floats
from gpu_rfd.ensemble.moments import Summary, merge, rearranged
from gpu_rfd.planning.plan import Plan


class Tile(NamedTuple):
    """Neighbouring points, with equally many runs each."""

    points: range
    summary: Summary

    def within(self, start: int, stop: int) -> list["Tile"]:
        kept = range(max(start, self.points.start), min(stop, self.points.stop))
        if kept == self.points or not kept:
            return [self] * bool(kept)
        own = slice(kept.start - self.points.start, kept.stop - self.points.start)
        return [Tile(kept, rearranged([self.summary], lambda arrays, axis: arrays[0][(slice(None),) * axis + (own,)]))]


def joined(tiles: Iterable[Tile]) -> list[Tile]:
    """As few tiles as can be."""
    rows: list[list[Tile]] = []
    for tile in tiles:
        last = rows[-1][-1] if rows else None
        if not (last and last.points.stop == tile.points.start and last.summary.runs == tile.summary.runs):
            rows.append([])
        rows[-1].append(tile)
    return [
        Tile(
            range(row[0].points.start, row[-1].points.stop), rearranged([tile.summary for tile in row], np.concatenate)
        )
        if row[1:]
        else row[0]
        for row in rows
    ]


def _overlaid(tiles: Iterable[Tile], new: Tile, plan: Plan) -> tuple[Tile, ...]:
    start, stop = new.points.start, new.points.stop
    before, under, after = (
        [part for tile in tiles for part in tile.within(*ends)]
        for ends in itertools.pairwise([0, start, stop, plan.round_size])
    )
    for old in joined(under):
        [above] = new.within(old.points.start, old.points.stop)
        merged = Tile(old.points, merge(old.summary, above.summary, plan.at(old.points).contrasts))
        before, start = [*before, *new.within(start, old.points.start), merged], old.points.stop
    return *before, *new.within(start, stop), *after


@dataclass(frozen=True)
class Mosaic:
    runs: int  # over all points
    tallies: NDArray[np.int64]
    tiles: tuple[Tile, ...]
    paths: tuple[Floats, ...] = ()  # pieces of (run, time, observable, variant)

    @property
    def summary(self) -> Summary:
        """Once all points have equally many runs."""
        [tile] = joined(self.tiles)
        return tile.summary

    def evened(self, plan: Plan) -> Summary:
        """Of a sweep that was cut short, as if each point had the fewest runs of any. Those without one are NaN."""
        runs, tiles = max(1, self.runs // plan.round_size), joined(self.tiles)
        if [tile.points for tile in tiles] == [range(plan.round_size)]:
            return tiles[0].summary
        missing = plan.round_size - tiles[-1].points.stop

        def padded(arrays: list[NDArray[Any]], axis: int) -> NDArray[Any]:
            widths = [(0, missing * (own == axis)) for own in range(arrays[0].ndim)]
            return np.pad(np.concatenate(arrays, axis), widths, constant_values=np.nan if axis else 0)

        return rearranged([tile.summary.as_of(runs) for tile in tiles], padded)

    def after(self, earlier: "Mosaic | None", plan: Plan) -> "Mosaic":
        """Of both ranges together."""
        if earlier is None:
            return self
        tiles = earlier.tiles
        for tile in self.tiles:
            tiles = _overlaid(tiles, tile, plan)
        return Mosaic(earlier.runs + self.runs, earlier.tallies + self.tallies, tiles, earlier.paths + self.paths)
