"""The back end for other accelerators, and for CPUs without a compiler.

A group enters, and the trial of `cpu_reference` advances its runs inside a `lax.while_loop`. Records leave.
"""
