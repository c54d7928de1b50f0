"""Formulas, as trees that know nothing of reactions.

Text enters through `parser.py`, which builds the nodes of `tree.py` by way of `functions.py`. A tree can then be
evaluated in any array library (`operators.py`, `distributions.py`), printed (`printing.py`), bounded by other trees
(`intervals.py`) or judged by its signs (`ranges.py`).
"""
