"""What is kept of runs once they are done: statistics that merge, whose size does not grow with the runs.

A batch's records enter `reduction.py`, which shows them slab by slab to each statistic of `statistics.py`. A `Summary`
leaves, inside a `Summaries` that knows which points of a sweep it covers.
"""
