"""What NVRTC makes of each flavour of the kernel. These are counts and not timings, so they need no GPU."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import gpu_rfd as rfd
from benchmarks import sass, workloads
from benchmarks.measuring import report, table
from gpu_rfd.backends.cupy.backend import BLOCK, cuda_source
from gpu_rfd.backends.cupy.device import NVRTC_OPTIONS
from gpu_rfd.examples.bundled import birth_death, gene_expression, pulsed_enzyme, rho_gtpase
from gpu_rfd.kernels.layouts import cuda_shape
from gpu_rfd.leaps.length import with_leaps
from gpu_rfd.options import Options
from gpu_rfd.planning.design import gradient
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.steps.given import Wishes, asked_steps
from tests.emulated_gpu import nvrtc

ARCHITECTURES = {75: 1024, 80: 2048, 89: 1536, 90: 2048, 120: 1536}  # with the most threads of a multiprocessor


class Flavour(NamedTuple):
    """The kernel of a default gradient, apart from what is given."""

    model: Callable[[], rfd.Model]
    parameters: list[str] | None = None
    precision: str = "double"
    fluctuation: float | str = "auto"
    is_pilot: bool = False
    method: str = "rfd"
    is_stiff: bool = False

    @property
    def shape(self):
        model = self.model()
        options = Options(precision=self.precision, fluctuation=self.fluctuation, method=self.method)
        experiment = Experiment.of(model, np.ones(1), options, seed=1)
        experiment = with_leaps(experiment, is_stiff=True) if self.is_stiff else experiment
        steps = asked_steps(model, Wishes(self.parameters), automatic=False) if self.parameters != [] else []
        plan = make_plan(experiment.as_pilot(1) if self.is_pilot else experiment, gradient(steps))
        return cuda_shape(plan.groups[0])


def egfr():
    return workloads.EGFR.model


FLAVOURS = {
    "Birth–death, both rates": Flavour(birth_death),
    "Gene expression, all rates": Flavour(gene_expression),
    "Rho, `simulate`": Flavour(rho_gtpase, []),
    "Rho, c1": Flavour(rho_gtpase, ["c1"]),
    "Rho, c1, single": Flavour(rho_gtpase, ["c1"], "single"),
    "Rho, all rates": Flavour(rho_gtpase),
    "Rho, all rates, single": Flavour(rho_gtpase, None, "single"),
    "Rho, all rates, tight": Flavour(rho_gtpase, fluctuation=0),
    "`egfr_net.net`, all rates": Flavour(egfr),
    "Laws, time and events, lazy": Flavour(pulsed_enzyme, fluctuation=0.001),
    "Laws, time and events, tight": Flavour(pulsed_enzyme, fluctuation=0),
}


@functools.cache
def _available():
    return {name: f.shape for name, f in FLAVOURS.items() if f.model is not egfr or workloads.available(workloads.EGFR)}


def binary_of(shape, architecture, version=12, options=()):
    return nvrtc.binary(cuda_source(shape), (*NVRTC_OPTIONS, *options), architecture, version)


def trial_of(shape, architecture):
    return sass.shortest_trial(cuda_source(shape), binary_of(shape, architecture, options=["-lineinfo"]).cubin)


def registers():
    """Registers and occupancy in CUDA"""
    rows = []
    for name, shape in _available().items():
        binaries = [binary_of(shape, architecture) for architecture in ARCHITECTURES]
        cells = [
            f"{binary.registers} ({nvrtc.resident_threads(binary.registers, BLOCK, most) / most:.0%})"
            for binary, most in zip(binaries, ARCHITECTURES.values(), strict=True)
        ]
        rows.append([name, *cells, max(b.local_bytes for b in binaries), max(b.spilled_bytes for b in binaries)])
    return table(["Kernel", *(f"sm_{a}" for a in ARCHITECTURES), "Local bytes", "Spilled bytes"], rows)


def instructions():
    """The instructions of a trial in CUDA"""
    rows = []
    for name, shape in _available().items():
        trial, bounds = trial_of(shape, 80), "tight" if shape.group.layout == "runs" else "lazy"
        rows.append([name, bounds, shape.group.variants, shape.lanes, len(trial), *sass.counts(trial).values()])
    return table(["Kernel", "Bounds", "Variants", "Threads a run", "Instructions", *sass.KINDS], rows)


if __name__ == "__main__":
    report([registers, instructions])
