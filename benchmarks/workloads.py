"""The models and requests that are timed."""

import functools
import json
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import gpu_rfd as rfd
from gpu_rfd.expressions.tree import names_in

DATA = Path(os.environ.get("GPU_RFD_DATA", Path(__file__).parents[2] / "shared" / "data"))
CORPUS = DATA / "corpus"


def corpus_cases():
    """By file name, each published model's `system_size` and `t_end`."""
    if not CORPUS.is_dir():
        raise SystemExit(f"The published models are not at {CORPUS}. Set GPU_RFD_DATA.")
    return json.loads((CORPUS / "cases.json").read_text())


@dataclass(frozen=True)
class Workload:
    title: str
    source: str  # a bundled model, or a file under DATA
    t_end: float
    runs: int  # for one timing
    only: str | None = None  # the one parameter to vary; otherwise, all rates
    system_size: float = 1

    @property
    def path(self):
        return DATA / self.source if "/" in self.source else None

    @property
    def is_available(self):
        return self.path is None or self.path.exists()

    @functools.cached_property
    def model(self):
        return rfd.load(self.path, system_size=self.system_size) if self.path else rfd.load(self.source)

    @functools.cached_property
    def parameters(self):
        resolved = {self.model.scope.resolve(reaction.formula, "a law") for reaction in self.model.reactions}
        rates = set(names_in(*resolved)) - self.model.structural
        return [self.only] if self.only else [p for p, value in self.model.parameters.items() if p in rates and value]

    @property
    def times(self):
        return np.linspace(0, self.t_end, 11)

    def sensitivity(self, **options):
        defaults = {
            "parameters": self.parameters,
            "runs": self.runs,
            "seed": 1,
            "backend": "cpu",
            "threads": 1,
            "variance_reduction": False,
        }
        return rfd.sensitivity(self.model, self.times, **{"difference": "forward", **defaults, **options})


BIRTH_DEATH = Workload("Birth–death, c2, t = 100", "birth-death", 100, 16384, only="c2")
RHO_PAIR = Workload("Rho, c1, t = 10", "rho-gtpase", 10, 512, only="c1")
RHO = Workload("Rho, all 23 rates, t = 10", "rho-gtpase", 10, 64)
MULTISTATE = Workload("`multistate.net`, 6 rates, t = 10", "networks/multistate.net", 10, 512)
MULTISITE = Workload("`multisite2.net`, 6 rates, t = 1", "networks/multisite2.net", 1, 128)
EGFR = Workload("`egfr_net.net`, 37 rates, t = 1", "networks/egfr_net.net", 1, 32)
REPRESSILATOR = Workload("`BIOMD0000000012.xml`, t = 300", "biomodels/BIOMD0000000012.xml", 300, 64)
FCERI = Workload("`fceri_gamma2.net`, 18 rates, t = 10", "networks/fceri_gamma2.net", 10, 64)


def available(*workloads):
    for workload in workloads:
        if not workload.is_available:
            print(f"Skipped {workload.source}: it is not under {DATA}. Set GPU_RFD_DATA.\n")
    return [workload for workload in workloads if workload.is_available]
