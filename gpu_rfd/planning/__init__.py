"""From a question to what a back end runs.

A model and a design enter `planner.py`. It chooses a stepper, puts the variants into groups, and fills in their
values. A `Plan` leaves, whose groups are all in numbers.
"""
