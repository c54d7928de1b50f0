"""Prints the figures of `docs/performance.md`. Name sections to run only those: `python -m benchmarks ratios`."""

import sys

from benchmarks import (
    cuda,
    delays,
    ensembles,
    growth,
    headline,
    installed,
    precision,
    published,
    questions,
    tables,
    tenfold,
)
from benchmarks.measuring import report

if __name__ == "__main__":
    report(
        [
            *(precision.time_to_precision, precision.gains, precision.published_gains),
            *(published.published, published.plans),
            installed.commands,
            *(headline.ratios, headline.forcing, headline.threads, headline.start_up, headline.jax),
            *(questions.sweeps, questions.steady_states, delays.costs),
            *(tables.reading, tables.many_cells),
            *(growth.network_size, growth.parameter_count, growth.largest_network, tenfold.tenfold),
            *(ensembles.cluster, ensembles.many_runs, ensembles.crashes),
            *(cuda.registers, cuda.instructions),
        ],
        sys.argv[1:],
    )
