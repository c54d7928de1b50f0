"""What is wrong with a simulation, in the model's own names.

`feasibility.py` refuses a plan that cannot work before it is run, `failures.py` explains a run that has failed, and
`surprises.py` warns of a model that runs, but perhaps not as its author thinks.
"""
