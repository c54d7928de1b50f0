"""Fitting parameters to measurements, as `docs/methods.md` describes it.

A table becomes `data.py`'s measurements, and the parameters become the coordinates of `space.py`. An objective
(`squares.py`, `likelihood.py`) compares the data with the runs of `sampler.py`. `descent.py` improves one candidate,
and `search.py` races several. `verdict.py` says what the data determine.
"""
