"""What a person gets to see.

The moments of an ensemble enter, and `estimates.py` turns them into values with error bars. A labelled
`Result` holds those, and leaves as a table, a plot or a file. Presenting one needs no simulation code.
"""
