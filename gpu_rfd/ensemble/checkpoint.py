"""Checkpoints: a NumPy `.npz` archive of statistics with a JSON header, and no pickles."""

import hashlib
import io
import json
import os
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.atomic import check_writable, write_atomically
from gpu_rfd.errors import StorageError
from gpu_rfd.planning.bins import Bins
from gpu_rfd.planning.design import Design
from gpu_rfd.summaries.mosaic import Mosaic, Tile, joined
from gpu_rfd.summaries.summary import Summary

FORMAT, FORMAT_VERSION = "gpu-rfd checkpoint", 3
DESIGN = "parameters, steps or scenarios"  # the entry of a request that holds its design's digest
_NOTE = "note_"  # the start of the names of the arrays in `Notes`
_LEAST_SECONDS = 1.0  # between saves
_PAUSE_FACTOR = 20  # and at least this many times as long as saving takes


class Saved(NamedTuple):
    """An ensemble as far as it has come."""

    mosaic: Mosaic
    seed: int
    goal: int  # the number of runs that was being worked towards
    backends: list[str]


class Notes(NamedTuple):
    """What a question needs to state the same design again."""

    facts: Any  # as JSON
    arrays: dict[str, NDArray[Any]]


def _tile_suffix(index: int) -> str:
    return f"_{index}" if index else ""


def _tiles(header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> tuple[Tile, ...]:
    single_tile = [(0, 1, header["runs"])]  # as in format version 1, which had no sweeps
    tiles = []
    for index, (start, stop, runs) in enumerate(header.get("tiles", single_tile)):
        suffix = _tile_suffix(index)
        of_tile = {name.removesuffix(suffix): array for name, array in arrays.items() if name.endswith(suffix)}
        tiles.append(Tile(range(start, stop), Summary.from_arrays(of_tile, runs)))
    return tuple(tiles)


class Checkpoint:
    """`request` holds all that must match for saved runs to belong to the same ensemble, apart from the design."""

    def __init__(self, path: str | os.PathLike[str], request: Mapping[str, Any], seed: int | None) -> None:
        self.path, self.request = Path(path).expanduser(), json.loads(json.dumps(request))
        self.version = FORMAT_VERSION  # a file keeps its version, which tells how its steps were sized
        self.notes: Notes | None = None
        self.bins: Bins | None = None
        self.left_controls_open = False  # whether the saved runs were asked for with variance_reduction="auto"
        check_writable(self.path)
        self.resumable = self._read(seed) if self.path.exists() else None
        self._due = time.perf_counter() + _LEAST_SECONDS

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
            self._require_same(entries, self.request)
        self.request, self.notes = self.request | entries, notes

    def refuse_other(self, differing: str) -> NoReturn:
        raise self._refusal(
            f"belongs to another request, which differs in: {differing}",
            "Repeat the original call, or give another file.",
        )

    def _require_same(self, ours: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
        if differing := [name for name, value in ours.items() if saved.get(name) != value]:
            self.refuse_other(", ".join(differing))

    @property
    def is_due(self) -> bool:
        return time.perf_counter() >= self._due

    def save(self, saved: Saved) -> None:
        """Replace the file, whole or not at all, unless it already has these runs."""
        mosaic, started = saved.mosaic, time.perf_counter()
        if self.resumable and self.resumable.mosaic.runs == mosaic.runs:
            return
        header = {"format": FORMAT, "version": self.version, "request": self.request, "runs": mosaic.runs}
        header |= {"seed": saved.seed, "goal": saved.goal, "backends": saved.backends}
        header |= {"left_controls_open": self.left_controls_open}
        arrays: dict[str, Any] = {"tallies": mosaic.tallies}
        tiles = joined(mosaic.tiles)
        header["tiles"] = [(tile.points.start, tile.points.stop, tile.summary.runs) for tile in tiles]
        for index, tile in enumerate(tiles):
            arrays |= {name + _tile_suffix(index): array for name, array in tile.summary.to_arrays().items()}
        if self.bins:
            arrays["edges"] = self.bins.edges
        if self.notes:
            header["notes"] = self.notes.facts
            arrays |= {_NOTE + name: array for name, array in self.notes.arrays.items()}
        buffer = io.BytesIO()
        np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        write_atomically(self.path, buffer.getvalue())
        self.resumable = saved
        self._due = started + max(_LEAST_SECONDS, _PAUSE_FACTOR * (time.perf_counter() - started))

    def _refusal(self, problem: str, remedy: str = "Move it away, or give another file.") -> StorageError:
        return StorageError(f"The checkpoint {str(self.path)!r} {problem}. It is left untouched. {remedy}")

    def _read(self, seed: int | None) -> Saved:
        """Also takes over the file's request, version, bins and notes."""
        try:
            with zipfile.ZipFile(self.path) as archive:  # reading an entry whole checks its CRC
                entries = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()}
            arrays = {name: np.lib.format.read_array(data, allow_pickle=False) for name, data in entries.items()}
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError
            if header["version"] > FORMAT_VERSION:
                raise self._refusal(f"has format version {header['version']}", "Upgrade gpu-rfd to open it.")
            mosaic = Mosaic(header["runs"], arrays["tallies"], _tiles(header, arrays))
            saved = Saved(mosaic, header["seed"], header["goal"], header["backends"])
        except StorageError:
            raise
        except Exception as error:  # damage shows up as almost any error of zipfile, NumPy or json
            raise self._refusal("is damaged, or is not a checkpoint") from error
        asked = self.request | {"seed": saved.seed if seed is None else seed}
        self._require_same(asked, header["request"] | {"seed": saved.seed})
        self.request, self.version = header["request"], header["version"]
        self.left_controls_open = header.get("left_controls_open", False)
        self.bins = Bins(arrays["edges"]) if "edges" in arrays else None
        if "notes" in header:
            noted = {name.removeprefix(_NOTE): array for name, array in arrays.items() if name.startswith(_NOTE)}
            self.notes = Notes(header["notes"], noted)
        return saved
