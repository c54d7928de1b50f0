"""From a model to a network: what a back end needs to know of it, with indices in place of names.

`lower.py` is the way in. It lays out the rows of the state, turns mass action into tables, and has `indexing.py`
rewrite every other formula. A `Network` leaves, which holds no values, so one kernel serves all variants.
"""
