"""The likelihood of single series, from the particle filter of `cpu_reference/particles.py` on any back end.

`sensors.py` says what each column measures, `process.py` moves and weighs the particles, and `islands.py` turns the
filters' results into estimates with their noise.
"""
