"""A kernel with further entry points, through which a test calls its parts."""

from gpu_rfd.backends.cpu.backend import vector_bytes
from gpu_rfd.backends.cpu.compiler import find_compiler
from gpu_rfd.backends.cpu.libraries import load_library
from gpu_rfd.examples.bundled import birth_death
from gpu_rfd.kernels.layouts import shape_for
from gpu_rfd.kernels.source import kernel_source
from tests.support import group_of


def probed_kernel(precision, probes):
    group = group_of(birth_death(), precision=precision)
    shape = shape_for(group, vector_bytes() // (8 if precision == "double" else 4))
    return load_library([kernel_source(shape) + probes], find_compiler())
