"""The questions that can be asked of a model, one to a file.

A model and a user's arguments enter. Each question chooses its steps, states its design, and takes the path
in `request.py` that all share. A labelled result leaves, which `datasets.py` hands over as an `xarray.Dataset`.
"""
