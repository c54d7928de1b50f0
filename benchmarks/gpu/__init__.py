"""`make gpu`: proves and measures the GPU path, with no network, shared data or other simulators.

`__main__.py` holds the order of the work, `report.py` runs each part in a process of its own and writes down what
became of it, and `parts.py` is what those processes do.
"""
