"""A kernel with further entry points, through which a test calls its parts."""

import numpy as np

from gpu_rfd.backends.cpu.backend import vector_bytes
from gpu_rfd.backends.cpu.compiler import find_compiler
from gpu_rfd.backends.cpu.libraries import load_library
from gpu_rfd.examples.bundled import birth_death
from gpu_rfd.kernels.layouts import shape_for
from gpu_rfd.kernels.source import kernel_source
from gpu_rfd.options import Options
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.planner import make_plan


def probed_kernel(precision, probes):
    [group] = make_plan(birth_death(), np.ones(1), Design(), Options(precision=precision), seed=1).groups
    shape = shape_for(group, vector_bytes() // (8 if precision == "double" else 4))
    return load_library([kernel_source(shape) + probes], find_compiler())
