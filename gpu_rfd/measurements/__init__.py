"""What a table of measurements means.

A table and the user's `Instructions` enter `reading.py`. Its columns get their roles (`roles.py`), perhaps from a table
of conditions (`conditions.py`), and its rows are taken for cells or for means (`kinds.py`), in counts or in the
model's units (`units.py`). `Data` leave, with an account of all that (`account.py`). Wherever the table could well mean
something else, a *doubt* names the column, the reading and the argument that changes it. They make one warning.
"""
