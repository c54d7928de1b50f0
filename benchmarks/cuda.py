"""What ptxas makes of each flavour of the kernel. It needs NVRTC but no GPU."""

import numpy as np

from benchmarks.measuring import table
from gpu_rfd.backends.cupy import BLOCK, NVRTC_OPTIONS, cuda_shape, cuda_source
from gpu_rfd.examples.bundled import birth_death, pulsed_enzyme, rho_gtpase
from gpu_rfd.options import Options
from gpu_rfd.planning.design import gradient
from gpu_rfd.planning.planner import make_plan
from gpu_rfd.questions.steps.given import Wishes, asked_steps
from tests.emulated_gpu import nvrtc

# The most threads that a multiprocessor holds. Each of them has 65,536 registers.
ARCHITECTURES = {75: 1024, 80: 2048, 89: 1536, 90: 2048, 120: 1536}
FLAVOURS = {
    "Birth–death pair": (birth_death, ["c2"], {}),
    "Birth–death pair, single": (birth_death, ["c2"], {"precision": "single"}),
    "Rho pair": (rho_gtpase, ["c1"], {}),
    "Rho pair, single": (rho_gtpase, ["c1"], {"precision": "single"}),
    "Rho gradient, tight": (rho_gtpase, None, {"fluctuation": 0}),
    "Rho gradient, lazy": (rho_gtpase, None, {"fluctuation": 0.1}),
    "Rho gradient, lazy, single": (rho_gtpase, None, {"fluctuation": 0.1, "precision": "single"}),
    "Laws, time and events, tight": (pulsed_enzyme, None, {"fluctuation": 0}),
    "Laws, time and events, lazy": (pulsed_enzyme, None, {"fluctuation": 0.1}),
}


def usage_of(flavour, architecture):
    build, parameters, options = FLAVOURS[flavour]
    model = build()
    design = gradient(asked_steps(model, Wishes(parameters, difference="forward"), automatic=False))
    [group] = make_plan(model, np.ones(1), design, Options(**options), seed=1).groups
    return nvrtc.usage(cuda_source(cuda_shape(group)), NVRTC_OPTIONS, architecture)


def registers():
    """Registers and occupancy in CUDA"""
    rows = []
    for flavour in FLAVOURS:
        usages = {architecture: usage_of(flavour, architecture) for architecture in ARCHITECTURES}
        cells = []
        for architecture, usage in usages.items():
            blocks = 65536 // (BLOCK * -(-usage.registers // 8) * 8)  # registers are granted in eights
            cells.append(f"{usage.registers} ({min(1, blocks * BLOCK / ARCHITECTURES[architecture]):.0%})")
        rows.append([flavour, *cells, *(max(usage[field] for usage in usages.values()) for field in (1, 2))])
    return table(["Kernel", *(f"sm_{a}" for a in ARCHITECTURES), "Local bytes", "Spilled bytes"], rows)
