"""Control variates: whether they pay, and their weights. `cpu_reference/controls.py` says how they are used.

A question and a design enter `controller.py`. It looks at a few runs on streams of their own (`survey.py`), lays a
grid over the time (`grid.py`), and linearises the network along those runs (`linearisation.py`, `weights.py`). A plan
with controls leaves, or else the reason why there are none.
"""
