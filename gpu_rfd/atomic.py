"""Writing a file so that it is either whole or as it was."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path

from gpu_rfd.errors import StorageError


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")


def _refusal(path: Path, error: OSError) -> StorageError:
    return StorageError(f"Cannot write {str(path)!r}: {error.strerror}. Free some space, or choose another place.")


def check_writable(path: Path) -> None:
    try:
        if path.exists() and not path.is_file():
            raise StorageError(f"Cannot write {str(path)!r}: it is a folder or a device. Give the name of a file.")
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
        scratch.replace(target)
    except OSError as error:
        raise _refusal(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
