"""A few runs whose whole state is kept. They have streams of their own, so they cannot bias an estimate."""

from typing import NamedTuple

import numpy as np

from gpu_rfd.arrays import Floats
from gpu_rfd.backends.corrections import at_each_stop
from gpu_rfd.ensemble.engine import Engine
from gpu_rfd.ensemble.progress import Purpose
from gpu_rfd.lowering.array_formulas import ArrayFormulas
from gpu_rfd.lowering.network import Network
from gpu_rfd.planning.plan import Plan


class Survey(NamedTuple):
    """In a sweep, the variants of each point follow those of the point before, as further variants."""

    network: Network
    times: Floats
    records: Floats  # (readout, variant, time, run): the rows but for the constant one, and then any other readouts
    coefficients: Floats  # (coefficient, variant, run or 1)
    constants: dict[str, Floats]  # of the observables, as (variant, 1, run or 1)
    trials: float  # of an average run

    @property
    def variants(self) -> int:
        return int(self.records.shape[1])

    @property
    def runs(self) -> int:
        return int(self.records.shape[3])

    def of_variants(self, some: slice) -> "Survey":
        constants = {name: value[some] for name, value in self.constants.items()}
        return self._replace(
            records=self.records[:, some], coefficients=self.coefficients[:, some], constants=constants
        )

    def at(self, times: Floats) -> tuple[ArrayFormulas, Floats, Floats]:
        """Return the network's formulas, the states (row, variant, time × run) at some times, and each one's time."""
        x = np.ones((self.network.rows.size, self.variants, len(times), self.runs))
        x[:-1] = self.records[: len(x) - 1, :, np.searchsorted(self.times, times)]
        formulas = ArrayFormulas(self.network, at_each_stop(self.coefficients, len(times)))
        return formulas, x.reshape(*x.shape[:2], -1), np.repeat(times, self.runs)

    def mean(self, values: Floats) -> Floats:
        """Turn (..., time × run) into (..., time)."""
        return np.asarray(values.reshape(*values.shape[:-1], -1, self.runs) @ np.full(self.runs, 1 / self.runs))


def survey(
    engine: Engine,
    plan: Plan,
    times: Floats,
    runs: int,
    only_nominal: bool = False,
    purpose: str = "to plan the control variates",
) -> list[Survey]:
    """Survey each group of a plan, with so many runs at each point."""
    times, points, all_runs = np.unique(times), plan.round_size, range(runs * plan.round_size)
    summaries = engine.evaluate(plan.recording_states(times), runs, Purpose(purpose, serves=None))
    paths, constants = summaries.all_paths, plan.constants_for(all_runs)

    def by_point(table: Floats) -> Floats:
        """Turn (..., variant, run or 1) into (..., point × variant, run or 1)."""
        if table.shape[-1] == 1:
            table = np.repeat(table, points, axis=-1)
        table = np.moveaxis(table.reshape(*table.shape[:-1], -1, points), -1, -3)
        return table.reshape(*table.shape[:-3], -1, table.shape[-1])

    surveys, first = [], 0
    for group in plan.groups:
        count = 1 if only_nominal else group.variants
        kept = slice(first, first + count)
        records = by_point(paths[..., kept].transpose(2, 1, 3, 0)).swapaxes(1, 2)
        coefficients = by_point(group.values_for(all_runs)[1][:, :count])
        theirs = {
            name: by_point(value.reshape(-1, value.shape[-1]).T[kept])[:, None] for name, value in constants.items()
        }
        surveys.append(
            Survey(plan.network, times, records, coefficients, theirs, summaries.tallies[0] / summaries.runs)
        )
        first += group.variants
    return surveys
