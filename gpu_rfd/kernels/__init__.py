"""The C++ that CUDA and the CPU share, and the Python that completes it for one network.

There are two kernels, named for what lies across their lanes: `runs_across_lanes/` and `variants_across_lanes/`.
Each has a `Shape`, which knows its sizes and its memory. `shared/` has what both use. A shape enters `source.py`,
and one source text leaves, in which only the sizes and the formulas are generated.
"""
