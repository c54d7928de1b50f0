"""The kernel for tight bounds on a small network, which is unrolled. A lane holds one run."""
