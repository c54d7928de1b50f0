"""From a path to text: compression, COMBINE archives and encodings."""

import codecs
import gzip
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

from gpu_rfd import limits
from gpu_rfd.errors import ModelError, listing
from gpu_rfd.formats.xml import checked_xml

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
ZIP_MARK = b"PK\x03\x04"
DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError, RuntimeError)


@dataclass(frozen=True)
class Source:
    """Holds the text of a model, and a way to open the files that it refers to by relative path."""

    text: str
    neighbour: Callable[[str], "Source"]


def read_source(path: Path) -> Source:
    data = read_bytes(path)
    if data.startswith(ZIP_MARK):
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
        except DAMAGE as error:
            raise _cannot_unpack(error) from None
        return _read_entry(archive, _main_entry(archive))
    return Source(decode(data), lambda relative: read_source(path.parent / relative))


def read_bytes(path: Path) -> bytes:
    """Return what a file holds, unpacked if it is gzipped."""
    try:
        with path.open("rb") as stream:
            data = _read_limited(stream)
    except OSError as error:
        raise ModelError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    try:
        return _read_limited(gzip.GzipFile(fileobj=io.BytesIO(data))) if data.startswith(b"\x1f\x8b") else data
    except DAMAGE as error:
        raise _cannot_unpack(error) from None


def _cannot_unpack(error: Exception) -> ModelError:
    cause = "it is cut short" if isinstance(error, EOFError) else error
    return ModelError(f"The file cannot be unpacked ({cause}). Get a fresh copy of it.")


def _read_limited(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    data = stream.read(limits.FILE_BYTES + 1)
    if len(data) > limits.FILE_BYTES:
        raise ModelError(f"The file is larger than the limit of {limits.FILE_BYTES // 2**20} MiB. Is it the right one?")
    return data


def decode(data: bytes) -> str:
    """Return text in any common encoding, with plain line ends."""
    encodings = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)][:1]
    if not encodings and 0 in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    if not encodings:
        # Editors often re-save a file without touching its declaration, so valid UTF-8 comes first.
        declared = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!(?i:utf))([\w.-]+)""", data)
        encodings = ["utf-8-sig", *([declared[1].decode()] if declared else []), "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    raise ModelError("The file is not text. Give an SBML, Antimony or BioNetGen .net file.")


def _read_entry(archive: zipfile.ZipFile, name: str) -> Source:
    name = posixpath.normpath(name).lstrip("/")
    entries = {posixpath.normpath(entry): entry for entry in archive.namelist()}
    try:
        with archive.open(entries[name]) as stream:
            text = decode(_read_limited(stream))
    except (KeyError, *DAMAGE):
        raise ModelError(f"The archive's entry {name!r} is missing or damaged. Get a fresh copy.") from None
    return Source(text, lambda relative: _read_entry(archive, posixpath.join(posixpath.dirname(name), relative)))


def _main_entry(archive: zipfile.ZipFile) -> str:
    """Return the archive's master model, or else its only one."""
    names = archive.namelist()
    models = [name for name in names if name.lower().endswith((".xml", ".sbml", ".ant", ".net"))]
    if "manifest.xml" in names:
        models.remove("manifest.xml")
        manifest = ElementTree.fromstring(checked_xml(_read_entry(archive, "manifest.xml").text))
        listed = [entry for entry in manifest if "sbml" in entry.get("format", "").lower()]
        masters = [entry for entry in listed if entry.get("master") in ("true", "1")]
        models = [entry.get("location", "") for entry in masters or listed] or models
    if len(models) != 1:
        found = f"several models and marks none as the master: {listing(models)}" if models else "no model"
        raise ModelError(f"The archive holds {found}. Unpack it and load the model's own file.")
    return models[0]
