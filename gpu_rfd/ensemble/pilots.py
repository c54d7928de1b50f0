"""Keeps the ensembles of a pilot until the runs that it serves are saved.

A pilot follows from the seed. So one that starts over asks for the same ensembles again, and finds them here.
"""

import hashlib

from gpu_rfd.ensemble.checkpoint import Checkpoint, Saved
from gpu_rfd.planning.plan import Plan
from gpu_rfd.summaries.by_point import Summaries


class PilotMemory:
    """Without a checkpoint it lasts for one call."""

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self.checkpoint = checkpoint
        self.summaries_by_key: dict[str, Summaries] = checkpoint.pilots if checkpoint else {}

    def place_for(self, plan: Plan, runs: int) -> "_Place":
        observables = plan.observables
        arrays = [plan.times, *plan.contrasts, *([observables.bins.edges] if observables.bins else [])]
        facts = (
            plan.experiment.model.fingerprint,
            observables.labels,
            plan.variants,
            [(g.key, g.stepper) for g in plan.groups],
        )
        facts_too = (
            runs,
            plan.keeps_spreads,
            plan.experiment.keeps_paths,
            plan.experiment.trial_limit,
            [array.tolist() for array in arrays],
        )
        return _Place(self, hashlib.sha256(repr((facts, facts_too)).encode()).hexdigest(), plan.experiment.seed)


class _Place:
    def __init__(self, memory: PilotMemory, key: str, seed: int) -> None:
        self.memory, self.key = memory, key
        summaries = memory.summaries_by_key.get(key)
        self.resumable = Saved(summaries, seed, summaries.runs, []) if summaries else None

    @property
    def is_due(self) -> bool:
        return bool(self.memory.checkpoint and self.memory.checkpoint.is_due)

    def save(self, saved: Saved) -> None:
        self.memory.summaries_by_key[self.key] = saved.summaries
        if self.memory.checkpoint and self.is_due:
            self.memory.checkpoint.save_pilots(saved.seed)
