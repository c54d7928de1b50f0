"""Fitting parameters to measurements, as `docs/methods.md` describes it. There are three parts.

The *problem* (`problem.py`) holds the model, the data and the bounds. An *objective* (`objective.py`) knows a problem,
and gives the loss at any position with its gradient, its curvature and their noise. The *optimiser* (`optimiser.py`)
knows only an objective. `means.py` and `cells.py` are the objectives that there are, and `report.py` makes the result.
"""
