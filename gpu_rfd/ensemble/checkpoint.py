"""The checkpoint of an ensemble: its statistics, and what is needed to state its design again."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from numpy.typing import NDArray

from gpu_rfd.ensemble.archive import Archive
from gpu_rfd.errors import StorageError
from gpu_rfd.options import Options
from gpu_rfd.planning.bins import Bins
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.summaries.by_point import Summaries, Tile, joined
from gpu_rfd.summaries.summary import Summary

FORMAT, FORMAT_VERSION = "gpu-rfd checkpoint", 3
DESIGN = "parameters, steps or scenarios"  # the entry of a request that holds its design's digest
_NOTE = "note_"  # the start of the names of the arrays in `Notes`
_PILOT = "pilot{}_"  # and of those of a pilot's ensemble


class Saved(NamedTuple):
    """Holds an ensemble as far as it has come."""

    summaries: Summaries
    seed: int
    goal: int  # the number of runs that was being worked towards
    backends: list[str]


class Notes(NamedTuple):
    """Holds what a question needs to state the same design again."""

    facts: Any  # as JSON
    arrays: dict[str, NDArray[Any]]


def _tile_suffix(index: int) -> str:
    return f"_{index}" if index else ""


def _packed(summaries: Summaries) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return summaries as entries of a header, and as arrays."""
    tiles = joined(summaries.tiles)
    header = {
        "runs": summaries.runs,
        "tiles": [(tile.points.start, tile.points.stop, tile.summary.runs) for tile in tiles],
    }
    arrays: dict[str, Any] = {"tallies": summaries.tallies}
    for index, tile in enumerate(tiles):
        arrays |= {name + _tile_suffix(index): array for name, array in tile.summary.to_arrays().items()}
    if summaries.paths:  # of a pilot's few runs
        arrays["paths"] = summaries.all_paths
    return header, arrays


def _unpacked(header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Summaries:
    single_tile = [(0, 1, header["runs"])]  # as in format version 1, which had no sweeps
    tiles = []
    for index, (start, stop, runs) in enumerate(header.get("tiles", single_tile)):
        suffix = _tile_suffix(index)
        of_tile = {name.removesuffix(suffix): array for name, array in arrays.items() if name.endswith(suffix)}
        tiles.append(Tile(range(start, stop), Summary.from_arrays(of_tile, runs)))
    return Summaries(header["runs"], arrays["tallies"], tuple(tiles), (arrays["paths"],) if "paths" in arrays else ())


def _under(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


class Checkpoint(Archive):
    """Its `request` leaves out the design, which is adopted later. Its `version` tells how its steps were sized."""

    format, newest_version = FORMAT, FORMAT_VERSION

    def __init__(self, path: str | os.PathLike[str], request: Mapping[str, Any], seed: int | None) -> None:
        super().__init__(path, request)
        self.notes: Notes | None = None
        self.bins: Bins | None = None
        self.left_controls_open = False  # whether the saved runs were asked for with variance_reduction="auto"
        self.pilots: dict[str, Summaries] = {}  # see `pilots.py`
        self.seed: int | None = None  # of the file
        self.leap_accuracy: float | None = None  # of its runs, if they leap
        self.has_stiff_leaps = False
        self.abruptness = 0.0  # of the plan with which its runs got their controls
        self.resumable = self._read(seed) if self.path.exists() else None

    def adopt(self, design: Design, notes: Notes | None = None, afresh: bool = False) -> None:
        """Saved runs must be of this design, unless it is to replace them `afresh`."""
        contrasts = [[(*variant, weight) for variant, weight in contrast.items()] for contrast in design.contrasts]
        by_point = b"" if design.weights_by_point is None else design.weights_by_point.tobytes()
        entries = {
            DESIGN: hashlib.sha256(json.dumps(contrasts).encode() + by_point).hexdigest(),
            "variance": design.asks_for_variance,
        }
        if afresh and self.request.get(DESIGN) != entries[DESIGN]:
            self.resumable = None
        if self.resumable:
            self.require_same(entries, self.request)
        self.request, self.notes = self.request | entries, notes

    def save(self, saved: Saved) -> None:
        """Replace the file, whole or not at all, unless it already has these runs."""
        if not (self.resumable and self.resumable.summaries.runs == saved.summaries.runs):
            self.pilots.clear()
            self._write(saved, saved.seed)
            self.resumable = saved

    def save_pilots(self, seed: int) -> None:
        """Save the pilots beside any runs that the file has already."""
        if self.pilots:
            self._write(self.resumable, seed)

    def _write(self, saved: Saved | None, seed: int) -> None:
        header, arrays = _packed(saved.summaries) if saved else ({"runs": 0}, {})
        header |= {"seed": seed, "left_controls_open": self.left_controls_open, "pilots": {}}
        if saved:
            header |= {"goal": saved.goal, "backends": saved.backends, "abruptness": self.abruptness}
        if saved and self.leap_accuracy:
            header |= {"leap_accuracy": self.leap_accuracy, "has_stiff_leaps": self.has_stiff_leaps}
        if saved and self.bins:
            arrays["edges"] = self.bins.edges
        if saved and self.notes:
            header["notes"] = self.notes.facts
            arrays |= {_NOTE + name: array for name, array in self.notes.arrays.items()}
        for number, (key, summaries) in enumerate(self.pilots.items()):
            header["pilots"][key], of_pilot = _packed(summaries)
            arrays |= {_PILOT.format(number) + name: array for name, array in of_pilot.items()}
        self.write(header, arrays)

    def _read(self, seed: int | None) -> Saved | None:
        """Read the saved runs, and take over the file's seed, pilots, bins and notes."""
        with self.contents(seed) as (header, arrays):
            saved, self.seed = None, header["seed"]
            if header["runs"]:
                saved = Saved(_unpacked(header, arrays), header["seed"], header["goal"], header["backends"])
            for number, (key, of_pilot) in enumerate(header.get("pilots", {}).items()):
                self.pilots[key] = _unpacked(of_pilot, _under(_PILOT.format(number), arrays))
        self.left_controls_open = header.get("left_controls_open", False)
        self.leap_accuracy, self.abruptness = header.get("leap_accuracy"), header.get("abruptness", 0)
        self.has_stiff_leaps = header.get("has_stiff_leaps", False)
        self.bins = Bins(arrays["edges"]) if "edges" in arrays else None
        if "notes" in header:
            self.notes = Notes(header["notes"], _under(_NOTE, arrays))
        return saved


def opened_checkpoint(experiment: Experiment, options: Options, is_binned: bool) -> tuple[Checkpoint, Experiment]:
    """Open the file that the options name, and return it with the experiment that its runs belong to.

    That has the file's seed, and the model as the release which wrote the file read it.
    """
    assert options.checkpoint is not None
    model = experiment.model
    request = {
        "model": model.fingerprint,
        "times": experiment.times.tolist(),
        "observables": experiment.labels,
        "points": experiment.points and experiment.points.digest,
        "distribution": is_binned or None,
        **options.deciding_paths,
    }
    refusals = []
    while True:
        try:
            checkpoint = Checkpoint(options.checkpoint, request | {"model": model.fingerprint}, options.seed)
            break
        except StorageError as refusal:
            refusals.append(refusal)
            if not (model := model.origin.former):
                raise refusals[0] from None
    if not checkpoint.resumable or options.variance_reduction is False:
        checkpoint.left_controls_open = options.variance_reduction == "auto"
    if checkpoint.version == 1 and any(name not in model.counted for name in model.species.keys() - model.fixed):
        model = model.with_origin(model.origin._replace(rounds_all=True))
    seed = experiment.seed if checkpoint.seed is None else checkpoint.seed
    return checkpoint, dataclasses.replace(experiment, model=model, seed=seed)
