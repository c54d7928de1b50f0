"""Shows whether a back end works on this machine, and how fast it is.

`cases.py` has a short question for every kernel, `comparison.py` holds their answers against the reference's, and
`timing.py` times larger jobs.
"""
