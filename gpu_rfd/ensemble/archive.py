"""The file of a checkpoint: a NumPy `.npz` archive with a JSON header, and no pickles."""

import contextlib
import io
import json
import os
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from gpu_rfd.atomic import check_writable, write_atomically
from gpu_rfd.errors import StorageError

_LEAST_SECONDS = 1.0  # between saves
_PAUSE_FACTOR = 20  # and at least this many times as long as saving takes


class Archive:
    """`request` holds all that must match for what is saved to belong to the same question."""

    format: str
    newest_version: int

    def __init__(self, path: str | os.PathLike[str], request: Mapping[str, Any]) -> None:
        self.path, self.request = Path(path).expanduser(), json.loads(json.dumps(request))
        self.version = self.newest_version  # a file keeps its version
        check_writable(self.path)
        self._due = time.perf_counter() + _LEAST_SECONDS

    @property
    def is_due(self) -> bool:
        return time.perf_counter() >= self._due

    def write(self, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        """Replace the file, whole or not at all."""
        started, buffer = time.perf_counter(), io.BytesIO()
        header = {"format": self.format, "version": self.version, "request": self.request, **header}
        np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        write_atomically(self.path, buffer.getvalue())
        self._due = started + max(_LEAST_SECONDS, _PAUSE_FACTOR * (time.perf_counter() - started))

    @contextlib.contextmanager
    def contents(self, seed: int | None) -> Iterator[tuple[dict[str, Any], dict[str, NDArray[Any]]]]:
        """Yield the header and the arrays. Whatever goes wrong while they are unpacked counts as damage.

        The file must be of this request and of any given seed. Its own request and version are then taken over.
        """
        try:
            with zipfile.ZipFile(self.path) as archive:  # reading an entry whole checks its CRC
                entries = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()}
            arrays = {name: np.lib.format.read_array(data, allow_pickle=False) for name, data in entries.items()}
            header = json.loads(arrays["header"].tobytes())
            if not header["format"].startswith("gpu-rfd"):
                raise ValueError
            if header["format"] != self.format:
                self.refuse_other("the question")
            if header["version"] > self.newest_version:
                raise self._refusal(f"has format version {header['version']}", "Upgrade gpu-rfd to open it.")
            asked = self.request | {"seed": header["seed"] if seed is None else seed}
            self.require_same(asked, header["request"] | {"seed": header["seed"]})
            yield header, arrays
        except StorageError:
            raise
        except Exception as error:  # damage shows up as almost any error of zipfile, NumPy or json
            raise self._refusal("is damaged, or is not a checkpoint") from error
        self.request, self.version = header["request"], header["version"]

    def require_same(self, ours: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
        if differing := [name for name, value in ours.items() if saved.get(name) != value]:
            self.refuse_other(", ".join(differing))

    def refuse_other(self, differing: str) -> NoReturn:
        raise self._refusal(
            f"belongs to another request, which differs in: {differing}",
            "Repeat the original call, or give another file.",
        )

    def _refusal(self, problem: str, remedy: str = "Move it away, or give another file.") -> StorageError:
        return StorageError(f"The checkpoint {str(self.path)!r} {problem}. It is left untouched. {remedy}")
