"""The errors and the warning that users meet."""

import difflib
import sys
import warnings
from collections.abc import Hashable, Iterable
from types import FrameType
from typing import Self


class RfdError(Exception):
    """This is the base of every error that a user can cause."""


class ModelError(RfdError, ValueError):
    """A model, or the file that holds it, is malformed or unsupported."""


class RequestError(RfdError, ValueError):
    """An argument is invalid, or asks for more than can be done."""


class VariantError(RequestError):
    """A step or a scenario gives a value that the model cannot take."""


class BackendError(RfdError):
    """A back end cannot run here."""


class UnsupportedError(BackendError):
    """A back end works, but lacks a feature that the question needs."""


class WrongResultError(BackendError):
    """A back end ran, but disagrees with the reference."""


class SimulationError(RfdError):
    """A run reached a state from which it cannot go on."""

    _among: frozenset[Hashable] = frozenset()

    def among(self, variants: Iterable[Hashable]) -> Self:
        """Note the variants that the run was advancing, so that the one to blame is soon found."""
        self._among = frozenset(variants)
        return self

    def involves(self, variants: Iterable[Hashable]) -> bool:
        return not self._among.isdisjoint(variants)


class TrialLimitError(SimulationError):
    """A run of a pilot takes far more trials than the nominal process does."""


class TooManyStatesError(SimulationError):
    """The master equation is too large to solve."""

    def __str__(self) -> str:
        return (
            f'The master equation is too large, as {self.args[0]}. Use method="rfd", which simulates. If a count '
            "grows without end, there is also no steady state."
        )


class StorageError(RfdError):
    """A checkpoint or a result file cannot be read or written."""


class RfdWarning(UserWarning):
    """The result is computed, but there is something to know about it."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gpu_rfd"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RfdWarning, stacklevel=level)


def listing(names: Iterable[str], most: int = 8) -> str:
    """Quote some names for a message."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return the sentence that follows "unknown name": the nearest match, or else the choices."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    if nearest := difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5):
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from {listing(choices)}." if choices else "There are none to choose from."


FAILURES = (VariantError, SimulationError)  # of a variant whose values are invalid, and of one whose run fails
