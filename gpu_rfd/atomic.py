"""Writing a file so that it is either whole or as it was."""

import contextlib
import os
import secrets
import shutil
import sys
import time
from pathlib import Path

from gpu_rfd.errors import StorageError

_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")


def _refusal(path: Path, error: OSError) -> StorageError:
    is_held = sys.platform == "win32" and isinstance(error, PermissionError)
    remedy = "Close it in any program that has it open" if is_held else "Free some space"
    return StorageError(f"Cannot write {str(path)!r}: {error.strerror}. {remedy}, or choose another place.")


def _replace(scratch: Path, target: Path) -> None:
    """Windows cannot replace a file that is open, and its virus scanner and indexer open each new one for a moment."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            scratch.replace(target)
            return
        time.sleep(pause)
    scratch.replace(target)


def check_writable(path: Path) -> None:
    try:
        if path.exists() and not path.is_file():
            raise StorageError(f"Cannot write {str(path)!r}: it is a folder or a device. Give the name of a file.")
        if sys.platform == "win32" and path.exists():
            path.open("r+b").close()  # which fails while a spreadsheet shows it
        scratch = _scratch_beside(path.resolve())
        scratch.touch()
        scratch.unlink()
    except OSError as error:
        raise _refusal(path, error) from None


def write_atomically(path: Path, data: bytes) -> None:
    target = path.resolve()  # so that a link stays a link
    scratch = _scratch_beside(target)
    try:
        with scratch.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, scratch)
        _replace(scratch, target)
    except OSError as error:
        raise _refusal(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
