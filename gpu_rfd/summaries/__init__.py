"""What is kept of runs once they are done: statistics that merge, whose size does not grow with the runs.

`reduction.py` has the back end add each batch to the running sums of `cpu_reference/sums.py`. When they are needed,
each statistic of `statistics.py` is computed from those. A `Summary` holds them, inside a `Summaries` that knows which
points of a sweep it covers.
"""
