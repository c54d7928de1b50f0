"""What control variates cost beside the plain runs, in the units of `planning/work.py`."""

from typing import NamedTuple

from gpu_rfd.lowering.drift import Drift
from gpu_rfd.planning import costs
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.plan import Plan
from gpu_rfd.planning.work import RunWork

SURVEY_RUNS = 8  # whose noise adds about a tenth to what the controls leave
_DENSE = 32  # quantities, up to which going forward is cheap for any observables


class Work(NamedTuple):
    """Counts the work for one point of a sweep."""

    plain_run: float
    run: float  # what controls add to it, apart from their intervals
    interval: float  # in one run
    interval_setup: float  # once
    interval_numbers: int  # of the weights
    output_numbers: int
    is_forward: bool

    @classmethod
    def of(cls, design: Design, plan: Plan, drift: Drift, trials: float) -> "Work":
        """`plan` and `trials` are those of a nominal run that is planned like the design."""
        network, layout, variants, size = plan.network, plan.groups[0].layout, len(design.variants), drift.size
        entries = len(plan.times) * len(plan.observables.labels)
        is_forward = size <= max(_DENSE, entries)
        matrix = size * (size if is_forward else entries)
        operations = costs.operations(drift.laws.values()) + 3 * drift.flows + len(drift.changes)
        groups = len(plan.experiment.method.grouped(design, layout).members)
        plain = RunWork.of(plan.groups[0], variants, groups, len(design.contrasts))
        sample = max(variants, 4) * (0.06 * matrix + 0.2 * operations + size)
        solving = 2000 + 10 * size**2 + size**3 / 2 if is_forward else 400 * len(drift.changes) + 60 * matrix
        surveying = 3 * SURVEY_RUNS * (plain.stop + variants * (6 * network.rows.size + 1.5 * operations))
        return cls(
            plain_run=plain.total(trials, len(plan.times), len(plan.observables.labels)),
            run=entries * (2 * plain.entry + 0.06 * variants * size),
            interval=plain.stop + sample,
            interval_setup=1.5 * (variants * solving + surveying),
            interval_numbers=variants * (matrix + 4 * size + 3 * SURVEY_RUNS * network.rows.size),
            output_numbers=variants * entries * size,
            is_forward=is_forward,
        )

    def of_a_run(self, intervals: int) -> float:
        return self.plain_run + self.run + intervals * self.interval

    def of_setting_up(self, intervals: int) -> float:
        return SURVEY_RUNS * self.plain_run + intervals * self.interval_setup

    def numbers(self, intervals: int) -> int:
        return self.output_numbers + intervals * self.interval_numbers
