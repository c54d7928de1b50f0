"""The kernel of the sums over runs that `cpu_reference/sums.py` defines."""
