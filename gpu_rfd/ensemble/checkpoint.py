"""Checkpoints: a NumPy `.npz` archive of moments with a JSON header, and no pickles."""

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
from gpu_rfd.ensemble.moments import Moments, Summary
from gpu_rfd.errors import StorageError
from gpu_rfd.planning.design import Design

FORMAT, FORMAT_VERSION = "gpu-rfd checkpoint", 2
DESIGN = "parameters, steps or scenarios"
_NOTE = "note_"
_MOMENTS = ("nominal", "contrasts", "spreads")
_LEAST_SECONDS = 1.0  # between saves; also, saving takes at most a twentieth of the time


class Saved(NamedTuple):
    summary: Summary
    seed: int
    goal: int  # the number of runs that was being worked towards
    backends: list[str]


class Notes(NamedTuple):
    """What a question needs to state the same design again."""

    facts: Any  # as JSON
    arrays: dict[str, NDArray[Any]]


class Checkpoint:
    """`request` holds all that must match for saved runs to belong to the same ensemble, apart from the design."""

    def __init__(self, path: str | os.PathLike[str], request: Mapping[str, Any], seed: int | None) -> None:
        self.path, self.request = Path(path).expanduser(), json.loads(json.dumps(request))
        self.version = FORMAT_VERSION  # a file keeps its version, which tells how its steps were sized
        self.notes: Notes | None = None
        check_writable(self.path)
        self.resumable = self._read(seed) if self.path.exists() else None
        self._due = time.perf_counter() + _LEAST_SECONDS

    def adopt(self, design: Design, notes: Notes | None = None, afresh: bool = False) -> None:
        """Saved runs must be of this design, unless it is to replace them `afresh`."""
        contrasts = [[(*variant, weight) for variant, weight in contrast.items()] for contrast in design.contrasts]
        entries = {
            DESIGN: hashlib.sha256(json.dumps(contrasts).encode()).hexdigest(),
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
        summary, started = saved.summary, time.perf_counter()
        if self.resumable and self.resumable.summary.runs == summary.runs:
            return
        header = {"format": FORMAT, "version": self.version, "request": self.request, "runs": summary.runs}
        header |= {"seed": saved.seed, "goal": saved.goal, "backends": saved.backends}
        arrays: dict[str, Any] = {"differed": summary.differed, "tallies": summary.tallies}
        if self.notes:
            header["notes"] = self.notes.facts
            arrays |= {_NOTE + name: array for name, array in self.notes.arrays.items()}
        for name in _MOMENTS:
            if moments := getattr(summary, name):
                arrays |= {f"{name}_mean": moments.mean, f"{name}_scatter": moments.scatter}
        buffer = io.BytesIO()
        np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        write_atomically(self.path, buffer.getvalue())
        self.resumable = saved
        self._due = started + max(_LEAST_SECONDS, 20 * (time.perf_counter() - started))

    def _refusal(self, problem: str, remedy: str = "Move it away, or give another file.") -> StorageError:
        return StorageError(f"The checkpoint {str(self.path)!r} {problem}. It is left untouched. {remedy}")

    def _read(self, seed: int | None) -> Saved:
        try:
            with zipfile.ZipFile(self.path) as archive:  # reading an entry whole checks its CRC
                entries = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()}
            arrays = {name: np.lib.format.read_array(data, allow_pickle=False) for name, data in entries.items()}
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError
            if header["version"] > FORMAT_VERSION:
                raise self._refusal(f"has format version {header['version']}", "Upgrade gpu-rfd to open it.")
            nominal, contrasts, *spreads = (
                Moments(header["runs"], arrays[f"{name}_mean"], arrays[f"{name}_scatter"])
                for name in _MOMENTS[: 2 + header["request"]["variance"]]
            )
            summary = Summary(
                nominal, contrasts, arrays["differed"], arrays["tallies"], spreads[0] if spreads else None
            )
            saved = Saved(summary, header["seed"], header["goal"], header["backends"])
        except StorageError:
            raise
        except Exception as error:  # damage shows up as almost any error of zipfile, NumPy or json
            raise self._refusal("is damaged, or is not a checkpoint") from error
        self._require_same(
            self.request | ({} if seed is None else {"seed": seed}), header["request"] | {"seed": saved.seed}
        )
        self.request, self.version = header["request"], header["version"]
        if "notes" in header:
            noted = {name.removeprefix(_NOTE): array for name, array in arrays.items() if name.startswith(_NOTE)}
            self.notes = Notes(header["notes"], noted)
        return saved
