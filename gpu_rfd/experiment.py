"""A design made concrete: the problems for a back end, and how to reduce what it records."""

from collections.abc import Sequence

import numpy as np

from gpu_rfd.backends.base import TALLIES, Backend, Batch
from gpu_rfd.design import Design
from gpu_rfd.errors import ModelError, RequestError
from gpu_rfd.lowering import lower
from gpu_rfd.model import Model
from gpu_rfd.model.scope import at_start
from gpu_rfd.network import Floats
from gpu_rfd.observables import Observables
from gpu_rfd.options import Options
from gpu_rfd.planner import plan
from gpu_rfd.problem import Problem
from gpu_rfd.statistics import Contrasts, Summary, summarise


def stream_key(seed: int, stream: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(1, np.uint64)[0])


class Experiment:
    """Everything that a worker needs to summarise any range of runs."""

    def __init__(
        self, model: Model, times: Floats, design: Design, options: Options, seed: int, spreads: bool = False
    ) -> None:
        self.times, self.seed, self.spreads, self.paths = times, seed, spreads, options.paths
        self.network = network = lower(model)
        self.plan = plan(network, design, options)
        self.contrasts = Contrasts.of(self.plan.contrasts)
        variants = self.plan.variants
        try:
            values = model.start_values([dict(v.values) for v in variants], [v.label for v in variants])
        except ModelError as error:
            raise RequestError(str(error)) from None
        labels = options.observables or model.default_observables
        if not labels:
            raise RequestError("The model has nothing to observe. Add a species, or give observables=.")
        self.observables = Observables(model, network, labels, values, times)

        def table(rows: Sequence[Floats | float]) -> Floats:
            return np.array([np.broadcast_to(row, len(variants)) for row in rows], dtype=float)

        triggers = [float(event.initial_value) for event in model.events]
        initial = table([*(values[name] for name in network.state), *triggers, 1.0])
        coefficients = table(at_start(network.coefficients, values))
        ends = np.cumsum([len(group.variants) for group in self.plan.groups])
        self.problems = [
            Problem(
                network,
                initial[:, end - len(group.variants) : end],
                coefficients[:, end - len(group.variants) : end],
                times,
                self.observables.readouts,
                stream_key(seed, group.stream),
                self.plan.fluctuation,
                self.plan.layout,
                options.precision,
            )
            for group, end in zip(self.plan.groups, ends, strict=True)
        ]

    @property
    def bytes_per_run(self) -> int:
        """Of a batch while it is reduced, with the temporary arrays."""
        variants, observables = len(self.plan.variants), len(self.observables.labels)
        terms, contrasts = len(self.contrasts.variant), len(self.plan.contrasts)
        recorded = 2 * self.observables.readouts.size * variants
        derived = observables * (variants + 3 + contrasts * (terms + 3) * (1 + self.spreads))
        return 8 * (len(self.times) * (recorded + derived) + len(TALLIES) * len(self.problems))

    def summarise(self, batches: Sequence[Batch], runs: int, backend: Backend) -> Summary:
        """Of the first `runs` runs in one batch for each problem."""
        xp = backend.xp
        parts = [batch.records[:runs] for batch in batches]
        values = self.observables.of(parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=3), xp)
        tallies = sum(batch.tallies[:runs] for batch in batches)
        return summarise(values, tallies, self.contrasts, xp, backend.to_host, spreads=self.spreads, paths=self.paths)
