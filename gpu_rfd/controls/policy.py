"""When control variates are considered at all: by the option, the kind of question, and what a checkpoint holds."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpu_rfd.ensemble.checkpoint import Checkpoint, Saved
from gpu_rfd.errors import FAILURES
from gpu_rfd.options import Options
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.methods import Method
from gpu_rfd.summaries.statistics import NOMINAL_HALVES


class RuledOutError(Exception):
    """Says why an answer is the plain one."""


@contextlib.contextmanager
def ruled_out_by_failures() -> Iterator[None]:
    """If the model fails, the plain ensemble is left to say how."""
    try:
        yield
    except np.linalg.LinAlgError:
        raise RuledOutError("the linearised network is singular") from None
    except FAILURES:
        raise RuledOutError("a run failed while they were planned") from None


def has_controls(saved: Saved) -> bool:
    return NOMINAL_HALVES in saved.summaries.tiles[0].summary


@dataclass(frozen=True)
class Policy:
    options: Options
    method: Method
    checkpoint: Checkpoint | None
    is_binned: bool
    reduces_means: bool  # whether controls are automatic even without a difference to take

    @property
    def _saved(self) -> Saved | None:
        return self.checkpoint.resumable if self.checkpoint else None

    @property
    def uses_saved_controls(self) -> bool:
        return bool(self.options.variance_reduction and self._saved and has_controls(self._saved))

    @property
    def replaces_saved_runs(self) -> bool:
        """Say whether controls now pay, where the saved runs were too few for that.

        They come again, with the same paths.
        """
        if not (self.checkpoint and self._saved) or has_controls(self._saved):
            return False
        return self.checkpoint.left_controls_open and self.options.variance_reduction == "auto"

    def demands_controls(self, design: Design) -> bool:
        """Say whether they are due whatever they cost. It raises if they are not even to be considered."""
        options = self.options
        if not options.variance_reduction:
            raise RuledOutError("variance_reduction is False")
        if self.is_binned:
            raise RuledOutError("the probabilities of a distribution have no control variates")
        if options.variance_reduction != "auto" or self.uses_saved_controls:
            return True
        reasons = {
            "they were not asked for": not (design.contrasts or self.reduces_means),
            "they were not asked for with paths=True": options.paths,
            f'they were not asked for with method="{options.method}"': not self.method.suits_controls,
            "the checkpoint's runs have none": self._saved and not self.replaces_saved_runs,
        }
        for reason in itertools.compress(reasons, reasons.values()):
            raise RuledOutError(reason)
        return False
