"""The C++ that CUDA and the CPU share.

A group and a number of lanes enter. One source text leaves, in which only the formulas and sizes are
generated, together with the layout of the memory that it works on.
"""
